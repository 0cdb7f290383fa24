"""X in working units, with its labels, its groups and its graph. Nothing here knows of y."""
