"""Probability laws for coefficients, as PyTensor graphs."""

from shrinkzoo.models.distributions.heavy_tailed import NEG, NormalGamma

__all__ = ["NEG", "NormalGamma"]
