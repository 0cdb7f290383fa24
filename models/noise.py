"""An estimate of a Gaussian sigma that holds up when p > n.

A penalised fit's own residuals will not do: each false discovery lowers the estimate, which lowers the
threshold and admits another. Here sigma comes from least squares on a subset whose every member passes
a Bonferroni-corrected t test. That test is calibrated at each subset size, so the estimate does not
drift down. Effects too weak to pass count as noise, which errs towards selecting less.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special

from shrinkzoo.models.arrays import Bools, Floats, Ints
from shrinkzoo.models.columns import LARGE, for_kernels
from shrinkzoo.models.design import Design
from shrinkzoo.models.numerics.lasso import weighted_lasso

FALSE_ENTRIES = 0.25
"""How many noise features are expected to pass the test."""
AMPLE_DF = 30
SCREENED = 1000
_KNOWN: "WeakKeyDictionary[Design, float]" = WeakKeyDictionary()


def refitted_sigma(design: Design) -> float:
    """Sigma in working units. With rows to spare it is simply that of the full least-squares fit."""
    if design not in _KNOWN:  # Every start of a fit asks for it.
        _KNOWN[design] = _estimate(design)
    return _KNOWN[design]


def _estimate(design: Design) -> float:
    observed = ~np.isnan(design.y)
    fixed = design.columns[design.p :][:, observed]
    basis = linalg.orth(fixed.T) if len(fixed) else np.zeros((observed.sum(), 0))
    y, kept = (design.y - design.offset)[observed], _screened(design, observed)
    columns = design.columns[kept][:, observed]
    y, columns = y - basis @ (y @ basis), columns - (columns @ basis) @ basis.T
    norms = np.linalg.norm(columns, axis=1)
    usable = norms > 1e-8 * np.sqrt(design.norms[kept])
    columns, df = columns[usable] / norms[usable, None], len(y) - basis.shape[1]
    if df < 1:
        raise ValueError(
            "The intercept and covariates leave no rows from which to estimate sigma. Give sigma=."
        )

    unseen = design.p - len(kept)
    if (not unseen and df - len(columns) >= AMPLE_DF) or not usable.any():
        coef, _, rank, _ = np.linalg.lstsq(columns.T, y)
        variance = np.sum((y - coef @ columns) ** 2) / (df - rank)
    else:
        search = _SubsetSearch(columns, y, df, unseen)
        _, size, rss = min(search.improve(subset) for subset in _lasso_path(columns, y, search.largest))
        variance = rss / (df - size)
    return max(float(np.sqrt(variance)), 1e-7 * design.y_spread)


def _screened(design: Design, observed: Bools) -> Ints:
    """All the features or, of a very large X, those most correlated with y or with a lasso's residual."""
    p = design.p
    if p <= max(SCREENED, design.n - AMPLE_DF) or design.columns.size < 8 * LARGE:
        return np.arange(p)
    root = np.sqrt(design.norms)
    residual, coef = np.nan_to_num(design.y - design.offset), np.zeros(len(root))
    problem = (for_kernels(design.columns), observed.astype(float), residual, coef)
    strength, slope = np.zeros(p), np.r_[np.full(p, np.inf), np.zeros(len(coef) - p)]
    for _ in range(12):
        weighted_lasso(*problem, slope, 0 * coef, 0.05 * residual.std(), 30)
        score = np.abs(design.columns @ residual)[:p] / root[:p] / residual.std()
        strength = np.maximum(strength, np.where(coef[:p] != 0, np.inf, score))
        if score.max() < np.sqrt(2 * np.log(p)) or np.count_nonzero(coef) > SCREENED // 4:
            break
        slope[:p] = root[:p] * residual.std() * max(score.max() / 2, 0.9 * np.sqrt(2 * np.log(p)))
    return np.sort(np.argsort(-strength)[:SCREENED])


def _lasso_path(columns: Floats, y: Floats, largest: int) -> list[Ints]:
    """Supports of growing size. They hold sets of effects that no one-at-a-time search would assemble."""
    coef, residual, subsets = np.zeros(len(columns)), y.copy(), [np.arange(0)]
    ones, zeros = np.ones(len(y)), np.zeros(len(columns))
    for slope in np.abs(columns @ y).max() * 0.8 ** np.arange(1, 25):
        weighted_lasso(columns, ones, residual, coef, zeros + slope, zeros, 1e-3 * slope, 200)
        subset = np.flatnonzero(coef)
        if len(subset) > largest:
            return [*subsets, np.argsort(-np.abs(coef))[:largest]]
        if len(subset) > 1.3 * len(subsets[-1]):
            subsets.append(subset)
    return subsets


class _SubsetSearch:
    """Stepwise search on log RSS plus, for each member, the fall in it that would just be significant."""

    def __init__(self, columns: Floats, y: Floats, df: int, unseen: int) -> None:
        self.columns, self.y = columns, y
        self.largest = min(len(columns), df // 2, SCREENED // 4)
        left = df - 1 - np.arange(self.largest)
        t = special.stdtrit(left, FALSE_ENTRIES / (2 * (len(columns) + unseen)))
        self.price = np.log1p(t**2 / left)
        self.floor = 1e-16 * float(y @ y) + 1e-300

    def improve(self, subset: Ints) -> tuple[float, int, float]:
        """The criterion, size and RSS of the local optimum reached from ``subset``."""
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
                return float(np.log(rss) + self.price[:size].sum()), size, rss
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
            keep, pivot = np.arange(len(subset)) != j, inverse[j] / inverse[j, j]
            coef, inverse = (
                (coef - coef[j] * pivot)[keep],
                (inverse - np.outer(pivot, inverse[j]))[keep][:, keep],
            )
            subset, rss = subset[keep], rss + loss[j]
        return subset
