"""Counts and positive amounts, whose mean is exp(eta)."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.families.base import Family
from shrinkzoo.models.numerics.arrays import Bools, Floats, Tensor


@dataclass(frozen=True)
class LogLink(Family):
    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return (y >= 0) & (y == np.round(y))

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def link(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, 1e-300))

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return self.link(y + 0.1)


class Poisson(LogLink):
    name = "poisson"
    support = "a whole number, zero or more"

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return y * eta - pt.exp(eta) - pt.gammaln(y + 1.0)

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return stream.poisson(eta)


class NegativeBinomial(LogLink):
    """The variance is mean + dispersion * mean**2."""

    name = "negative_binomial"
    support = Poisson.support
    spread_name = "dispersion"

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        size = 1 / spread
        log_odds = eta + pt.log(spread)
        orders = pt.gammaln(y + size) - pt.gammaln(size) - pt.gammaln(y + 1.0)
        return orders - y * pt.softplus(-log_odds) - size * pt.softplus(log_odds)

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return stream.poisson(eta + pt.log(spread) + stream.log_gamma(1 / spread))


class Gamma(LogLink):
    """The variance is dispersion * mean**2."""

    name = "gamma"
    support = "a positive number"
    spread_name = "dispersion"
    phi_power = 1

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        shape = 1 / spread
        log_ratio = pt.log(y) - eta
        return shape * (pt.log(shape) + log_ratio - pt.exp(log_ratio)) - pt.log(y) - pt.gammaln(shape)

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return pt.exp(pt.clip(eta + pt.log(spread) + stream.log_gamma(1 / spread), -700.0, 700.0))

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return y > 0

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return np.log(y)
