"""A family's own parameters and their priors: the one source for the model and for the solvers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.distributions.law import along
from shrinkzoo.models.numerics.arrays import Floats, Tensor

LOG_SPREAD_SD = 1.5
"""Prior standard deviation of log sigma or log dispersion."""
LINK_SD = 2.5
"""That of a level on a log or logit scale, such as the middle of an ordered vector. Under a much wider one,
most of the prior's data sets would have the same response in every row."""
LOCATION_SD = 10.0
"""That of a level in the units of a response, over its standard deviation."""
TYPICAL_RANGE = 4.0
LOG_GAP_SD = 2.0
"""Of the vector's ends, and of the log of each gap. A prior that was flat in the gaps themselves would widen
every one, and the effects with them."""


def in_order(raw: Any, numbers: Any = np) -> Any:
    """An ordered vector. ``raw`` has its middle entry in that place, and the logs of its gaps in the others.

    ``numbers`` is NumPy or PyTensor. From the middle, an uncertain end moves no other entry.
    """
    middle = raw.shape[-1] // 2
    level = raw[..., middle : middle + 1]
    gaps = numbers.exp(numbers.concatenate([raw[..., :middle], raw[..., middle + 1 :]], axis=-1))
    rising = numbers.cumsum(numbers.concatenate([0 * level, gaps], axis=-1), axis=-1)
    return rising + (level - rising[..., middle : middle + 1]).sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Parameter:
    """A positive number with a lognormal prior, an ordered vector, or anything that is held."""

    name: str
    value: Any
    """In working units: a rough value of its ``variable`` or, with no ``prior``, the value it is held at."""
    prior: tuple[Any, Any] | None = None
    """The normal's mean and standard deviation."""
    unit: float = 1.0
    """What a working value of 1 is in original units."""
    labels: pd.Index | None = None
    """An ordered vector's. Their name is its dimension's."""

    @classmethod
    def ordered(cls, name: str, rough: Floats, centre: float, labels: pd.Index) -> "Parameter":
        """On the scale of the linear predictor, with its middle near ``centre``."""
        middle = len(rough) // 2
        is_middle = np.arange(len(rough)) == middle
        mean = np.where(is_middle, centre, math.log(TYPICAL_RANGE / len(rough)))
        raw = np.insert(np.log(np.diff(rough)), middle, rough[middle])
        return cls(name, raw, (mean, np.where(is_middle, LINK_SD, LOG_GAP_SD)), labels=labels)

    @property
    def is_ordered(self) -> bool:
        return self.labels is not None

    @property
    def variable(self) -> str:
        """The name of its random variable."""
        return f"{self.name}_raw" if self.is_ordered else self.name

    def add_to_model(self, dimension: str | None) -> Tensor:
        """Its variable in the open model, in original units, or a constant if it is held."""
        if self.prior is None:
            return pt.constant(np.multiply(self.value, self.unit), dtype="float64")
        mean, sd = self.prior
        if self.is_ordered:
            return pm.Normal(self.variable, mean, sd, **along(dimension))
        return pm.LogNormal(self.variable, mean + math.log(self.unit), sd)


def from_free(free: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A parameter from its part of theta, with its log prior density and the log Jacobian."""
    if free.ndim:
        return in_order(free, pt), pm.logp(pm.Normal.dist(mean, sd), free).sum(), 0.0
    return pt.exp(free), pm.logp(pm.LogNormal.dist(mean, sd), pt.exp(free)), free


@dataclass(frozen=True, eq=False)
class Parameters:
    """In the order in which the family takes them. Solvers see the learned ones as one vector, *theta*."""

    each: tuple[Parameter, ...] = ()

    @property
    def learned(self) -> list[Parameter]:
        return [parameter for parameter in self.each if parameter.prior is not None]

    @property
    def variables(self) -> list[str]:
        return [each.variable for each in self.learned]

    @property
    def ordered(self) -> list[Parameter]:
        """In a model, these are deterministic variables."""
        return [each for each in self.each if each.is_ordered]

    @property
    def held(self) -> dict[str, Any]:
        """In original units."""
        return {each.name: np.multiply(each.value, each.unit) for each in self.each if each.prior is None}

    @property
    def start(self) -> Floats:
        return self.unnamed({each.variable: each.value * each.unit for each in self.learned})

    def named(self, theta: Floats) -> dict[str, Any]:
        """The variables, in original units. Any leading axes are kept."""
        values = {}
        for each in self.learned:
            free, theta = np.split(theta, [np.size(each.value)], axis=-1)
            values[each.variable] = free.copy() if each.is_ordered else np.exp(free[..., 0]) * each.unit
        return values

    def unnamed(self, values: Mapping[str, Any]) -> Floats:
        """The inverse of ``named``."""
        given = ((each, values[each.variable]) for each in self.learned)
        parts = [value if each.is_ordered else np.log(value / each.unit) for each, value in given]
        return np.concatenate([np.zeros(0), *parts], axis=None)
