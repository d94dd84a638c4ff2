"""A Gaussian likelihood and its derivatives, as sums over blocks."""
