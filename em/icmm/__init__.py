"""Iterated conditional modes and medians (Pungpapong, Zhang and Zhang 2013)."""
