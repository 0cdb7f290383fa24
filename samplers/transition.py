"""What a sampler must provide. It sees named arrays and a generator, and nothing of PyMC."""

from typing import Any

import numpy as np

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.description import Description
from shrinkzoo.models.term import Prior, Solvers

Values = dict[str, Any]
"""Untransformed values in original units, by their name in ``Description.variables``."""


class Transition:
    """A Markov kernel on the variables of one regression. It holds nothing that a chain changes."""

    sweeps: int

    def __init__(self, description: Description[Any], sweeps: int | None) -> None:
        raise NotImplementedError

    @classmethod
    def handles(cls, description: Description[Prior]) -> bool:
        return TRANSITIONS[description.prior] is cls

    @staticmethod
    def start(description: Description[Any], rng: np.random.Generator, richness: float = 0.0) -> Values:
        """A random starting point: nearly empty, or a greedy fit with ``richness`` features for each row."""
        raise NotImplementedError

    def __call__(self, rng: np.random.Generator, values: Values, offset: Floats | None = None) -> Values:
        """The next values. ``offset`` is the current value of an offset tensor, in original units."""
        raise NotImplementedError

    def warm_up(self, rng: np.random.Generator, values: Values, offset: Floats | None = None) -> Values:
        """A chain's first tuning step. It need not keep the posterior invariant."""
        return self(rng, values, offset)

    def inclusion(self, rng: np.random.Generator, values: Values) -> Floats:
        """For a point-mass prior: given a posterior draw, conditional probabilities of inclusion."""
        raise NotImplementedError


TRANSITIONS: Solvers[type[Transition]] = Solvers()
