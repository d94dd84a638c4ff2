"""From starting values to the maximum, and its standard errors and diagnostics."""
