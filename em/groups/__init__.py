"""Modes under the group spike-and-slab priors."""
