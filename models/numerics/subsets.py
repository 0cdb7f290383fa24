"""Least squares on a subset of columns, each of which passes a Bonferroni-corrected t test.

Columns are rows of length 1, from which the intercept and covariates have been projected out.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.lasso import weighted_lasso
from shrinkzoo.models.numerics.packed import Matrix, project_all

FALSE_ENTRIES = 0.25
"""How many noise features are expected to pass the test."""
ENOUGH_DF = 60
"""With fewer degrees of freedom, one false entry takes a large part of the RSS with it: nearly half, at 20.
So fewer are allowed, in proportion to the cube of the degrees of freedom."""
MOST_MEMBERS = 250
DEPTH = 0.005
"""The path ends at this share of its first level."""
OVERSHOOT = 1.8
"""With many effects the lasso ranks them well only once its support is far larger than theirs."""


def lasso_path(
    columns: Matrix, weight: Floats, y: Floats, lengths: Floats, pace: float, tolerance: float
) -> Iterator[tuple[float, Floats, Floats]]:
    """Levels that fall by that ``pace``, each with its coefficients and its residual, which are reused.

    A column's penalty is the level times its length. Those that have none are free. The ``tolerance`` is a
    share of the level.
    """
    coef = np.zeros(columns.shape[0])
    residual = weight * y
    penalty = np.r_[lengths, np.zeros(len(coef) - len(lengths))]
    problem = (columns, weight, residual, coef)
    weighted_lasso(*problem, np.where(penalty > 0, np.inf, 0.0), 0 * coef, 1e-3 * y.std(), 30)
    products = columns @ residual if isinstance(columns, np.ndarray) else project_all(columns, residual)
    level = float(np.max(np.abs(products[: len(lengths)]) / lengths))
    for _ in range(math.ceil(math.log(DEPTH, pace))):
        level *= pace
        weighted_lasso(*problem, level * penalty, 0 * coef, tolerance * level, 200)
        yield level, coef, residual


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

    def best(self) -> tuple[Ints, float]:
        """The members and RSS of the best optimum that is reached from the lasso's supports."""
        return min(map(self.improve, self._supports()), key=lambda optimum: optimum[0])[1:]

    def _supports(self) -> list[Ints]:
        """Of growing size. They hold sets of effects that no one-at-a-time search would assemble."""
        subsets = [np.arange(0)]
        path = lasso_path(self.columns, np.ones(len(self.y)), self.y, np.ones(len(self.columns)), 0.8, 1e-3)
        for _, coef, _ in path:
            subset = np.flatnonzero(coef)
            strongest = np.argsort(-np.abs(coef))[: self.largest]
            if len(subset) > OVERSHOOT * self.largest:
                break
            if len(subset) > self.largest > len(subsets[-1]):
                subsets.append(strongest)
            elif self.largest >= len(subset) > 1.3 * len(subsets[-1]):
                subsets.append(subset)
        return [*subsets, strongest] if len(subset) > self.largest else subsets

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
