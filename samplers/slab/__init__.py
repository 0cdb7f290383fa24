"""The moves for spike-and-slab priors with a Laplace slab."""
