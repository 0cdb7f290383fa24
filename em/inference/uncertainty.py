"""How far a mode's linear predictor may be out: a normal approximation, for prediction intervals.

At a mode, each effect's pull from the data balances its pull from the prior. So X'score / beta is the
precision of the normal prior that has the same mode, whatever algorithm found it. Zeros stay zero.
"""

import numpy as np
import xarray as xr

from shrinkzoo.em.inference.linearised import Linearised
from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.data.columns import blocks

MOST_TERMS = 100
"""The covariance is kept for this many features, the least shrunk. The others add one constant variance."""
LEAST_PRECISION = 1e-8
"""Of the prior, as a share of the data's. It keeps collinear columns from making the system singular."""


def normal_approximation(responses: list[Linearised], least_spreads: list[float]) -> xr.Dataset:
    """For each ``outcome`` (response), in original units:

    - A new row's linear predictor has variance ``|(x - centre) @ root|**2 + rest``. Here x holds the
      features at ``position``, then a 1 for any intercept, then the covariates.
    - ``spread`` is sigma or the dispersion, with ``df`` degrees of freedom. A mode's own tends to be too
      small.

    ``least_spreads`` are prior-free estimates of it in working units, which serve as a floor.
    """
    design = responses[0].design
    p = responses[0].design.p
    precisions = [_prior_precision(response) for response in responses]
    freedom = np.max([1 / precision[:p] for precision in precisions], axis=0) * design.norms[:p]
    position = np.sort(np.argsort(-freedom)[: min(MOST_TERMS, np.count_nonzero(freedom))])
    terms = np.r_[position, p : len(design.columns)]
    parts = [_approximate(*each, terms) for each in zip(responses, precisions, least_spreads, strict=True)]
    root, rest, spread, df = (np.array(values) for values in zip(*parts, strict=True))
    return xr.Dataset(
        {
            "position": ("kept", position),
            "centre": ("term", design.centre[terms]),
            "root": (("outcome", "term", "component"), root),
            "rest": ("outcome", rest),
            "spread": ("outcome", spread),
            "df": ("outcome", df),
        }
    )


def _prior_precision(problem: Linearised) -> Floats:
    """By coefficient. It is infinite for a zero, and next to nothing for what is not shrunk."""
    p = problem.design.p
    beta = problem.coef[:p]
    least = (
        LEAST_PRECISION * problem.design.norms * max(np.sum(problem.root_weight**2), 1e-12) / problem.design.n
    )
    precision = np.zeros(len(least))
    with np.errstate(over="ignore"):
        precision[:p] = np.divide(
            problem.times(problem.residual)[:p], beta, out=np.full(p, np.inf), where=beta != 0
        )
    # A pull in the wrong direction is rounding: in a barely shrunk effect, or in one that is all but zero.
    all_but_zero = np.r_[beta**2 * least[:p] < LEAST_PRECISION**2, np.zeros(len(least) - p, bool)]
    return np.where(all_but_zero, np.inf, np.maximum(precision, least))


def _approximate(
    problem: Linearised, precision: Floats, least_spread: float, terms: Ints
) -> tuple[Floats, float, float, float]:
    design = problem.design
    active = np.flatnonzero(np.isfinite(precision))
    free = np.isfinite(precision[terms])
    kept = terms[free]
    unexplained, squared = _residual_maker(problem, precision, active)

    # Having been chosen from many, a sparse mode's effects cost about two degrees of freedom each, not one.
    p = design.p
    fitted = max(problem.n - problem.total(unexplained) - (len(precision) - p), 0.0)
    searched = min(fitted * np.mean(np.isinf(precision[:p])), problem.total(unexplained) / 2)
    noise, spread, df = _noise(problem, least_spread, unexplained, squared, searched)

    # The mode took the noise variance to be 1. If it is really f, its error has covariance C (f X'X + D) C.
    columns = problem.columns(kept)
    prior = np.diag(precision[kept])
    root = np.zeros((len(terms), len(terms)))
    middle = np.linalg.qr(np.r_[np.sqrt(noise) * columns.T, np.sqrt(prior)], mode="r").T
    root[np.ix_(free, free)] = np.linalg.solve(columns @ columns.T + prior, middle)

    rest = 0.0
    if len(kept) < len(active):
        total = _left_out_variance(problem, noise, unexplained, squared)
        rest = max(
            total - _left_out_variance(problem, noise, *_residual_maker(problem, precision, kept)), 0.0
        )
    if searched:
        rest += noise * searched / problem.total(problem.root_weight**2)
    return root * design.unit[terms, None], rest * design.y_scale**2, spread * design.y_scale, df


def _noise(
    problem: Linearised, least_spread: float, diagonal: Floats, squared: Floats, searched: float
) -> tuple[float, float, float]:
    """Its variance as a multiple of the mode's, the spread that goes with that, and degrees of freedom."""
    power = problem.design.family.phi_power
    spread = problem.spread
    if problem.design.spread is not None:
        return 1.0, spread, np.inf
    if power is None:  # The negative binomial.
        added = max(least_spread - spread, 0.0)
        return 1 + added * float(np.mean(problem.root_weight**2)), spread + added, np.inf
    trace = problem.total(diagonal)
    df = max(trace - searched, 1.0)
    # The expectation of this is (noise - 1) tr(A A).
    excess = np.sum(problem.residual**2) * max(trace / df, 1.0) - trace
    noise = max(1 + excess / max(problem.total(squared), 1.0), 1.0)
    if (floor := (least_spread / spread) ** power) > 1.001 * noise:
        noise = floor  # The clear effects take half the rows at most.
        df = max(df, problem.n / 2)
    return noise, spread * noise ** (1 / power), df


def _residual_maker(problem: Linearised, precision: Floats, active: Ints) -> tuple[Floats, Floats]:
    """The diagonals of A = I - hat matrix and of A A. For summary statistics, each entry is their mean."""
    diagonal, squared = _diagonals(problem, precision, active)
    design = problem.design
    if design.statistics is None:
        return diagonal, squared
    # No effect reaches an empty row, so its entries are 1.
    traces = np.array([diagonal.sum(), squared.sum()]) + design.empty_rows
    return np.full(design.n, traces[0] / problem.n), np.full(design.n, traces[1] / problem.n)


def _diagonals(problem: Linearised, precision: Floats, active: Ints) -> tuple[Floats, Floats]:
    """They are worked out in the smaller of the rows held and the effects."""
    held = len(problem.residual)
    if len(active) <= held:
        columns = problem.columns(active)
        information = columns @ columns.T
        influence = np.linalg.solve(information + np.diag(precision[active]), columns)
        leverage = np.sum(columns * influence, axis=0)
        return 1 - leverage, 1 - 2 * leverage + np.sum(influence * (information @ influence), axis=0)
    marginal = np.eye(held)
    for block in blocks(len(active), held):
        columns = problem.columns(active[block]) / np.sqrt(precision[active[block], None])
        marginal += columns.T @ columns
    maker = np.linalg.inv(marginal)
    return np.diag(maker), np.sum(maker**2, axis=0)


def _left_out_variance(problem: Linearised, noise: float, diagonal: Floats, squared: Floats) -> float:
    """The median squared error of a row's linear predictor, had that row been left out of the fit."""
    diagonal = np.maximum(diagonal, LEAST_PRECISION**2)
    of_residual = 1 / diagonal + (noise - 1) * squared / diagonal**2
    return float(np.median((of_residual - noise) / problem.root_weight**2))
