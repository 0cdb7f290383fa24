"""The moves for group and sparse-group spike-and-slab priors."""
