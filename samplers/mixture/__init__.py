"""The moves for continuous scale-mixture priors."""
