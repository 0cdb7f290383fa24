"""Least squares on a subset of columns, each of which passes a Bonferroni-corrected t test.

Columns are rows of length 1, from which the intercept and covariates have been projected out.
"""

import numpy as np
from scipy import linalg, special

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.lasso import weighted_lasso

FALSE_ENTRIES = 0.25
"""How many noise features are expected to pass the test."""
ENOUGH_DF = 60
"""With fewer degrees of freedom, one false entry takes a large part of the RSS with it: nearly half, at 20.
So fewer are allowed, in proportion to the cube of the degrees of freedom."""
MOST_MEMBERS = 250
OVERSHOOT = 1.8
"""With many effects the lasso ranks them well only once its support is far larger than theirs."""


def lasso_path(columns: Floats, y: Floats, largest: int) -> list[Ints]:
    """Supports of growing size. They hold sets of effects that no one-at-a-time search would assemble."""
    coef = np.zeros(len(columns))
    residual = y.copy()
    subsets = [np.arange(0)]
    ones = np.ones(len(y))
    zeros = np.zeros(len(columns))
    for slope in np.abs(columns @ y).max() * 0.8 ** np.arange(1, 25):
        weighted_lasso(columns, ones, residual, coef, zeros + slope, zeros, 1e-3 * slope, 200)
        subset = np.flatnonzero(coef)
        if len(subset) > largest:
            strongest = np.argsort(-np.abs(coef))[:largest]
            if len(subset) > OVERSHOOT * largest:
                return [*subsets, strongest]
            if len(subsets[-1]) < largest:
                subsets.append(strongest)
        elif len(subset) > 1.3 * len(subsets[-1]):
            subsets.append(subset)
    return [*subsets, np.argsort(-np.abs(coef))[:largest]] if len(subset) > largest else subsets


class SubsetSearch:
    """Stepwise search on log RSS plus, for each member, the fall in it that would just be significant."""

    def __init__(self, columns: Floats, y: Floats, df: int, unseen: int) -> None:
        self.columns = columns
        self.y = y
        self.largest = min(len(columns), df // 2, MOST_MEMBERS)
        left = df - 1 - np.arange(self.largest)
        false_entries = FALSE_ENTRIES * min(df / ENOUGH_DF, 1.0) ** 3
        t = special.stdtrit(left, false_entries / (2 * (len(columns) + unseen)))
        self.price = np.log1p(t**2 / left)
        self.floor = 1e-16 * float(y @ y) + 1e-300

    def improve(self, subset: Ints) -> tuple[float, Ints, float]:
        """The criterion, members and RSS of the local optimum reached from ``subset``."""
        if len(subset):
            triangle, order = linalg.qr(self.columns[subset].T, mode="r", pivoting=True)
            subset = subset[order[: np.sum(np.abs(np.diag(triangle)) > 1e-4)]]
        while True:
            subset = self._prune(subset)
            basis = np.linalg.qr(self.columns[subset].T)[0]
            residual = self.y - basis @ (self.y @ basis)
            rss = float(residual @ residual) + self.floor
            novelty = 1 - np.sum((self.columns @ basis) ** 2, axis=1)
            gain = np.where(novelty > 1e-8, (self.columns @ residual) ** 2 / np.maximum(novelty, 1e-8), 0)
            size = len(subset)
            if size == self.largest or rss - gain.max() > rss * np.exp(-1.001 * self.price[size]):
                return float(np.log(rss) + self.price[:size].sum()), subset, rss
            subset = np.append(subset, gain.argmax())

    def _prune(self, subset: Ints) -> Ints:
        """Drop the weakest member while it fails the test."""
        rows = self.columns[subset]
        inverse = np.linalg.inv(rows @ rows.T)
        coef = inverse @ (rows @ self.y)
        rss = float(np.sum((self.y - coef @ rows) ** 2)) + self.floor
        while len(subset):
            loss = coef**2 / np.diag(inverse)
            j = int(loss.argmin())
            if np.log1p(loss[j] / rss) >= self.price[len(subset) - 1]:
                break
            keep = np.arange(len(subset)) != j
            pivot = inverse[j] / inverse[j, j]
            coef = (coef - coef[j] * pivot)[keep]
            inverse = (inverse - np.outer(pivot, inverse[j]))[keep][:, keep]
            subset = subset[keep]
            rss = rss + loss[j]
        return subset
