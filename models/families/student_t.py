"""A continuous response whose noise has heavy tails."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.families.base import Family, Sample, scale_parameter
from shrinkzoo.models.families.parameters import LOCATION_SD, Parameter
from shrinkzoo.models.numerics.arrays import Bools, Floats, Tensor

TYPICAL_DF = 4.0
LOG_DF_SD = 0.5
"""Whoever picks this family expects outliers. Under a vaguer prior, the other rows would rule them out."""
FAR = 5.0
"""In median absolute deviations: where a response is cut off when its scale is wanted."""


@dataclass(frozen=True)
class StudentT(Family):
    name = "student_t"
    support = "any real number"
    own = ("sigma", "df")
    has_noise_scale = True
    unshrunk_sd = LOCATION_SD
    resists_outliers = True

    def logp(self, y: Tensor, eta: Tensor, sigma: Tensor, df: Tensor, trials: Tensor) -> Tensor:
        constant = pt.gammaln((df + 1) / 2) - pt.gammaln(df / 2) - pt.log(np.pi * df * sigma**2) / 2
        return constant - (df + 1) / 2 * pt.log1p((y - eta) ** 2 / (df * sigma**2))

    def draw(self, stream: Stream, eta: Tensor, sigma: Tensor, df: Tensor, trials: Tensor) -> Tensor:
        return eta + sigma * stream.normal() * pt.sqrt(df / 2) * pt.exp(-stream.log_gamma(df / 2) / 2)

    def parameters(self, observed: Sample) -> tuple[Parameter, ...]:
        df = Parameter("df", TYPICAL_DF, (float(np.log(TYPICAL_DF)), LOG_DF_SD))
        if "df" in observed.given:
            df = Parameter("df", observed.given["df"])
        return scale_parameter("sigma", observed), df

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return np.isfinite(y)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        middle = np.median(y)
        reach = FAR * np.median(np.abs(y - middle)) or np.inf
        return np.clip(y, middle - reach, middle + reach)
