"""The regularised horseshoe.

Piironen, J. and Vehtari, A. (2017). Sparsity information and regularization in the horseshoe and other
shrinkage priors. Electronic Journal of Statistics 11(2), 5018-5051.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from shrinkzoo.models.assembly.factory import factory
from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.distributions.mixture import SMALLEST, GammaRatio
from shrinkzoo.models.inputs.scalars import as_number
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.terms import scales
from shrinkzoo.models.terms.prior import Setting
from shrinkzoo.models.terms.scale_mixture import Ceiling, GlobalLocal

HORSESHOE = GammaRatio(peak=0.5, tail=0.5)
SLAB_SCALE = 2.0
NODES = np.linspace(0, 1, 200)
BELOW, ABOVE = 46.0, 3.6
"""How far in log u the integral reaches past its plateau. The rest is under 1e-10 of it."""
POLE = 1e-8
"""Where |beta| is below this share of both scales, the integral is linear in its log, and is continued so."""


@dataclass(frozen=True)
class RegularisedHorseshoe(GammaRatio):
    """Equation 2.8: Normal(0, v), with 1 / v = 1 / c**2 + u / scale**2 and u**-0.5 half-Cauchy."""

    peak: float = 0.5
    tail: float = 0.5
    name = "RegularisedHorseshoe"

    def logp(self, value: Tensor, scale: Tensor, c: Tensor = np.inf) -> Tensor:
        """The trapezoid rule in log u. Its nodes follow the value, but are fixed when differentiating."""
        z, ratio = pt.broadcast_arrays(pt.maximum(pt.abs(value) / scale, SMALLEST), scale / c)
        least = disconnected_grad(POLE / pt.maximum(ratio, 1.0))
        x = pt.maximum(z, least) ** 2 / 2
        high = disconnected_grad(ABOVE - pt.log(x))
        length = BELOW + pt.maximum(high, ABOVE)
        root_u = pt.exp((high[..., None] - length[..., None] * NODES) / 2)
        u = root_u**2
        terms = pt.sqrt(ratio[..., None] ** 2 + u) * root_u / (1 + u) * pt.exp(-x[..., None] * u)
        integral = length * NODES[1] * terms.sum(axis=-1) + pt.switch(z < least, 2 * pt.log(least / z), 0.0)
        return pt.log(integral / (np.pi * scale)) - LOG_ROOT_2PI - (value / c) ** 2 / 2

    def draw(self, stream: Stream, scale: Tensor, c: Tensor = np.inf) -> Tensor:
        u = pt.exp(stream.log_gamma(self.tail) - stream.log_gamma(self.peak))
        return stream.normal() / pt.sqrt(1 / c**2 + u / scale**2)

    def start(self, scale: Tensor, c: Tensor = np.inf) -> Tensor:
        return 1e-3 * pt.minimum(scale, c)


@factory
def regularized_horseshoe(
    setting: Setting,
    *,
    expected_size: float | None = None,
    scale: float | None = None,
    slab_scale: float | None = None,
    slab_df: float = 4.0,
) -> GlobalLocal:
    """The horseshoe, with a slab that holds in the large effects, which it would leave unshrunk.

    beta_j ~ N(0, v_j), with 1 / v_j = 1 / c**2 + 1 / (sigma tau lambda_j)**2 and lambda_j ~ HalfCauchy(1).
    Results call tau ``scale``, and c**2 ``slab_variance``. ``fit_map`` holds tau at its prior's median,
    and c at ``slab_scale``.

    Parameters
    ----------
    expected_size
        A guess at the number of effects, p0. Then tau ~ HalfCauchy(p0 / (p - p0) / sqrt(n)), with n counted
        in units of information outside the Gaussian family. Left out, it is five, or less if the mode
        would then keep much of the noise.
    scale
        Fix tau instead.
    slab_scale, slab_df
        c**2 ~ InvGamma(slab_df / 2, slab_df slab_scale**2 / 2), so a large effect is Student t.
        The scale is in working units, and 2 for standardised data. ``slab_df=np.inf`` fixes c.
    """
    if scale is not None and expected_size is not None:
        raise ValueError("scale and expected_size each set the prior's scale. Give only one.")
    if slab_scale is None:
        slab_scale = SLAB_SCALE * setting.reach / np.sqrt(setting.mean_squares.mean())
    slab_df = as_number(slab_df, "slab_df", allow_infinite=True)
    ceiling = Ceiling(as_number(slab_scale, "slab_scale") ** 2, slab_df)
    tau = _global_scale(setting, expected_size) if scale is None else as_number(scale, "scale")
    law = RegularisedHorseshoe()
    prior = GlobalLocal.of("regularized_horseshoe", law, 1.0, tau, setting.p, learned=scale is None)
    return replace(prior, ceiling=ceiling)


def _global_scale(setting: Setting, expected_size: float | None) -> float:
    """Equation 3.12, with the pseudo-variance of section 3.5."""
    if expected_size is None:
        share = scales.sizeable_share(setting.p)
        widest = scales.widest_scale(scales.penalty_slopes(HORSESHOE), setting)
    else:
        share = scales.as_size(expected_size, setting.p) / setting.p
        widest = np.inf
    return float(min(share / (1 - share) * np.sqrt(setting.sampling_variance), widest))
