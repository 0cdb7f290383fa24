"""A continuous response with normal noise."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.families.base import Family
from shrinkzoo.models.families.parameters import LOCATION_SD
from shrinkzoo.models.numerics.arrays import Bools, Floats, Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    support = "any real number"
    spread_name = "sigma"
    phi_power = 2
    has_noise_scale = True
    unshrunk_sd = LOCATION_SD
    is_quadratic = True
    has_latent_normal = True

    def logp(self, y: Tensor, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return -0.5 * ((y - eta) / spread) ** 2 - pt.log(spread) - LOG_ROOT_2PI

    def draw(self, stream: Stream, eta: Tensor, spread: Tensor, trials: Tensor) -> Tensor:
        return eta + spread * stream.normal()

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return np.isfinite(y)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return y
