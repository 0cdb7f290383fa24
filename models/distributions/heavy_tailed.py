"""The NEG and normal-gamma distributions of Griffin and Brown (2005), for use in any PyMC model.

Their densities hold a parabolic cylinder and a Bessel function, which overflow, exist on few back
ends, and have no derivative in their order. Here each is a trapezoid rule in logs, made of ordinary
tensor operations. The nodes follow the integrand's peak but are held fixed when differentiating, so
every derivative is the same rule applied to the differentiated integrand.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.gradient import disconnected_grad

from shrinkzoo.models.distributions.law import Stream, as_floats, rv_type
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI

# Even steps near the peak, growing exponentially to the left, where the integrand decays only as exp(u).
_STEP = 0.24
_GRID = np.arange(-7.68, 7.3, _STEP)
_NODES, _WEIGHTS = _GRID - np.exp(-_GRID - 4), _STEP * (1 + np.exp(-_GRID - 4))
_FRACTIONS = np.linspace(0, 1, 160)


@dataclass(frozen=True)
class _Neg:
    name = "NEG"

    def logp(self, value: Tensor, lam: Tensor, scale: Tensor) -> Tensor:
        # Equation 10, with exp(z**2 / 4) D(z) as the integral of t**(order - 1) exp(-t**2 / 2 - z t).
        z, order = pt.broadcast_arrays(pt.abs(value) / scale, 2 * lam + 1)
        peak = disconnected_grad(2 * order / (z + _hypot(z, 2 * pt.sqrt(order))))
        width = disconnected_grad(1 / pt.sqrt(order + peak**2))
        log_ratio = width[..., None] * _NODES
        growth = peak[..., None] * pt.expm1(log_ratio)
        exponent = order[..., None] * log_ratio - growth * (z[..., None] + peak[..., None] + growth / 2)
        integral = pt.log(width * pt.sum(_WEIGHTS * pt.exp(exponent), axis=-1))
        at_peak = order * pt.log(peak) - peak * (z + peak / 2)
        return _checked(at_peak + integral - lam * np.log(2) - pt.gammaln(lam) - pt.log(scale), lam, scale)

    def draw(self, stream: Stream, lam: Tensor, scale: Tensor) -> Tensor:
        log_variance = stream.log_gamma(1.0) - stream.log_gamma(lam)
        return scale * pt.exp(pt.minimum(log_variance / 2, 600.0)) * stream.normal()

    def start(self, lam: Tensor, scale: Tensor) -> Tensor:
        return 0 * scale


@dataclass(frozen=True)
class _NormalGamma:
    name = "NormalGamma"

    def logp(self, value: Tensor, lam: Tensor, scale: Tensor) -> Tensor:
        # Equation 8, as the integral over t = log(variance / (2 scale**2)) that defines it.
        z, order = pt.broadcast_arrays(pt.maximum(pt.abs(value) / scale, 1e-100), lam - 0.5)
        curvature = _hypot(z, order)
        slack = z * (z / (curvature + pt.abs(order)))  # curvature - |order|, without cancellation
        peak = pt.log(pt.switch(order > 0, curvature + order, slack) / 2)
        left = _reach(pt.switch(order > 0, slack, curvature))
        decay = pt.maximum(order - 1, 1e-3)  # That of the gradient's integrand, which is the slower.
        left = pt.minimum(left, 36 / decay + pt.sqrt(72 / decay))
        length = disconnected_grad(left + _reach(pt.switch(order > 0, curvature, slack)))
        t = disconnected_grad(peak - left)[..., None] + length[..., None] * _FRACTIONS
        exponent = order[..., None] * t - pt.exp(t) - (z[..., None] * pt.exp(-t / 2) / 2) ** 2
        top = disconnected_grad(pt.max(exponent, axis=-1))
        integral = top + pt.log(length * _FRACTIONS[1] * pt.sum(pt.exp(exponent - top[..., None]), axis=-1))
        return _checked(integral - pt.gammaln(lam) - pt.log(np.sqrt(2) * scale) - LOG_ROOT_2PI, lam, scale)

    def draw(self, stream: Stream, lam: Tensor, scale: Tensor) -> Tensor:
        return scale * np.sqrt(2) * pt.exp(stream.log_gamma(lam) / 2) * stream.normal()

    def start(self, lam: Tensor, scale: Tensor) -> Tensor:
        return 0.1 * scale  # Zero may be a pole.


def _hypot(a: Tensor, b: Tensor) -> Tensor:
    larger = pt.maximum(pt.abs(a), pt.abs(b))
    return larger * pt.sqrt((a / larger) ** 2 + (b / larger) ** 2)


def _reach(curvature: Tensor) -> Tensor:
    """The distance d at which curvature * (cosh(d) - 1) is 36."""
    return 2 * pt.arcsinh(pt.sqrt(18 / curvature))


def _checked(logp: Tensor, lam: Tensor, scale: Tensor) -> Tensor:
    return check_parameters(logp, lam > 0, scale > 0, msg="lam > 0, scale > 0")


class _ShapeAndScale(pm.Continuous):
    @classmethod
    def dist(cls, lam: Tensor, scale: Tensor = 1.0, **kwargs: Any) -> Tensor:
        return super().dist(as_floats(lam, scale), **kwargs)


class NEG(_ShapeAndScale):
    """The normal-exponential-gamma: x ~ N(0, psi), psi ~ Exponential(r), r ~ Gamma(lam, scale**2).

    It has a finite, sharp peak at zero, and tails like |x|**-(2 lam + 1). ``lam`` is the ``shape`` of
    the ``neg`` factory; PyMC keeps that word for array shapes. Both parameters may be random.
    """

    rv_op = rv_type(_Neg(), 2).rv_op


class NormalGamma(_ShapeAndScale):
    """The normal-gamma: x ~ N(0, psi), psi ~ Gamma(lam, 1 / (2 scale**2)).

    It has exponential tails, is the Laplace at ``lam=1``, and has a pole at zero for ``lam`` <= 1/2.
    """

    rv_op = rv_type(_NormalGamma(), 2).rv_op
