"""The public functions: arguments, promotion and shapes."""
