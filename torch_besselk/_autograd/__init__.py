"""Autograd rules, which make each derivative another member of one family."""
