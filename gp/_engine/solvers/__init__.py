"""Linear algebra on covariance matrices, and the memory that it may use."""
