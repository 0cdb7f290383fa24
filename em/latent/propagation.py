"""A Gaussian stand-in for a binary response under a background, by expectation propagation.

Each row's stand-in is chosen so that, given the other rows', it leaves that row's linear predictor the mean
that the true likelihood would (Minka 2001). The rows share one variance, which is matched on average, so the
background's eigenvectors still make them independent (Opper and Winther 2005).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from shrinkzoo.models.families.derivatives import pointwise
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.quadrature import normal_grid
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.whitening import Rotated

DAMPING = 0.7
"""The share of each step that is taken. Whole steps can cycle when one class is rare."""
LEAST_SHARE = 0.05
MOST_STEPS = 200
SETTLED = 3e-4
"""A change in the linear predictor, or in the log of the ratio."""


class StandIn:
    """The ``rotated`` Gaussian response and the background's ``ratio``, which ``refine`` moves together."""

    def __init__(self, rotated: Rotated, ratio: float) -> None:
        self.rotated = rotated
        self.ratio = ratio
        self.design = rotated.responses.first
        self.eta = np.zeros(self.design.n)
        """The linear predictor's mean."""
        self.share = 1.0
        """Of the way that it last followed the features' part."""
        self._sparse = self._step = np.zeros(self.design.n)
        self._y: Floats | None = None

    def follow(self, sparse: Floats) -> None:
        """``refine``, going only part of the way to that once the fits have begun to swing.

        A rare feature's rows may have far more curvature than the one that all share, so a fit can overshoot.
        """
        step = sparse[0] - self._sparse
        if self._step.any():  # The secant method's share.
            left = float(step @ self._step / (self._step @ self._step))
            self.share = float(np.clip(self.share / max(1 - left, 0.5), LEAST_SHARE, 1.0))
        self._step = step
        self._sparse = self._sparse + self.share * step
        self.refine(self._sparse[None])

    def refine(self, sparse: Floats) -> None:
        """Given the features' part of the linear predictor, (1, rows)."""
        design = self.design
        background = self.rotated.background
        explained = background.rotate(sparse)
        for _ in range(MOST_STEPS):
            rotated = self.rotated
            unshrunk, residual = rotated.without_unshrunk(self.ratio, explained)
            rest = background.on_rows(rotated.conditional(self.ratio, residual)[0])
            before, self.eta = (
                self.eta,
                design.offset + (sparse + unshrunk @ design.columns[design.p :] + rest)[0],
            )

            # What the other rows say of each row's linear predictor.
            y = self.eta if self._y is None else self._y
            total = 1 / _mean_precision(rotated, self.ratio)
            mean = y - (y - self.eta) * total / rotated.floor
            matched, floor = _matched(design, mean, total - rotated.floor)

            share = 1.0 if self._y is None else DAMPING
            precision = share / floor + (1 - share) / rotated.floor
            self._y = (share * matched / floor + (1 - share) * y / rotated.floor) / precision
            self.rotated = replace(
                rotated, y=background.rotate(self._y[None] - design.offset), floor=1 / precision
            )
            change = np.log(self.rotated.likeliest_ratio(explained, self.ratio) / self.ratio)
            self.ratio *= float(np.exp(DAMPING * change))
            if max(abs(change), np.abs(self.eta - before).max()) < SETTLED:
                break


def _mean_precision(rotated: Rotated, ratio: float) -> float:
    """Of a row's stand-in given the others, with the background and the unshrunk effects integrated out."""
    precision = 1 / rotated.variances(ratio)
    weighted = rotated.unshrunk * precision
    taken = np.trace(np.linalg.solve(weighted @ rotated.unshrunk.T, weighted @ weighted.T))
    return float(precision.sum() - taken) / len(precision)


def _matched(design: Design, mean: Floats, variance: float) -> tuple[Floats, float]:
    """Observations, and their one variance, that move N(mean, variance) as the likelihood does."""
    nodes, weights = normal_grid(variance * design.observed.beside.max() / design.family.latent_variance)
    eta = mean + np.sqrt(variance) * nodes[:, None]
    log_likelihood = pointwise(design.family)(
        design.observed.y, eta, np.ones(len(nodes)), design.observed.beside
    )
    tilted = special.softmax(np.log(weights)[:, None] + log_likelihood, axis=0)
    shift = nodes @ tilted
    curvature = float(np.mean(1 - (nodes**2 @ tilted - shift**2))) / variance
    return mean + shift / np.sqrt(variance) / curvature, 1 / curvature - variance
