"""The response distributions, each written once as a PyTensor log density of the linear predictor.

The model's likelihood and EM's weights and working responses all come from ``logp``.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from shrinkzoo.models.arrays import Bools, Floats, Tensor
from shrinkzoo.models.data.inputs import as_choice
from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI


@dataclass(frozen=True)
class Family:
    """A response distribution and its link.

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

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        raise NotImplementedError

    def start(self, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return pt.ones_like(eta)

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        """Which responses are in the support."""
        return (y >= 0) & (y == np.round(y))

    def mean(self, eta: Floats) -> Floats:
        """The inverse link: the mean response for one trial."""
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def link(self, mean: Floats) -> Floats:
        """The inverse of ``mean``, kept finite at the edge of its range."""
        return np.log(np.maximum(mean, 1e-300))

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        """A finite linear predictor that nearly reproduces ``y``: the usual start of IWLS."""
        return self.link(y + 0.1)


class Gaussian(Family):
    name = "gaussian"
    support = "any real number"
    spread_name = "sigma"
    phi_power = 2

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return -0.5 * ((y - eta) / spread) ** 2 - pt.log(spread) - LOG_ROOT_2PI

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return eta + spread * stream.normal()

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return np.isfinite(y)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def link(self, mean: Floats) -> Floats:
        return mean

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return y


class Binomial(Family):
    name = "binomial"
    support = "0 or 1, or a whole number from 0 to `trials`"
    has_trials = True

    def log_success(self, eta: Tensor) -> Tensor:
        """The log of the inverse link. Both links are symmetric, so a failure's is this at -eta."""
        return -pt.softplus(-eta)

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        orders = pt.gammaln(trials + 1) - pt.gammaln(y + 1) - pt.gammaln(trials - y + 1)
        return orders + y * self.log_success(eta) + (trials - y) * self.log_success(-eta)

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return stream.binomial(trials, pt.exp(self.log_success(eta)))

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return super().accepts(y, trials) & (y <= trials)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def link(self, mean: Floats) -> Floats:
        return np.clip(special.logit(mean), -40, 40)

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return self.link((y + 0.5) / (trials + 1))


class Probit(Binomial):
    name = "probit"

    def log_success(self, eta: Tensor) -> Tensor:
        # Each branch sees only arguments it is finite at, or the unused one would put NaN in the gradient.
        low = eta < -1
        left, right = pt.switch(low, eta, -1.0), pt.switch(low, -1.0, eta)
        root_2 = np.sqrt(2.0)
        return pt.switch(
            low, pt.log(pt.erfcx(-left / root_2) / 2) - left**2 / 2, pt.log1p(-pt.erfc(right / root_2) / 2)
        )

    def mean(self, eta: Floats) -> Floats:
        return special.ndtr(eta)

    def link(self, mean: Floats) -> Floats:
        return np.clip(special.ndtri(mean), -9, 9)


class Poisson(Family):
    name = "poisson"
    support = "a whole number, zero or more"

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return y * eta - pt.exp(eta) - pt.gammaln(y + 1.0)

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return stream.poisson(eta)


class NegativeBinomial(Family):
    """Log link, with variance mean + dispersion * mean**2."""

    name = "negative_binomial"
    support = Poisson.support
    spread_name = "dispersion"

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        size, log_odds = 1 / spread, eta + pt.log(spread)
        orders = pt.gammaln(y + size) - pt.gammaln(size) - pt.gammaln(y + 1.0)
        return orders - y * pt.softplus(-log_odds) - size * pt.softplus(log_odds)

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return stream.poisson(eta + pt.log(spread) + stream.log_gamma(1 / spread))


class Gamma(Family):
    """Log link, with variance dispersion * mean**2."""

    name = "gamma"
    support = "a positive number"
    spread_name = "dispersion"
    phi_power = 1

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        shape, log_ratio = 1 / spread, pt.log(y) - eta
        return shape * (pt.log(shape) + log_ratio - pt.exp(log_ratio)) - pt.log(y) - pt.gammaln(shape)

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return pt.exp(pt.clip(eta + pt.log(spread) + stream.log_gamma(1 / spread), -700.0, 700.0))

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return y > 0

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return np.log(y)


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Binomial(), Probit(), Poisson(), NegativeBinomial(), Gamma())
}


def as_family(name: str) -> Family:
    return FAMILIES[as_choice(name, "family", FAMILIES)]
