"""The form that all continuous priors share: a scale mixture whose scale may follow group weights."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
import scipy.special

from shrinkzoo.models.arrays import Floats, Tensor
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.data.groups import NO_GROUPS, Groups
from shrinkzoo.models.distributions.law import add_variable, along
from shrinkzoo.models.distributions.mixture import GammaRatio
from shrinkzoo.models.regression import add_dimension

START_RANGE = 100
"""A weight starts within this factor of its prior's centre, on the side where a vague prior has its mass."""


@dataclass(frozen=True, eq=False)
class Weights:
    """Learned positive weights, each shared by a set of features."""

    name: str
    """The variable's name in results."""
    groups: Groups
    shape: float
    rate: float
    """For the half-Cauchy this is the scale, and ``shape`` is 1."""
    law: Literal["gamma", "inverse_gamma", "half_cauchy"] = "gamma"
    scalar: bool = False

    def add_to_model(self) -> Tensor:
        dims = None if self.scalar else add_dimension("group", self.groups.names)
        if self.law == "half_cauchy":
            return pm.HalfCauchy(self.name, self.rate, **along(dims))
        return (pm.Gamma if self.law == "gamma" else pm.InverseGamma)(
            self.name, self.shape, self.rate, **along(dims)
        )

    def quantile(self, level: Any) -> Floats:
        if self.law == "half_cauchy":
            return self.rate * np.tan(np.pi / 2 * level)
        if self.law == "gamma":
            return (scipy.special.gammaincinv(self.shape, level) + 1e-100) / self.rate
        return self.rate / (scipy.special.gammainccinv(self.shape, level) + 1e-100)

    def plausible(self, rng: np.random.Generator) -> Floats:
        """Random values from the middle 90% of the prior, but none that would trap a chain."""
        values = self.quantile(rng.uniform(0.05, 0.95, () if self.scalar else len(self.groups)))
        if self.law == "gamma":
            return np.maximum(values, self.shape / self.rate / START_RANGE)
        if self.law == "inverse_gamma":
            return np.minimum(values, START_RANGE * self.rate / self.shape)
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaleMixture:
    """In working units, beta_j follows ``law`` with squared scale

        base_j * (floor_j + the weights of the sets that hold j) ** exponent,

    times sigma**2 if ``scales_with_sigma``.
    """

    name: str
    law: GammaRatio
    base: Floats
    floor: Floats
    exponent: float = 1.0
    weights: tuple[Weights, ...] = ()
    scales_with_sigma: bool = False
    groups: Groups = NO_GROUPS
    has_point_mass = False

    @property
    def hyperparameters(self) -> list[str]:
        return [weights.name for weights in self.weights]

    @property
    def facts(self) -> dict[str, str]:
        return {}

    @property
    def membership(self) -> scipy.sparse.csr_array:
        """(weights, p): which features each learned weight acts on."""
        blocks = [weights.groups.membership for weights in self.weights]
        return scipy.sparse.csr_array(scipy.sparse.vstack(blocks) if blocks else (0, len(self.base)))

    @property
    def is_proper(self) -> bool:
        return self.law.is_proper and bool(np.isfinite(self.base).all())

    def add_to_model(self, design: Design, features: str, sigma: Tensor) -> dict[str, Tensor]:
        variables = {weights.name: weights.add_to_model() for weights in self.weights}
        total = pt.as_tensor(self.floor)
        if variables:
            sets, members = self.membership.nonzero()
            values = pt.concatenate([pt.atleast_1d(variable) for variable in variables.values()])
            total = pt.inc_subtensor(total[members], values[sets])
        scale = np.sqrt(self.base) * design.unit[: design.p] * total ** (self.exponent / 2)
        scale = scale * sigma if self.scales_with_sigma else scale
        return variables | {"beta": add_variable("beta", self.law, scale, dims=features)}
