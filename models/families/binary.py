"""Successes out of trials, with the logit link or the probit."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.families.base import Family
from shrinkzoo.models.families.parameters import LINK_SD
from shrinkzoo.models.numerics.arrays import Bools, Floats, Tensor


@dataclass(frozen=True)
class Binomial(Family):
    name = "binomial"
    support = "0 or 1, or a whole number from 0 to `trials`"
    has_trials = True
    has_latent_normal = True
    latent_variance = np.pi**2 / 3

    def log_success(self, eta: Tensor) -> Tensor:
        """The log of the inverse link. Both links are symmetric, so a failure's is this at -eta."""
        return -pt.softplus(-eta)

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        orders = pt.gammaln(trials + 1) - pt.gammaln(y + 1) - pt.gammaln(trials - y + 1)
        return orders + y * self.log_success(eta) + (trials - y) * self.log_success(-eta)

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return stream.binomial(trials, pt.exp(self.log_success(eta)))

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return (y >= 0) & (y == np.round(y)) & (y <= trials)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def link(self, mean: Floats) -> Floats:
        return np.clip(special.logit(mean), -40, 40)

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return self.link((y + 0.5) / (trials + 1))


class Probit(Binomial):
    name = "probit"
    latent_variance = 1.0
    unshrunk_sd = LINK_SD / 2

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
