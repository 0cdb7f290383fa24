"""A linear model in which each set of features has normal effects with a variance of its own.

With the intercept and covariates projected out, y ~ N(0, sigma**2 C), where C = I + sum_k r_k X_k X_k'.
The effects are integrated out, so many weak ones count together, and cannot fit the noise as a mode's can.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.regression.design import Design

SETTLED = 0.02
"""The ratios are taken as found once an update adds less than this to the log likelihood."""
MOST_UPDATES = 30
SIGNAL_RANGE = (1e-6, 1e10)
"""Of a ratio times a column's sum of squares. Beyond the top, rounding would spoil the factorisation."""


@dataclass(frozen=True, eq=False)
class Components:
    """The model at given ratios."""

    ratios: Floats
    """Each set's variance over sigma**2."""
    log_likelihood: float
    """Restricted, with sigma at its best, and with the penalty that keeps sigma off zero."""
    variance: float
    """sigma**2 = y' C^-1 y / df."""
    residual: Floats
    """C^-1 y, which is y less the effects' posterior mean fit."""
    strength: Floats
    """Ranks the sets by how much they are needed. For a set of one it is the squared z score."""


class MixedModel:
    """A response and a design's columns, on which any sets of features can be fitted."""

    def __init__(self, design: Design, y: Floats) -> None:
        self.design = design
        fixed = design.columns[design.p :]
        self.basis = linalg.orth(fixed.T) if len(fixed) else np.zeros((design.n, 0))
        self.y = self._projected(y)
        self.df = design.sample_size - self.basis.shape[1]

    def _projected(self, rows: Floats) -> Floats:
        return rows - (rows @ self.basis) @ self.basis.T

    def fit(self, sets: Sequence[Ints], ratios: Floats) -> Components:
        """Raise the likelihood from those ratios, by MacKay's (1992) fixed point.

        Where the sets have as many members as there are rows, the likelihood may peak at sigma = 0. So the
        log of the noise's share of the variance is added to it, which elsewhere makes little difference.
        """
        if not sets:
            variance = float(self.y @ self.y) / self.df
            return Components(ratios, -self.df / 2 * np.log(variance), variance, self.y, np.zeros(0))
        features = np.unique(np.concatenate(sets))
        holds = np.zeros((len(sets), len(features)))
        for k, members in enumerate(sets):
            holds[k, np.searchsorted(features, members)] = 1
        rows = self._projected(self.design.columns[features])
        gram = rows @ rows.T
        pull = rows @ self.y
        norms = holds @ self.design.norms[features]
        least, most = np.outer(SIGNAL_RANGE, holds.sum(axis=1) / norms)
        reach = norms / self.design.sample_size

        best = None
        for _ in range(MOST_UPDATES):
            ratios = np.clip(ratios, least, most)
            root = np.sqrt(ratios @ holds)
            lower = np.linalg.cholesky(np.eye(len(root)) + gram * np.outer(root, root))
            inverse = linalg.lapack.dtrtri(lower, lower=True)[0]
            effects = inverse.T @ (inverse @ (root * pull))  # Posterior means, over their prior spread.
            residual = self.y - (root * effects) @ rows
            variance = float(residual @ residual + effects @ effects) / self.df
            total = 1 + ratios @ reach
            log_likelihood = -self.df / 2 * np.log(variance) - np.log(lower.diagonal()).sum() - np.log(total)

            doubt = np.sum(inverse**2, axis=0)  # Each effect's posterior variance over its prior variance.
            observed = holds @ (effects / root) ** 2 / variance
            expected = holds @ ((1 - doubt) / root**2)
            strength = (holds @ effects**2) / variance / (holds @ (doubt * (1 - doubt)) + 1e-300)
            gain = np.inf if best is None else log_likelihood - best.log_likelihood
            if gain > 0:
                best = Components(ratios, float(log_likelihood), variance, residual, strength)
            if gain < SETTLED:
                break
            ratios = ratios * observed / (expected + 2 * reach / total)
        assert best is not None
        return best
