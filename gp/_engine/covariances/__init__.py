"""What the engine asks of a covariance, and the formulas of each kind."""
