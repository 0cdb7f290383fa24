"""The form that all continuous priors share: a scale mixture whose scale may follow group weights."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
import scipy.special

from shrinkzoo.models.arrays import Floats, Tensor
from shrinkzoo.models.design import Design
from shrinkzoo.models.distributions.law import add_variable
from shrinkzoo.models.distributions.mixture import GammaRatio
from shrinkzoo.models.groups import Groups
from shrinkzoo.models.regression import add_dimension


@dataclass(frozen=True, eq=False)
class Weights:
    """Learned positive weights, each shared by a set of features."""

    name: str
    """The variable's name in results."""
    groups: Groups
    shape: float
    rate: float
    law: Literal["gamma"] = "gamma"

    def add_to_model(self) -> Tensor:
        dims = add_dimension("group", self.groups.names)
        return pm.Gamma(self.name, self.shape, self.rate, dims=dims)

    def plausible(self, rng: np.random.Generator) -> Floats:
        """Random values from the middle 90% of the prior."""
        return (
            scipy.special.gammaincinv(self.shape, rng.uniform(0.05, 0.95, len(self.groups))) / self.rate
            + 1e-100
        )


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
