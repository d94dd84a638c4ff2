"""Covariances, their likelihoods and solvers, and kriging. The engine knows no user input."""
