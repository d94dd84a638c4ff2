"""The options, the standardised problem, and its likelihood."""
