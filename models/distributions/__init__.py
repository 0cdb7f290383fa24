"""Probability laws for coefficients, as PyTensor graphs."""

from shrinkzoo.models.distributions.heavy_tailed import NEG, NormalGamma
from shrinkzoo.models.distributions.ising import Ising

__all__ = ["NEG", "Ising", "NormalGamma"]
