"""Blocks of sites, their statistics, kriging and shards. It knows no user input."""
