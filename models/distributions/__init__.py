"""Probability laws for coefficients, as PyTensor graphs."""
