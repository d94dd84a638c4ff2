"""``fit_matern``: its input, model, search and result."""
