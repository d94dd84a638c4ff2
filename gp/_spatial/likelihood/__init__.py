"""A problem's likelihood at one state: Gaussian, or by expectation propagation."""
