"""The copy of a user's model, and all that steers it."""
