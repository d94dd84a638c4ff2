"""Trust region, BFGS, standard errors and progress. It knows no covariance."""
