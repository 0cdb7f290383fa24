"""Starts that hold a rich model and little noise.

From an empty model the noise takes all the response's variance. If that is the work of many effects, no one
of them pays its way, and the chain stays empty. A greedy fit gathers them without asking any to pay.
"""

from collections.abc import Sequence

import numpy as np

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.design import Design
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.neighbours import linked_pairs

RICH = 0.4
"""Features for each row, in the start of every other chain."""
MOST_WORK = 5e8
"""Bounds rows * features**2, the cost of one solve with a rich model."""
GROWTH = 1.5
"""Each round of the greedy fit multiplies its size by this, so it makes few passes over X."""
JITTER = 0.5
"""Noise added to the z-scores, so that chains take different features where the data hardly choose."""
RIDGE = 1e-6
"""Relative to a column's sum of squares: enough for identical columns, and too little to shrink a pair."""
LEAST_NOISE = 1e-3
"""Relative to the response's spread, for a fit that interpolates."""


def size_of_start(design: Design, richness: float) -> int:
    """The number of features in a start with ``richness`` features for each row."""
    return int(np.ceil(min(richness * design.n, design.p, np.sqrt(MOST_WORK / design.n))))


def rich_fit(
    designs: Sequence[Design], rng: np.random.Generator, richness: float, group_of: Ints | None = None
) -> tuple[Floats, Floats]:
    """Forward selection of features, or of whole groups, by least squares on the scale of the link.

    Returns the coefficients, (columns, responses), and each response's residual spread, in working units.
    """
    design = designs[0]
    group_of = np.arange(design.p) if group_of is None else group_of
    sizes = np.bincount(group_of)
    wanted = size_of_start(design, richness)
    targets = np.array([each.family.crude_eta(each.y, each.trials) - each.offset for each in designs])
    least = LEAST_NOISE * np.array([each.y_spread for each in designs])
    taken = np.zeros(len(sizes), dtype=bool)
    with one_thread():
        pairs = linked_pairs(design)
        while True:
            coef, residuals = _least_squares(design, np.flatnonzero(taken[group_of]), targets)
            spread = np.maximum(np.sqrt(np.nanmean(residuals**2, axis=1)), least)
            size = sizes[taken].sum()
            if size >= wanted:
                return coef, spread
            promise = _promise(design, pairs, rng, np.nan_to_num(residuals) / spread[:, None])
            excess = np.bincount(group_of, promise - len(designs)) / np.sqrt(sizes)
            best = np.flatnonzero(~taken)[np.argsort(-excess[~taken])]
            room = min(GROWTH * size + 2, wanted) - size
            taken[best[: 1 + np.searchsorted(np.cumsum(sizes[best]), room)]] = True


def _least_squares(design: Design, features: Ints, targets: Floats) -> tuple[Floats, Floats]:
    """Coefficients and residuals, with the intercept and covariates fitted too. A gap stays a gap."""
    active = np.r_[features, design.p : len(design.columns)]
    length = np.sqrt(design.norms[active])
    columns = design.columns[active] / length[:, None]
    coef = np.zeros((len(design.columns), len(targets)))
    for c, target in enumerate(targets):
        seen = ~np.isnan(target)
        x, y = columns[:, seen], target[seen]
        if len(x) <= len(y):
            coef[active, c] = np.linalg.solve(x @ x.T + RIDGE * np.eye(len(x)), x @ y)
        else:
            coef[active, c] = x @ np.linalg.solve(x.T @ x + RIDGE * np.eye(len(y)), y)
    residuals = targets - coef[active].T @ columns
    coef[active] /= length[:, None]
    return coef, residuals


def _promise(design: Design, pairs: Pairs, rng: np.random.Generator, residuals: Floats) -> Floats:
    """Each feature's squared z-scores, or if larger those of its difference from a linked feature."""
    z = np.array([design.columns @ each for each in residuals])[:, : design.p]
    z /= np.sqrt(design.norms[: design.p])
    promise = np.sum((z + rng.normal(0, JITTER, z.shape)) ** 2, axis=0)
    difference = z[:, pairs.first] - np.sign(pairs.correlation) * z[:, pairs.second]
    contrast = np.sum(difference**2, axis=0) / (2 * (1 - np.abs(pairs.correlation) + RIDGE))
    np.maximum.at(promise, pairs.first, contrast)
    np.maximum.at(promise, pairs.second, contrast)
    return promise
