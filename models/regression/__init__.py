"""Columns, terms and a likelihood together, as solvers read them."""
