"""Starts that hold a rich model and little noise.

From an empty model the noise takes all the response's variance. If that is the work of many effects, no one
of them pays its way, and the chain stays empty. A greedy fit gathers them without asking any to pay.
"""

from collections.abc import Sequence

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.pilot.hidden import hidden_effects, may_be_noiseless
from shrinkzoo.samplers.starts.promise import CLUSTER, RIDGE, promise

RICH = 0.4
"""Features for each row, in the start of every other chain."""
NOISY = 0.1
"""The most, where much of the response is surely noise. Only a few effects that cancel can then hide."""
MOST_WORK = 5e8
"""Bounds rows * features**2, the cost of one solve with a rich model."""
GROWTH = 1.5
"""Each round of the greedy fit multiplies its size by this, so it makes few passes over X."""
FROM_HIDDEN = 0.6
"""The share of a start that is taken at once from ``hidden_effects``. The rest is for what that misses."""
MOST_STRETCH = 10.0
"""Keeps the fit of a binary response finite where it separates the classes."""
LEAST_NOISE = 1e-3
"""Relative to the response's spread, for a fit that interpolates."""


def size_of_start(design: Design, richness: float) -> int:
    """The number of features in a start with ``richness`` features for each row."""
    n = design.sample_size
    richness = richness if richness <= NOISY or may_be_noiseless(design) else NOISY
    return int(np.ceil(min(richness * n, design.p, np.sqrt(MOST_WORK / n))))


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
    targets = np.array([each.observed.crude_eta - each.offset for each in designs])
    least = LEAST_NOISE * np.array([each.likelihood.reach for each in designs])

    def fit() -> tuple[Floats, Floats, Floats]:
        coef, residuals = _least_squares(design, np.flatnonzero(taken[group_of]), targets)
        spread = np.maximum(np.sqrt(np.nanmean(residuals**2, axis=1) * design.columns.held_share), least)
        return coef, spread, np.nan_to_num(residuals) / spread[:, None]

    def take(merit: Floats, up_to: float) -> None:
        best = np.flatnonzero(~taken)[np.argsort(-merit[~taken])]
        taken[best[: 1 + np.searchsorted(np.cumsum(sizes[best]), up_to - sizes[taken].sum())]] = True

    taken = np.full(len(sizes), wanted == design.p)
    with one_thread():
        coef, spread, residuals = fit()
        hidden = sum((hidden_effects(each) / each.likelihood.reach) ** 2 for each in designs)
        if not taken.all() and np.any(hidden):
            take(np.bincount(group_of, hidden * design.norms[: design.p]) / sizes, FROM_HIDDEN * wanted)
            coef, spread, residuals = fit()
        while (size := sizes[taken].sum()) < wanted:
            excess = promise(design, rng, residuals) - len(designs)
            take(np.bincount(group_of, excess) / np.sqrt(sizes), min(GROWTH * size + CLUSTER, wanted))
            coef, spread, residuals = fit()
    if design.family.has_trials and (design.observed.beside == 1).all():
        # Least squares on two values is the linear discriminant, but for about this factor.
        coef *= min(2 * np.mean(targets**2) / spread[0] ** 2, MOST_STRETCH)
    return coef, spread


def _least_squares(design: Design, features: Ints, targets: Floats) -> tuple[Floats, Floats]:
    """Coefficients and residuals, with the intercept and covariates fitted too. A gap stays a gap."""
    active = np.r_[features[~design.silenced[features]], design.p : len(design.columns)]
    length = np.sqrt(design.norms[active])
    columns = design.columns[active] / length[:, None]
    coef = np.zeros((len(design.columns), len(targets)))
    for c, target in enumerate(targets):
        seen = ~np.isnan(target)
        x = columns[:, seen]
        y = target[seen]
        if len(x) <= len(y):
            coef[active, c] = np.linalg.solve(x @ x.T + RIDGE * np.eye(len(x)), x @ y)
        else:
            coef[active, c] = x @ np.linalg.solve(x.T @ x + RIDGE * np.eye(len(y)), y)
    residuals = targets - coef[active].T @ columns
    coef[active] /= length[:, None]
    return coef, residuals
