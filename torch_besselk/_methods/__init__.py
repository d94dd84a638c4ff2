"""The numerical methods, and the partitions that choose between them."""
