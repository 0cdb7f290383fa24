"""The law of ``mixture`` where a shape is a variable, so that its density cannot be tabulated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.distributions.mixture import ROOT_2, SMALLEST, GammaRatio
from shrinkzoo.models.inputs.hyperparameters import is_infinite
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI

NODES = np.linspace(0, 1, 257)
DEPTH = 30.0
"""The integral is cut off where the log of its integrand has fallen by about this."""


def for_variable(law: GammaRatio) -> tuple[Any, list[Tensor]]:
    """The law to give a variable, and the parameters that it takes after its scales."""
    if not any(isinstance(shape, Variable) for shape in (law.peak, law.tail)):
        return law, []
    free = FreeShapes(not is_infinite(law.peak), not is_infinite(law.tail), law.power)
    return free, [1.0 if is_infinite(shape) else shape for shape in (law.peak, law.tail)]


@dataclass(frozen=True)
class FreeShapes:
    has_peak: bool
    has_tail: bool
    power: int
    name = GammaRatio.name

    def logp(self, value: Tensor, scale: Tensor, peak: Tensor, tail: Tensor) -> Tensor:
        z = pt.maximum(pt.abs(value) / scale, SMALLEST)
        if self.power == 2:
            return pt.log(tail / (ROOT_2 * scale)) - (tail + 1) * pt.log1p(ROOT_2 * z)
        log_x = 2 * pt.log(z) - np.log(2)
        density = self._over_peak(log_x, peak, tail) if self.has_peak else self._given_peak(log_x, tail)
        return density - LOG_ROOT_2PI - pt.log(scale)

    def _given_peak(self, log_x: Tensor, tail: Tensor) -> Tensor:
        """At A = 1, where x is z**2 / 2: a normal, or with B integrated out a Student t."""
        if not self.has_tail:
            return -pt.exp(log_x)
        return pt.gammaln(tail + 0.5) - pt.gammaln(tail) - (tail + 0.5) * pt.softplus(log_x)

    def _over_peak(self, log_x: Tensor, peak: Tensor, tail: Tensor) -> Tensor:
        """The trapezoid rule in log A. Its nodes follow the value, but are fixed when differentiating."""
        log_x, peak, tail = (each[..., None] for each in pt.broadcast_arrays(log_x, peak, tail))
        if self.has_tail:
            high = pt.log(2 * (peak + tail) + DEPTH)
            low = pt.minimum(log_x, 0.0) - 3 - DEPTH / (peak + tail)
        else:
            high = pt.log(2 * peak + DEPTH + 2 * pt.exp(log_x / 2))
            low = log_x - high
        low, length = disconnected_grad(low), disconnected_grad(high - low)
        log_a = low + length * NODES
        terms = (
            (peak - 0.5) * log_a - pt.exp(log_a) - pt.gammaln(peak) + self._given_peak(log_x - log_a, tail)
        )
        top = disconnected_grad(terms.max(axis=-1, keepdims=True))
        return (top + pt.log(length * NODES[1]))[..., 0] + pt.log(pt.exp(terms - top).sum(axis=-1))

    def draw(self, stream: Stream, scale: Tensor, peak: Tensor, tail: Tensor) -> Tensor:
        log_variance = stream.log_gamma(peak) if self.has_peak else 0.0
        if self.has_tail:
            log_variance = log_variance - self.power * stream.log_gamma(tail)
        return scale * pt.exp(pt.minimum(log_variance / 2, 300.0)) * stream.normal()

    def start(self, scale: Tensor, peak: Tensor, tail: Tensor) -> Tensor:
        return 1e-3 * scale
