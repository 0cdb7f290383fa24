"""Iterated conditional modes and medians (Pungpapong, Zhang and Zhang 2013).

Each coefficient is set to its conditional posterior median, which is often exactly zero, and each other
parameter to its conditional mode. Nothing is being maximised, so the iteration can cycle.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np
from scipy import special

from shrinkzoo.em.common.iwls import Iwls
from shrinkzoo.em.common.saddles import PATIENCE, escape
from shrinkzoo.em.fitting import ALGORITHMS, Attempt
from shrinkzoo.em.result import MapFit, labelled, report
from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.data.columns import combine, for_kernels
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.description import Description
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.models.numerics.ising import Lattice, neighbour_sum
from shrinkzoo.models.numerics.packed import Columns, column, column_dot, curvatures, sum_for
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI, laplace_evidence, log_ndtr, softplus
from shrinkzoo.models.priors.pungpapong import SpikeSlab

ALPHA = 0.5
"""Johnstone and Silverman's default."""
OUTLIER = 1.5
"""Under heavy tails, a lasso start takes no z-score below this. A feature that fits one outlier has less."""
MEMORY = 30
"""Cycles up to this long are detected."""


@kernel
def conditional_median(z: float, rate: float, log_odds: float) -> tuple[float, float]:
    """Appendix A, in units of the standard error: the median, and the probability of inclusion."""
    evidence, same_sign = laplace_evidence(abs(z), rate)
    log_included = -softplus(-log_odds - evidence)
    log_beyond_zero = log_included + math.log(2.0 * same_sign)
    if log_beyond_zero <= 0.0:
        return 0.0, math.exp(log_included)
    # Newton's method on the concave log_ndtr(x) = target, from the left of the root.
    target = log_ndtr(abs(z) - rate) - log_beyond_zero
    x = -math.sqrt(-2.0 * target)
    for _ in range(100):
        step = (target - log_ndtr(x)) * math.exp(log_ndtr(x) + 0.5 * x * x + LOG_ROOT_2PI)
        x += step
        if not step > 1e-13 * (1.0 + abs(x)):
            break
    return math.copysign(max(abs(z) - rate - x, 0.0), z), math.exp(log_included)


@kernel
def median_pass(
    columns: Columns,
    information: Floats,
    weight: Floats,
    score: Floats,
    coef: Floats,
    precision: Floats,
    graph: Lattice,
    field: Floats,
    b: float,
    rate: float,
    chance: Floats,
) -> None:
    """Update each coefficient in turn on the quadratic likelihood: the features, then the unshrunk ones.

    ``information`` is each column's curvature under ``weight``.
    """
    p = len(field)
    total = sum_for(columns, score)
    for j in range(len(coef)):
        curvature = information[j]
        pull = column_dot(columns, j, score, total) + curvature * coef[j]
        if j < p:
            root = math.sqrt(curvature)
            value, chance[j] = conditional_median(
                pull / root, rate / root, field[j] + b * neighbour_sum(graph, coef, j)
            )
            value /= root
        else:
            value = pull / (curvature + precision[j - p])
        if value != coef[j]:
            x = column(columns, j)
            for i in range(len(x)):
                score[i] -= (value - coef[j]) * weight[i] * x[i]
            coef[j] = value
            total = sum_for(columns, score)


@ALGORITHMS.register(SpikeSlab)
def fit_icmm(
    description: Description[SpikeSlab], attempt: Attempt, *, estimate_alpha: bool = False
) -> tuple[float, MapFit]:
    """Without ``init``, the best of several starts along the lasso path. Later starts are random ones."""
    start, rng, max_iter, tol = attempt
    design = description.design
    prior = description.prior
    if estimate_alpha and prior.alpha is not None:
        raise ValueError("estimate_alpha=True, but the model fixes alpha. Leave it out of the factory.")
    candidates = [start] if rng is None and start is not None else _lasso_starts(design, rng)
    # Runs are compared once they have roughly settled, and only the best is finished.
    runs = [_Run(prior, design, each, estimate_alpha) for each in candidates]
    if len(runs) > 1:
        for run in runs:
            run.iterate(min(max_iter, 60), max(tol, 0.05))
    best = max(runs, key=_Run.score)
    best.iterate(max_iter, tol)
    return best.score(), best.result(description)


