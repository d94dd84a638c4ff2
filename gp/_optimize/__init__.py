"""Trust region, BFGS, standard errors and progress bars, none of which knows a covariance."""
