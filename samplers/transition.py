"""What a sampler provides, and the data that every one works on. It knows nothing of PyMC."""

from copy import copy
from typing import Any, Generic, Self

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.columns import for_kernels
from shrinkzoo.models.data.design import LOG_SPREAD_SD
from shrinkzoo.models.description import Description, P
from shrinkzoo.models.term import Solvers
from shrinkzoo.samplers.common.likelihood import CODES, Response
from shrinkzoo.samplers.common.neighbours import correlated_neighbours, linked_pairs
from shrinkzoo.samplers.common.problem import Problem
from shrinkzoo.samplers.common.rotation import Rotation

Values = dict[str, Any]
"""Untransformed values in original units, by their name in ``Description.variables``."""


class Transition(Generic[P]):
    """A Markov kernel on the variables of one regression. It holds nothing that a chain changes."""

    sweeps: int
    reads_packed = True
    """Whether its kernels can read packed columns."""

    def __init__(self, description: Description[P], sweeps: int | None) -> None:
        self.description = description.outline
        self.model = description.prior
        self.responses = description.responses
        self.design = design = description.design
        self.neighbours = correlated_neighbours(design)
        self.pairs = linked_pairs(design)
        self.y = self.responses.stacked("y")
        self.offset = self.responses.stacked("offset")
        """Like ``y``, (responses, rows) and in working units."""
        self.rotation = None if np.isnan(self.y).any() else Rotation.of(design, self.responses.q)
        if self.rotation is not None:
            self.columns: Any = self.rotation.columns
        else:
            self.columns = for_kernels(design.columns) if self.reads_packed else np.asarray(design.columns)
        self.problem = self.pose()

    def pose(self) -> Any:
        """The problem as the kernels take it. This one is for a single response."""
        design = self.design
        code = CODES[design.family.name]
        if self.rotation is None:
            response = Response(code, self.y[0], design.trials, self.offset[0])
        else:
            (y,) = self.rotation.apply(self.y - self.offset)
            response = Response(code, y, np.ones(len(y)), np.zeros(len(y)), design.n - len(y))
        mean, variance = design.unshrunk_prior()
        return Problem(
            response=response,
            columns=self.columns,
            norms=design.norms,
            unshrunk_mean=mean,
            unshrunk_log_variance=np.log(variance),
            learns_spread=design.spread is None,
            log_spread_mean=float(np.log(design.y_spread)),
            log_spread_sd=LOG_SPREAD_SD,
        )

    def at(self, offset: Floats) -> Self:
        """The same transition at the current value of an offset tensor, in original units."""
        moved = copy(self)
        moved.offset = np.ascontiguousarray(offset.T / self.responses.stacked("y_scale")[:, None])
        moved.problem = moved.pose()
        return moved

    @classmethod
    def handles(cls, description: Description) -> bool:
        return TRANSITIONS[description.prior] is cls

    @staticmethod
    def start(description: Description, rng: Generator, richness: float = 0.0) -> Values:
        """A random starting point: nearly empty, or a greedy fit with ``richness`` features for each row."""
        raise NotImplementedError

    def __call__(self, rng: Generator, values: Values) -> Values:
        """The next values."""
        raise NotImplementedError

    def warm_up(self, rng: Generator, values: Values) -> Values:
        """A chain's first tuning step. It need not keep the posterior invariant."""
        return self(rng, values)

    def inclusion(self, rng: Generator, values: Values) -> Floats:
        """For a point-mass prior: given a posterior draw, conditional probabilities of inclusion."""
        raise NotImplementedError


TRANSITIONS: Solvers[type[Transition]] = Solvers()


def need_finite(*values: Floats) -> None:
    if not np.isfinite(np.concatenate(values, axis=None)).all():
        raise ValueError("The chain's starting values are not finite. Check initvals.")
