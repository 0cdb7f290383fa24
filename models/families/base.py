"""What the package asks of a response distribution."""

from typing import ClassVar, Protocol

import pytensor.tensor as pt

from shrinkzoo.models.arrays import Bools, Floats, Tensor
from shrinkzoo.models.distributions.law import Stream


class Family(Protocol):
    """A response distribution and its link. It is hashable, since code is compiled once for each.

    Every method takes the same parameters and ignores those it has no use for: ``eta`` is the linear
    predictor, ``spread`` the family's own parameter, and ``trials`` the binomial denominator.
    """

    name: ClassVar[str]
    support: ClassVar[str]
    """What the response may be, in words."""
    spread_name: ClassVar[str | None] = None
    """What results call ``spread``, if the family has one."""
    phi_power: ClassVar[int | None] = None
    """Where the family has a GLM dispersion phi, it is ``spread ** phi_power``."""
    has_trials: ClassVar[bool] = False
    has_noise_scale: ClassVar[bool] = False
    """Whether y, ``eta`` and ``spread`` share one unit, so that y can be standardised."""
    is_quadratic: ClassVar[bool] = False
    """Whether the log density is quadratic in ``eta``, so that one Newton step is exact."""
    has_latent_normal: ClassVar[bool] = False
    """Whether it is, given latent variables that are cheap to draw. A point-mass prior needs that."""

    def __hash__(self) -> int:
        return hash(self.name)

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor: ...

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor: ...

    def start(self, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return pt.ones_like(eta)

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        """Which responses are in the support."""

    def mean(self, eta: Floats) -> Floats:
        """The inverse link: the mean response for one trial."""

    def link(self, mean: Floats) -> Floats:
        """The inverse of ``mean``, kept finite at the edge of its range."""

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        """A finite linear predictor that nearly reproduces ``y``: the usual start of IWLS."""
