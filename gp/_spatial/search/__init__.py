"""From starting values to the maximum, and the verdict on it."""
