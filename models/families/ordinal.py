"""Ordered levels under the cumulative logit: P(y <= k) = expit(cutpoint_k - eta) (McCullagh 1980)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.families.base import Family, Sample
from shrinkzoo.models.families.parameters import Parameter
from shrinkzoo.models.numerics.arrays import Bools, Floats, Tensor

BEYOND = 1e30
"""Stands for the infinite cutpoints at either end, and keeps gradients finite."""


@dataclass(frozen=True)
class Ordinal(Family):
    name = "ordinal"
    support = "a whole number"
    signature = "(),(k),()->()"
    own = ("cutpoints",)
    has_levels = True
    has_intercept = False
    latent_variance = np.pi**2 / 3

    def logp(self, y: Tensor, eta: Tensor, cutpoints: Tensor, trials: Tensor) -> Tensor:
        edges = pt.concatenate([np.array([-BEYOND]), cutpoints, np.array([BEYOND])])
        level = pt.cast(y, "int64")
        of_width = pt.log1mexp(edges[:-1] - edges[1:])[level]
        return of_width - pt.softplus(eta - edges[level + 1]) - pt.softplus(edges[level] - eta)

    def draw(self, stream: Stream, eta: Tensor, cutpoints: Tensor, trials: Tensor) -> Tensor:
        below = stream.uniform()[..., None] > pt.sigmoid(cutpoints - eta[..., None])
        return pt.cast(below.sum(axis=-1), "float64")

    def parameters(self, observed: Sample) -> tuple[Parameter, ...]:
        assert observed.levels is not None
        centre = float(observed.offset.mean())
        # A level that nobody chose starts from half a row. The prior on the gaps keeps its cutpoints finite.
        counts = np.maximum(np.bincount(observed.y.astype(int), minlength=len(observed.levels)), 0.5)
        rough = centre + special.logit(np.cumsum(counts / counts.sum())[:-1])
        pairs = zip(observed.levels, observed.levels[1:], strict=False)
        labels = pd.Index([f"{low}|{high}" for low, high in pairs], name="cutpoint")
        return (Parameter.ordered("cutpoints", rough, centre, labels),)

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return y == np.round(y)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        shares = _shares(y)
        return special.logit(np.cumsum(shares) - shares / 2)[y.astype(int)]

    def information(self, y: Floats, trials: Floats) -> float:
        return float(1 - np.sum(_shares(y) ** 3)) / 3  # Whitehead (1993).

    def curves(self, eta: Floats, own: list[Floats], at: pd.Index) -> Floats:
        return np.diff(special.expit(own[0][:, None] - eta[..., None]), prepend=0.0, append=1.0)


def _shares(y: Floats) -> Floats:
    return np.bincount(y.astype(int)) / len(y)
