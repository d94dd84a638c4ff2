"""What is fitted: the options, the terms and family, and the standardised problem."""
