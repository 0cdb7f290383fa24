"""Modes under the continuous priors."""
