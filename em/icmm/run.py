"""The iteration of Pungpapong, Zhang and Zhang (2013), from one start.

Each coefficient is set to its conditional posterior median, which is often exactly zero, and each other
parameter to its conditional mode. Nothing is being maximised, so the iteration can cycle.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy import special

from shrinkzoo.em.common.iwls import Iwls
from shrinkzoo.em.common.saddles import PATIENCE, escape
from shrinkzoo.em.icmm.medians import median_pass
from shrinkzoo.em.result import MapFit, labelled, report
from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.data.columns import combine, for_kernels
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.description import Description
from shrinkzoo.models.numerics.packed import curvatures
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.priors.pungpapong import SpikeSlab

ALPHA = 0.5
"""Johnstone and Silverman's default."""
ROUGH = 0.05
"""A run has roughly settled once no coefficient moves by this many standard errors."""
START_ROUNDS = 4
"""Updates that bring alpha and sigma into agreement, so that the first pass has the right threshold."""
MEMORY = 30
"""Cycles up to this long are detected."""


class Run:
    """ICM/M from one start, in working units."""

    def __init__(
        self, prior: SpikeSlab, design: Design, start: Floats, *, estimate_alpha: bool, as_published: bool
    ) -> None:
        self.prior = prior
        self.design = design
        self.estimate_alpha = estimate_alpha
        self.integrates = estimate_alpha and not as_published
        """Whether sigma's mode has the effects integrated out. Under a slab that fits them, the paper's is
        about RSS / n, which ignores the degrees of freedom that they take, and lets noise in."""
        self.fit = Iwls(design, start)
        self.root_n = prior.root_n
        self.alpha = prior.alpha or ALPHA
        self.a = prior.sparsity.wide[0]
        self.b = 0.0
        self.chance = np.zeros(design.p)
        self.objective: list[float] = []
        self.left: set[bytes] = set()
        """The patterns left by breaking a tie. If the medians lead back to one, it stands."""
        self.converged = self.cycles = False
        self.fit.ridge_step(np.ones(design.p), [np.arange(design.p, len(design.columns))])
        for _ in range(START_ROUNDS if self.integrates else 1):
            self._update_modes()

    @property
    def rate(self) -> float:
        return self.alpha * self.root_n / self.fit.spread

    def settle(self, most_passes: int) -> None:
        """Iterate roughly. Medians crawl among correlated columns, so a pattern that holds is solved for."""
        fit = self.fit
        solved = b""
        while len(self.objective) < most_passes:
            before = (fit.beta != 0).tobytes()
            self._pass()
            if (fit.beta != 0).tobytes() != before:
                continue
            if fit.moved < ROUGH or solved == before:
                return
            if self.design.is_quadratic:
                fit.ridge_step(np.abs(fit.beta) / self.rate)
                self._update_modes()
                solved = before

    def _pass(self) -> None:
        fit = self.fit
        gaussian = self.design.is_quadratic
        coef = fit.coef.copy()
        field = self.a + self.prior.log_odds
        columns = for_kernels(self.design.columns)
        information = fit.norms / fit.spread**2
        if not gaussian:
            curvatures(columns, fit.weight, information)
        likelihood = (columns, information, fit.weight, fit.score.copy())
        lattice = self.prior.couplings.lattice
        median_pass(*likelihood, coef, 1 / fit.fixed_variance, lattice, field, self.b, self.rate, self.chance)
        fit.set_coefficients(coef if gaussian else _trusted(fit, coef))
        self._update_modes()
        self.objective.append(self._log_posterior())

    def iterate(self, max_iter: int, tol: float) -> None:
        fit = self.fit
        seen: deque[tuple[bytes, Floats]] = deque(maxlen=MEMORY)
        self.converged = self.cycles = False
        while len(self.objective) < max_iter and not (self.converged or self.cycles):
            self._pass()
            coef = fit.coef
            support = (coef != 0).tobytes()
            standardised = (coef * np.sqrt(fit.norms * fit.mean_weight))[coef != 0]
            self.converged = fit.moved < tol
            earlier = np.array([values for then, values in seen if then == support])
            if len(earlier) and not self.converged:
                distance = np.abs(earlier - standardised).max(axis=1, initial=0).min()
                self.cycles = bool(distance <= min(tol, fit.moved / 1e3))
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
            spare = max(design.sample_size - len(design.covariates), size + 1)
            count = 1 + (spare if self.integrates else design.sample_size + size)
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

    def _log_posterior(self) -> float:
        """Of the pattern, roughly: each coefficient's density is weighed by its conditional width."""
        fit = self.fit
        included = fit.beta != 0
        width = LOG_ROOT_2PI - np.log(fit.norms[: fit.p][included] * fit.mean_weight) / 2
        slab = np.sum(np.log(self.rate / 2) - self.rate * np.abs(fit.beta[included]) + width)
        return float(fit.log_likelihood + slab + log_pattern(self.prior, included, self.a, self.b))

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


def log_pattern(prior: SpikeSlab, included: Bools, a: float, b: float) -> float:
    """The log prior of the indicators. On a graph it is their pseudo-likelihood."""
    log_odds = a + prior.log_odds + (b and b * (prior.couplings.graph @ included))
    return float(special.log_expit(np.where(included, log_odds, -log_odds)).sum())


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
    mean = np.array([prior.sparsity.wide[0], 0.0])
    precision = np.array([prior.sparsity.wide[1], prior.b_scale]) ** -2.0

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
