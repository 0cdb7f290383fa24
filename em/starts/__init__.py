"""Where EM begins, and which of the modes that it reaches is kept."""
