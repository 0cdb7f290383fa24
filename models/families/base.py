"""What the package asks of a response distribution."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.families.parameters import LINK_SD, LOG_SPREAD_SD, Parameter
from shrinkzoo.models.numerics.arrays import Bools, Floats, Tensor


class Sample(NamedTuple):
    """A checked response, from which a family sets up its parameters. All is in working units."""

    y: Floats
    trials: Floats
    offset: Floats
    spread: float
    """A rough noise scale, where the family has one, and otherwise 1."""
    unit: float
    levels: list[Any] | None
    given: Mapping[str, float]
    """The parameters that the user fixed, in original units."""


class Family(Protocol):
    """A response distribution and its link. It is hashable, since code is compiled once for each.

    ``logp``, ``draw`` and ``start`` take the linear predictor ``eta``, then the family's own parameters, and
    last one more number for each row, ``trials``. A GLM family has just one parameter, ``spread``. Each
    ignores what it has no use for.
    """

    name: ClassVar[str]
    support: ClassVar[str]
    """What the response may be, in words."""
    spread_name: ClassVar[str | None] = None
    """What results call ``spread``, if the family has one."""
    own: ClassVar[tuple[str, ...]] = ()
    """The parameters of a family that is no GLM. Solvers know such a family only through its ``logp``."""
    phi_power: ClassVar[int | None] = None
    """Where the family has a GLM dispersion phi, it is ``spread ** phi_power``."""
    has_trials: ClassVar[bool] = False
    is_censored: ClassVar[bool] = False
    """Whether ``trials`` says instead if each event was seen."""
    has_levels: ClassVar[bool] = False
    """Whether ``y`` counts, from zero, the levels of an ordered factor. Its cutpoints go with X as given."""
    has_intercept: ClassVar[bool] = True
    """False if its own parameters take the intercept's place."""
    has_noise_scale: ClassVar[bool] = False
    """Whether y, ``eta`` and the noise share one unit, so that y can be standardised."""
    is_quadratic: ClassVar[bool] = False
    """Whether the log density is quadratic in ``eta``, so that one Newton step is exact."""
    has_latent_normal: ClassVar[bool] = False
    """Whether it is, given latent variables that are cheap to draw."""
    resists_outliers: ClassVar[bool] = False
    """Whether its tails are so heavy that one row alone should establish no effect."""
    unshrunk_sd: ClassVar[float] = LINK_SD
    """The prior standard deviation of the intercept and of each standardised covariate's effect."""
    latent_variance: ClassVar[float] = 1.0
    """Of the noise in a liability whose cuts give a binary or an ordinal response."""

    def __hash__(self) -> int:
        return hash(self.name)

    def logp(self, y: Tensor, eta: Tensor, *parameters: Any, **_: Any) -> Tensor: ...

    def draw(self, stream: Stream, eta: Tensor, *parameters: Any, **_: Any) -> Tensor: ...

    def start(self, eta: Tensor, *parameters: Tensor) -> Tensor:
        return pt.ones_like(eta)

    def parameters(self, observed: Sample) -> tuple[Parameter, ...]:
        """Those that ``logp`` takes, with their priors."""
        if self.spread_name is None:
            return (Parameter("spread", 1.0),)
        return (scale_parameter(self.spread_name, observed),)

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        """Which responses are in the support."""

    def mean(self, eta: Floats) -> Floats:
        """The inverse link: the mean response for one trial."""

    def link(self, mean: Floats) -> Floats:
        """The inverse of ``mean``, kept finite at the edge of its range."""
        return mean

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        """A finite linear predictor that nearly reproduces ``y``: the usual start of IWLS."""

    def information(self, y: Floats, trials: Floats) -> float:
        """For a family that is no GLM: a row's mean Fisher information under the null, at unit noise."""
        return 1.0

    def curves(self, eta: Floats, own: list[Floats], at: pd.Index) -> Floats:
        """(draws, rows, at): probabilities by level or by time. ``own`` have an axis for the draw."""
        raise NotImplementedError


def scale_parameter(name: str, observed: Sample) -> Parameter:
    """Sigma or a dispersion."""
    if name in observed.given:
        return Parameter(name, observed.given[name] / observed.unit, unit=observed.unit)
    return Parameter(name, observed.spread, (float(np.log(observed.spread)), LOG_SPREAD_SD), observed.unit)
