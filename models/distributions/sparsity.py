"""The prior of a feature's log odds of inclusion: a mixture of two normals, which may be cut off above."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from shrinkzoo.models.distributions.law import Stream, add_variable
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI

ROOT_2 = math.sqrt(2.0)
GRID = np.linspace(-16, 0, 1601)[:-1] + 0.005
"""For integrating over the log odds: standard errors below the upper end."""


class Sparsity(NamedTuple):
    """With probability 1 - ``doubt`` the log odds follow the ``usual`` normal, and else the ``wide`` one.

    Each is a mean and a standard deviation, and each is cut off at ``highest``.
    """

    usual: tuple[float, float]
    wide: tuple[float, float]
    doubt: float
    highest: float = math.inf

    @property
    def parts(self) -> Floats:
        """A row for each normal: its mean, its standard deviation, and the log of its peak density."""
        mean, sd = np.array([self.usual, self.wide]).T
        log_mass = special.log_ndtr((self.highest - mean) / sd)
        log_peak = np.log([1 - self.doubt, self.doubt]) - np.log(sd) - LOG_ROOT_2PI - log_mass
        return np.column_stack([mean, sd, log_peak])

    def log_density(self, a: Any) -> Floats:
        mean, sd, log_peak = self.parts.T
        each = (log_peak[k] - 0.5 * ((np.asarray(a) - mean[k]) / sd[k]) ** 2 for k in range(2))
        return np.where(np.less_equal(a, self.highest), np.logaddexp(*each), -np.inf)

    def log_pattern(self, size: int, p: int) -> float:
        """The log probability that a given ``size`` of p independent features are those that are in."""
        ones, zeros = size + 0.5, p - size + 0.5
        error = math.sqrt(1 / ones + 1 / zeros)
        a = min(math.log(ones / zeros) + 8 * error, self.highest) + error * GRID
        each = self.log_density(a) + size * a - p * np.logaddexp(0, a)
        return float(each.max() + np.log(np.exp(each - each.max()).sum() * (a[1] - a[0])))

    def add_log_odds(self, name: str, dims: tuple[str, ...] | None = None) -> Tensor:
        return add_variable(name, TwoNormals(), self.parts, self.doubt, self.highest, dims=dims)

    def add_probability(self, name: str, dims: tuple[str, ...] | None = None) -> Tensor:
        logodds = pm.distributions.transforms.logodds
        law = LogitTwoNormals()
        return add_variable(
            name, law, self.parts, self.doubt, self.highest, default_transform=logodds, dims=dims
        )


@dataclass(frozen=True)
class TwoNormals:
    """The law of ``Sparsity``'s log odds."""

    name = "TwoNormals"
    signature = "(k,m),(),()->()"

    def logp(self, value: Tensor, parts: Tensor, doubt: Tensor, highest: Tensor) -> Tensor:
        usual, wide = (part[2] - 0.5 * ((value - part[0]) / part[1]) ** 2 for part in _rows(parts))
        return pt.switch(value <= highest, wide + pt.softplus(usual - wide), -np.inf)

    def draw(self, stream: Stream, parts: Tensor, doubt: Tensor, highest: Tensor) -> Tensor:
        is_wide = stream.uniform() < doubt
        mean, sd, _ = (pt.switch(is_wide, wide, usual) for usual, wide in zip(*_rows(parts), strict=True))
        tail = stream.uniform() * pt.erfc((mean - highest) / (sd * ROOT_2))
        return mean - sd * ROOT_2 * pt.erfcinv(tail)

    def start(self, parts: Tensor, doubt: Tensor, highest: Tensor) -> Tensor:
        mean, sd, _ = _rows(parts)[0]
        return pt.minimum(mean, highest - sd)


@dataclass(frozen=True)
class LogitTwoNormals(TwoNormals):
    """The law of the probability that has those log odds."""

    name = "LogitTwoNormals"

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:  # type: ignore[override]
        density = super().logp(pm.math.logit(value), *parameters) - pt.log(value) - pt.log1p(-value)
        return pt.switch((value > 0) & (value < 1), density, -np.inf)

    def draw(self, stream: Stream, *parameters: Tensor) -> Tensor:  # type: ignore[override]
        return pt.sigmoid(super().draw(stream, *parameters))

    def start(self, *parameters: Tensor) -> Tensor:  # type: ignore[override]
        return pt.sigmoid(super().start(*parameters))


def _rows(parts: Tensor) -> list[list[Tensor]]:
    return [[parts[..., row, column] for column in range(3)] for row in range(2)]
