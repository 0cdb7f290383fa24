"""The form that all continuous priors share: a scale mixture whose scale may follow group weights."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
import scipy.special

from shrinkzoo.models.columns.groups import NO_GROUPS, Groups, one_group
from shrinkzoo.models.distributions.free_shapes import for_variable
from shrinkzoo.models.distributions.law import add_dimension, add_variable, along
from shrinkzoo.models.distributions.mixture import GammaRatio
from shrinkzoo.models.distributions.named import LAWS
from shrinkzoo.models.inputs.hyperparameters import is_infinite
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.record import Record
from shrinkzoo.models.terms.prior import Prior, Setting

CEILING = "slab_variance"
"""The name of a learned ceiling in results."""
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

    def add_to_model(self, across: tuple[str, ...] = ()) -> Tensor:
        dims = (across if self.scalar else (add_dimension("group", self.groups.names), *across)) or None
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

    def can_vanish(self, exponent: float) -> bool:
        """Whether a vague prior on it would put its mass where the coefficients' scale is next to zero."""
        return self.law == ("gamma" if exponent > 0 else "inverse_gamma")

    def plausible(self, rng: np.random.Generator) -> Floats:
        """Random values from the middle 90% of the prior, but none that would trap a chain."""
        values = self.quantile(rng.uniform(0.05, 0.95, () if self.scalar else len(self.groups)))
        if self.law == "gamma":
            return np.maximum(values, self.shape / self.rate / START_RANGE)
        if self.law == "inverse_gamma":
            return np.minimum(values, START_RANGE * self.rate / self.shape)
        return values


class Ceiling(NamedTuple):
    """c**2, whose inverse is added to every precision. It is scaled inverse chi-square, or else fixed."""

    variance: float = np.inf
    df: float = np.inf
    unit: float = 1.0
    """What a 1 in the model's variable comes to in working units. It moves with a term's own unit."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaleMixture(Prior):
    """In working units, beta_j follows ``law`` with squared scale

        base_j * (floor_j + the weights of the sets that hold j) ** exponent,

    times sigma**2 if it ``follows_noise`` and the family has a sigma. A ``ceiling`` needs a law with both
    gamma factors, that takes c as a second parameter.
    """

    name: str
    p: int
    law: GammaRatio
    base: Floats
    floor: Floats
    exponent: float = 1.0
    weights: tuple[Weights, ...] = ()
    follows_noise: bool = False
    groups: Groups = NO_GROUPS
    ceiling: Ceiling = Ceiling()  # noqa: RUF009  It is a tuple.

    @property
    def learned(self) -> tuple[Weights, ...]:
        """The weights, and the ceiling if it is one of the variables."""
        variance, df, _ = self.ceiling
        if is_infinite(df):
            return self.weights
        everything = one_group(self.p)
        return *self.weights, Weights(CEILING, everything, df / 2, df / 2 * variance, "inverse_gamma", True)

    @property
    def reserved(self) -> list[str]:
        return [weights.name for weights in self.learned]

    @property
    def membership(self) -> scipy.sparse.csr_array:
        """(weights, p): which features each learned weight acts on."""
        blocks = [weights.groups.membership for weights in self.weights]
        return scipy.sparse.csr_array(scipy.sparse.vstack(blocks) if blocks else (0, self.p))

    @property
    def is_polygenic(self) -> bool:
        return bool(np.isinf([self.law.peak, self.law.tail]).all())

    @property
    def is_proper(self) -> bool:
        return self.law.is_proper and bool(np.isfinite(self.base).all())

    def annotate(self, record: Record) -> Record:
        """With groups, enough to work out the prior probability that each holds a sizeable effect."""
        if not len(self.groups):
            return record
        weights = [
            {key: getattr(each, key) for key in ("name", "shape", "rate", "law", "scalar")}
            for each in self.weights
        ]
        mixture = {
            "law": asdict(self.law),
            "exponent": self.exponent,
            "weights": weights,
            "follows_noise": self.follows_noise,
        }
        return replace(record, mixture=mixture)

    def add_to_model(self, setting: Setting, dims: tuple[str, ...], noise: Tensor) -> dict[str, Tensor]:
        variables = {weights.name: weights.add_to_model(dims[1:]) for weights in self.learned}
        # The features go along the last axis here, after any responses.
        total = pt.as_tensor(self.floor * np.ones(np.shape(setting.unit) if dims[1:] else ())[..., None])
        if self.weights:
            sets, members = self.membership.nonzero()
            each = [variables[w.name][..., None] if w.scalar else variables[w.name].T for w in self.weights]
            total = pt.inc_subtensor(total[..., members], pt.concatenate(each, axis=-1)[..., sets])
        unit = noise if self.follows_noise else setting.unit
        scales = [(self.base**0.5 / setting.column_scale * total ** (self.exponent / 2)).T * unit]
        if not is_infinite(self.ceiling.variance):
            c = pt.as_tensor(variables.get(CEILING, self.ceiling.variance) ** 0.5 * setting.unit)
            scales.append((c[..., None] / setting.column_scale).T)
        law, shapes = for_variable(self.law)
        return variables | {"beta": add_variable("beta", law, *scales, *shapes, dims=dims)}

    def in_unit(self, factor: float) -> Self:
        ceiling = Ceiling(self.ceiling.variance * factor**2, self.ceiling.df, factor**2)
        return replace(self, base=self.base if self.follows_noise else self.base * factor**2, ceiling=ceiling)


@dataclass(frozen=True, eq=False, kw_only=True)
class GlobalLocal(ScaleMixture):
    """Every coefficient has the same scale, in units of the noise."""

    scale: float
    """The fixed scale or, where MCMC learns it, the prior median at which EM holds it."""

    @classmethod
    def of(cls, name: str, law: GammaRatio, factor: float, scale: float, p: int, *, learned: bool) -> Self:
        """The law's own squared scale is ``factor`` times the prior's. A learned one is half-Cauchy."""
        weights = Weights("scale", one_group(p), 1.0, scale, "half_cauchy", scalar=True)
        return cls(
            name=name,
            p=p,
            law=law,
            base=np.full(p, factor),
            floor=np.full(p, 0.0 if learned else scale),
            exponent=2.0,
            weights=(weights,) if learned else (),
            follows_noise=True,
            scale=scale,
        )

    def given(self, **values: Any) -> Self:
        changes: dict[str, Any] = {}
        if (scale := values.pop("scale", None)) is not None:
            changes |= {"scale": scale, "floor": scale * np.ones(self.p)}
        if (shape := values.pop("shape", None)) is not None:
            law, factor = LAWS[self.name](shape)
            changes |= {"law": law, "base": factor * np.ones(self.p)}
        variance = values.pop("slab_scale") ** 2 if "slab_scale" in values else self.ceiling.variance
        ceiling = Ceiling(variance, values.pop("slab_df", self.ceiling.df))
        return replace(super().given(**values), **changes, ceiling=ceiling)


BASELINE = GlobalLocal.of("ridge", GammaRatio(), 1.0, 1.0, 0, learned=False)
"""The prior of no features at all."""
