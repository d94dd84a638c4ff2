"""What the engine asks of a covariance, and the covariances that provide it."""