def _lasso_starts(design: Design, rng: np.random.Generator | None) -> list[Floats]:
    """The empty model, and lasso solutions that grow by half. With ``rng``, the penalties are randomised."""
    fit = Iwls(design, np.zeros(design.p))
    penalty = np.sqrt(fit.norms[: design.p]) * (1.0 if rng is None else rng.uniform(0.5, 2, design.p))
    fit.ridge_step(np.zeros(design.p))
    starts = [fit.beta.copy()]
    n = design.sample_size
    top = np.max(np.abs((design.columns @ fit.score)[: design.p]) / penalty)
    chance = np.sqrt(fit.mean_weight)  # Noise alone gives scores of about this size.
    may_have_tails = design.density is not None and design.family.has_noise_scale
    for level in top * 0.75 ** np.arange(1, 30):
        if may_have_tails and level < OUTLIER * chance and fit.beta.any():
            break
        fit.lasso_step(level * penalty, 0.05)
        size = np.count_nonzero(fit.beta)
        if size > 1.5 * np.count_nonzero(starts[-1]):
            starts.append(fit.beta.copy())
        fit.update_theta()
        if design.spread is None or len(fit.theta):
            chance = np.sqrt(np.mean(fit.score**2) * design.held_share)
        if size >= min(0.7 * n, design.p) or level < 1.2 * chance * (1 - size / n) ** 2:
            break
    return starts if np.array_equal(fit.beta, starts[-1]) else [*starts, fit.beta.copy()]


class _Run:
    def __init__(self, prior: SpikeSlab, design: Design, start: Floats, estimate_alpha: bool) -> None:
        self.prior = prior
        self.design = design
        self.estimate_alpha = estimate_alpha
        self.fit = Iwls(design, start)
        self.root_n = prior.root_n
        self.alpha = prior.alpha or ALPHA
        self.a = prior.a_prior[0]
        self.b = 0.0
        self.chance = np.zeros(design.p)
        self.objective: list[float] = []
        self.left: set[bytes] = set()
        """The patterns left by breaking a tie. If the medians lead back to one, it stands."""
        self.converged = self.cycles = False
        self.fit.ridge_step(np.ones(design.p), [np.arange(design.p, len(design.columns))])
        self._update_modes()

    @property
    def rate(self) -> float:
        return self.alpha * self.root_n / self.fit.spread

    def iterate(self, max_iter: int, tol: float) -> None:
        fit = self.fit
        gaussian = self.design.is_quadratic
        seen: deque[tuple[bytes, Floats]] = deque(maxlen=MEMORY)
        self.converged = self.cycles = False
        while len(self.objective) < max_iter and not (self.converged or self.cycles):
            coef = fit.coef.copy()
            field = self.a + self.prior.log_odds
            columns = for_kernels(self.design.columns)
            information = fit.norms / fit.spread**2
            if not gaussian:
                curvatures(columns, fit.weight, information)
            likelihood = (columns, information, fit.weight, fit.score.copy())
            lattice = self.prior.couplings.lattice
            median_pass(
                *likelihood, coef, 1 / fit.fixed_variance, lattice, field, self.b, self.rate, self.chance
            )
            fit.set_coefficients(coef if gaussian else _trusted(fit, coef))
            self._update_modes()
            self.objective.append(self._log_posterior(fit, self.rate))

            support = (coef != 0).tobytes()
            standardised = (coef * np.sqrt(fit.norms * fit.mean_weight))[coef != 0]
            self.converged = fit.moved < tol
            self.cycles = not self.converged and any(
                support == then and np.abs(standardised - values).max(initial=0) <= min(tol, fit.moved / 1e3)
                for then, values in seen
            )
            seen.append((support, standardised))
            if (self.converged or len(self.objective) % PATIENCE == 0) and support not in self.left:
                self._break_ties(support)

    def _break_ties(self, support: bytes) -> None:
        """Columns that are all but identical hold each other in, though one of them would do as well."""
        fit = self.fit
        rate = self.rate
        width = LOG_ROOT_2PI - np.log(fit.norms[: fit.p] * fit.mean_weight) / 2
        entry = np.minimum(np.log(rate / 2) + width + self.a + self.prior.log_odds, 0)
        slope = np.full(fit.p, rate)
        escape(fit, lambda size: (entry * (size > 0) - rate * size, slope), sparse=True, leap=True)
        if (fit.coef != 0).tobytes() != support:
            self.left.add(support)
            self.converged = self.cycles = False
            self._update_modes()

    def _update_modes(self) -> None:
        fit = self.fit
        design = self.design
        included = self.fit.beta != 0
        size = int(included.sum())
        length = self.root_n * np.abs(fit.beta).sum()
        if design.spread is None:
            count = design.sample_size + size + 1
            pull = self.alpha * length
            rss = np.sum((design.y - fit.eta) ** 2)
            fit.set_spread((pull + np.sqrt(pull**2 + 4 * count * rss)) / (2 * count))
        fit.update_theta()
        if self.estimate_alpha and size:
            self.alpha = min(size * fit.spread / length, 1.0)
        if self.prior.has_graph:
            self.a, self.b = _pseudo_likelihood(self.prior, included, self.a, self.b)
        elif self.prior.a is None:  # At 0 nothing could ever enter, and at 1 nothing could leave.
            self.a = float(
                special.logit(np.clip(size, min(0.5, design.p / 10), max(design.p - 0.5, 0.5)) / design.p)
            )
        else:
            self.a = self.prior.a

    def score(self) -> float:
        """For choosing among starts: the pattern's probability under a slab as wide as its effects.

        At alpha = 0.5 the slab is so narrow that it charges more for a large effect than for leaving it out.
        """
        included = self.fit.beta != 0
        refit = Iwls(self.design, self.fit.beta)
        width = np.abs(self.fit.beta).sum() / max(included.sum(), 1)
        refit.set_spread(self.fit.spread)
        for _ in range(3):
            refit.ridge_step(included * 2 * width**2)
            if self.design.spread is None:
                refit.set_spread(refit.likeliest_spread())
            refit.update_theta()
        return self._log_posterior(refit, min(1 / max(width, 1e-300), self.rate))

    def _log_posterior(self, fit: Iwls, rate: float) -> float:
        """Of the pattern, roughly: each coefficient's density is weighed by its conditional width."""
        prior = self.prior
        included = fit.beta != 0
        width = LOG_ROOT_2PI - np.log(fit.norms[: fit.p][included] * fit.mean_weight) / 2
        slab = np.sum(np.log(rate / 2) - rate * np.abs(fit.beta[included]) + width)
        log_odds = self.a + prior.log_odds + (self.b and self.b * (prior.couplings.graph @ included))
        pattern = special.log_expit(np.where(included, log_odds, -log_odds)).sum()
        return float(fit.log_likelihood + slab + pattern)

    def result(self, description: Description) -> MapFit:
        fit = self.fit
        inclusion = {"omega": float(special.expit(self.a))}
        result = report(
            description,
            fit,
            fit.standard_errors(fit.size / self.rate),
            pip=labelled(self.chance, feature=self.design.features),
            hyperparameters={"alpha": self.alpha}
            | ({"a": self.a, "b": self.b} if self.prior.has_graph else inclusion),
            objective=np.array(self.objective),
            converged=self.converged,
            cycles=self.cycles,
            sparse=True,
        )
        return replace(result, p_value=None)


