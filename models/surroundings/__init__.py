"""What the rest of a user's model says of a regression, read from its graph."""
