"""Compiled moves. Each takes the chain's own generator and changes its state in place."""
