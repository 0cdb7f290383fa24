"""Tests and intervals about a mode, from a quadratic expansion of the likelihood."""
