"""Kriging, its neighbourhoods and errors, draws, leave-out and regions."""
