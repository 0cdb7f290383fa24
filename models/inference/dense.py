"""The doubt about a mode that has no zeros.

At a mode, each effect's pull from the data balances its pull from the prior. So X'score / beta is the
precision of the normal prior that has the same mode, whatever algorithm found it. Where the effects are too
large for that prior, or the residuals for the mode's noise, the errors are larger to match.
"""

import numpy as np

from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.inference.doubt import Doubt
from shrinkzoo.models.inference.linearised import Linearised
from shrinkzoo.models.numerics.arrays import Floats, Ints

MOST_TERMS = 100
"""The covariance is kept for this many features, the least shrunk. The others add one constant variance."""
LEAST_PRECISION = 1e-8
"""Of the prior, as a share of the data's. It keeps collinear columns from making the system singular."""


def features_to_keep(responses: list[Linearised]) -> Ints:
    design = responses[0].design
    p = design.p
    freedom = np.max([1 / _prior_precision(each)[:p] for each in responses], axis=0) * design.norms[:p]
    return np.argsort(-freedom)[: min(MOST_TERMS, np.count_nonzero(freedom))]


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


def doubt_of(problem: Linearised, least_spread: float, terms: Ints) -> Doubt:
    """``least_spread`` is a prior-free estimate of sigma or the dispersion, which serves as a floor."""
    precision = _prior_precision(problem)
    active = np.flatnonzero(np.isfinite(precision))
    free = np.isfinite(precision[terms])
    kept = terms[free]
    unexplained, squared = _residual_maker(problem, precision, active)
    noise, signal, spread, df = _variances(problem, least_spread, unexplained, squared)

    # The mode took both to be 1. With noise f and signal g, its error has covariance C (f X'X + g D) C.
    columns = problem.columns(kept)
    prior = np.diag(precision[kept])
    root = np.zeros((len(terms), len(terms)))
    middle = np.linalg.qr(np.r_[np.sqrt(noise) * columns.T, np.sqrt(signal * prior)], mode="r").T
    root[np.ix_(free, free)] = np.linalg.solve(columns @ columns.T + prior, middle)

    rest = 0.0
    if len(kept) < len(active):
        total = _left_out_variance(problem, noise, signal, unexplained, squared)
        of_kept = _left_out_variance(problem, noise, signal, *_residual_maker(problem, precision, kept))
        rest = max(total - of_kept, 0.0)
    return Doubt(np.zeros(len(terms)), root, rest, spread, df)


def _variances(
    problem: Linearised, least_spread: float, diagonal: Floats, squared: Floats
) -> tuple[float, float, float, float]:
    """Of the noise and of the effects as multiples of the mode's, then the spread and its degrees of freedom.

    With A = I - hat matrix, the residual's sum of squares expects f tr(AA) + g tr(A - AA), and its product
    with the fit expects f tr(A - AA) + g tr((I - A)(I - A)).
    """
    design = problem.design
    power = design.family.phi_power
    spread = problem.spread
    trace, of_noise = problem.total(diagonal), problem.total(squared)
    noise = 1.0
    if design.likelihood.spread is None and power is None:  # The negative binomial.
        added = max(least_spread - spread, 0.0)
        noise, spread = 1 + added * float(np.mean(problem.root_weight**2)), spread + added
    elif design.likelihood.spread is None and power is not None:
        noise = max((least_spread / spread) ** power, 1.0)
    of_signal = problem.n - 2 * trace + of_noise - (len(design.columns) - design.p)
    product = float(problem.coef[: design.p] @ problem.times(problem.residual)[: design.p])
    signal = max((product - noise * (trace - of_noise)) / max(of_signal, 1.0), 1.0)
    if design.likelihood.spread is not None or power is None:
        return noise, signal, spread, np.inf
    left = np.sum(problem.residual**2) - signal * (trace - of_noise)
    df = max(trace, problem.n / 2 if noise > 1.001 else 1.0)  # The clear effects take half the rows at most.
    noise = max(left / max(of_noise, 1.0), noise)
    return noise, signal, spread * noise ** (1 / power), df


def _residual_maker(problem: Linearised, precision: Floats, active: Ints) -> tuple[Floats, Floats]:
    """The diagonals of A = I - hat matrix and of A A. For summary statistics, each entry is their mean."""
    diagonal, squared = _diagonals(problem, precision, active)
    design = problem.design
    if design.columns.are_individuals:
        return diagonal, squared
    # No effect reaches an empty row, so its entries are 1.
    traces = np.array([diagonal.sum(), squared.sum()]) + design.columns.empty_rows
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


def _left_out_variance(
    problem: Linearised, noise: float, signal: float, diagonal: Floats, squared: Floats
) -> float:
    """The median squared error of a row's linear predictor, had that row been left out of the fit."""
    diagonal = np.maximum(diagonal, LEAST_PRECISION**2)
    of_residual = signal / diagonal + (noise - signal) * squared / diagonal**2
    return float(np.median((of_residual - noise) / problem.root_weight**2))