def _trusted(fit: Iwls, coef: Floats) -> Floats:
    """The step to ``coef``, halved while the quadratic that it was taken on is far from the likelihood."""
    for _ in range(60):
        change = combine(coef - fit.coef, fit.design.columns)
        promised = float(fit.score @ change - fit.weight @ change**2 / 2)
        is_small = np.abs(change).max() < 1 and fit.density is None
        if is_small or fit.gain(coef) > promised - max(abs(promised), 1.0):
            return coef
        coef = (coef + fit.coef) / 2
    if fit.density is None:
        return coef
    raise ValueError(
        "The model's density jumps, as at a hard constraint, and ICM/M cannot see that. Use sample."
    )


def _pseudo_likelihood(prior: SpikeSlab, included: Bools, a: float, b: float) -> tuple[float, float]:
    """Section 4.1's logistic regression of each indicator on its neighbours.

    That regression separates whenever every included feature has an included neighbour, so the model's
    own priors on a and b are added, with b kept at zero or above.
    """
    X = np.array([np.ones(len(included)), prior.couplings.graph @ included])
    theta = np.array([a if prior.a is None else prior.a, b if prior.b is None else prior.b])
    free = np.array([prior.a is None, prior.b is None])
    mean = np.array([prior.a_prior[0], 0.0])
    precision = np.array([prior.a_prior[1], prior.b_scale]) ** -2.0

    def density(theta: Floats) -> float:
        eta = theta @ X + prior.log_odds
        return float(included @ eta - np.logaddexp(0, eta).sum() - precision @ (theta - mean) ** 2 / 2)

    for _ in range(100):
        chance = special.expit(theta @ X + prior.log_odds)
        slope = X @ (included - chance) - precision * (theta - mean)
        moving = free & [True, theta[1] > 0 or slope[1] > 0]
        step = np.zeros(2)
        curvature = (X * chance * (1 - chance)) @ X.T + np.diag(precision)
        step[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], slope[moving])
        if np.abs(step).max() < 1e-9:
            break
        lowest = [-np.inf, 0.0 if free[1] else -np.inf]
        before = density(theta)
        while density(np.maximum(theta + step, lowest)) < before - 1e-10:
            step /= 2
        theta = np.maximum(theta + step, lowest)
    return float(theta[0]), float(theta[1])
