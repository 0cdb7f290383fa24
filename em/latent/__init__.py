"""Random effects of the user's own, which a mode integrates out by Laplace's approximation."""
