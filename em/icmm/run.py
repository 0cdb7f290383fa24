"""The iteration of Pungpapong, Zhang and Zhang (2013), from one start.

Each coefficient is set to its conditional posterior median, which is often exactly zero, and each other
parameter to its conditional mode. Nothing is being maximised, so the iteration can cycle.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy import special

from shrinkzoo.em.icmm import inclusion
from shrinkzoo.em.icmm.medians import median_pass
from shrinkzoo.em.loop import Iteration
from shrinkzoo.em.report import report
from shrinkzoo.em.result import MapFit, labelled
from shrinkzoo.em.steps.constraints import refuse_jump
from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.em.steps.saddles import escape
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.packed import curvatures
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.priors.pungpapong import SpikeSlab
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design

ALPHA = 0.5
"""Johnstone and Silverman's default."""
ROUGH = 0.05
"""A run has roughly settled once no coefficient moves by this many standard errors."""
START_ROUNDS = 4
"""Updates that bring alpha and sigma into agreement, so that the first pass has the right threshold."""
LONGEST_DRIFT = 300
"""Hyperparameters that still move after this many passes are taken to be in a longer cycle."""
MEMORY = 30
"""Cycles up to this long are detected."""


class Run(Iteration):
    """ICM/M from one start, in working units."""

    def __init__(
        self,
        prior: SpikeSlab,
        design: Design,
        start: Floats,
        narrowest: float,
        *,
        estimate_alpha: bool,
        as_published: bool,
    ) -> None:
        super().__init__()
        self.prior = prior
        self.design = design
        self.estimate_alpha = estimate_alpha
        self.as_published = as_published
        self.is_frozen = False
        """Whether the hyperparameters are held, as they are by default once they have led round a cycle."""
        self.integrates = estimate_alpha and not as_published
        """Whether sigma's mode has the effects integrated out. Under a slab that fits them, the paper's is
        about RSS / n, which ignores the degrees of freedom that they take, and lets noise in."""
        self.fit = Iwls(design, start)
        box = self.fit.box
        self.bounds = np.zeros((0, 2)) if box is None else np.c_[box.lower, box.upper]
        self.root_n = prior.root_n
        self.a = prior.sparsity.wide[0]
        self.b = 0.0
        self.chance = np.zeros(design.p)
        self.evidence = np.zeros(design.p)
        """Each feature's local log Bayes factor, once there has been a pass."""
        self.seen: deque[tuple[bytes, Floats]] = deque(maxlen=MEMORY)
        self.left: set[bytes] = set()
        """The patterns left by breaking a tie. If the medians lead back to one, it stands."""
        self.fit.ridge_step(np.ones(design.p), [np.arange(design.p, len(design.columns))])
        self.narrowest = narrowest if self.integrates else 1.0
        """The greatest alpha. A slab that is narrower than the sampling error is just the spike again."""
        self.alpha = prior.alpha or ALPHA * self.narrowest
        for _ in range(START_ROUNDS if self.integrates else 1):
            self._update_modes()

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.fit.beta))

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
            if self.design.likelihood.is_quadratic:
                fit.ridge_step(np.abs(fit.beta) / self.rate)
                self._update_modes()
                solved = before

    def _pass(self) -> None:
        fit = self.fit
        gaussian = self.design.likelihood.is_quadratic
        coef = fit.coef.copy()
        field = self.a + self.prior.log_odds
        columns = self.design.columns.for_kernels
        information = fit.norms / fit.spread**2
        if not gaussian:
            curvatures(columns, fit.weight, information)
        likelihood = (columns, information, fit.weight, fit.score.copy())
        lattice = self.prior.couplings.lattice
        median_pass(
            *likelihood,
            coef,
            1 / fit.fixed_variance,
            lattice,
            field,
            self.b,
            self.rate,
            self.bounds,
            self.chance,
            self.evidence,
        )
        fit.set_coefficients(coef if gaussian else _trusted(fit, coef))
        self._update_modes()
        self.objective.append(self._log_posterior())

    def step(self, tol: float) -> bool:
        fit = self.fit
        self._pass()
        support = (fit.coef != 0).tobytes()
        standardised = (fit.coef * np.sqrt(fit.norms * fit.mean_weight))[fit.coef != 0]
        earlier = np.array([values for then, values in self.seen if then == support])
        if len(earlier) and fit.moved >= tol:
            distance = np.abs(earlier - standardised).max(axis=1, initial=0).min()
            self.is_hopeless = bool(distance <= min(tol, fit.moved / 1e3))
        self.seen.append((support, standardised))
        may_freeze = not (self.as_published or self.is_frozen)
        if may_freeze and (self.is_hopeless or len(self.objective) == LONGEST_DRIFT):
            self.is_frozen, self.is_hopeless = True, False
            self.seen.clear()
        return fit.moved < tol

    def leave_saddle(self) -> bool:
        """Columns that are all but identical hold each other in, though one of them would do as well."""
        fit = self.fit
        if (support := (fit.coef != 0).tobytes()) in self.left:
            return False
        rate = self.rate
        width = LOG_ROOT_2PI - np.log(fit.norms[: fit.p] * fit.mean_weight) / 2
        entry = np.minimum(np.log(rate / 2) + width + self.a + self.prior.log_odds, 0)
        slope = np.full(fit.p, rate)
        escape(fit, lambda size: (entry * (size > 0) - rate * size, slope), sparse=True, leap=True)
        if has_left := (fit.coef != 0).tobytes() != support:
            self.left.add(support)
            self.is_hopeless = False
            self._update_modes()
        return has_left

    def _update_modes(self) -> None:
        fit = self.fit
        design = self.design
        included = self.fit.beta != 0
        size = int(included.sum())
        length = self.root_n * np.abs(fit.beta).sum()
        if design.likelihood.spread is None:
            spare = max(design.sample_size - len(design.columns.covariates), size + 1)
            count = 1 + (spare if self.integrates else design.sample_size + size)
            pull = self.alpha * length
            rss = np.sum((design.observed.y - fit.eta) ** 2)
            fit.set_spread((pull + np.sqrt(pull**2 + 4 * count * rss)) / (2 * count))
        fit.update_theta()
        if self.is_frozen:
            return
        if self.estimate_alpha and size:
            self.alpha = min(float(size * fit.spread / length), self.narrowest)
        if self.as_published:
            self.a, self.b = inclusion.as_published(self.prior, included, self.a, self.b)
        else:
            evidence = self.evidence if self.evidence.any() else inclusion.decisive(included)
            self.a, self.b = inclusion.by_evidence(self.prior, included, evidence, self.b)

    def _log_posterior(self) -> float:
        """Of the pattern, roughly: each coefficient's density is weighed by its conditional width."""
        fit = self.fit
        included = fit.beta != 0
        width = LOG_ROOT_2PI - np.log(fit.norms[: fit.p][included] * fit.mean_weight) / 2
        slab = np.sum(np.log(self.rate / 2) - self.rate * np.abs(fit.beta[included]) + width)
        return float(fit.log_likelihood + slab + log_pattern(self.prior, included, self.a, self.b))

    def result(self, description: Description) -> MapFit:
        fit = self.fit
        omega = {"omega": float(special.expit(self.a))}
        result = report(
            description,
            self,
            fit,
            fit.standard_errors(fit.size / self.rate),
            pip=labelled(self.chance, feature=self.design.columns.features),
            hyperparameters={"alpha": self.alpha}
            | ({"a": self.a, "b": self.b} if self.prior.has_graph else omega),
            cycles=self.is_hopeless,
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
        change = (coef - fit.coef) @ fit.design.columns
        promised = float(fit.score @ change - fit.weight @ change**2 / 2)
        is_small = np.abs(change).max() < 1 and fit.likelihood.is_concave
        if is_small or (gain := fit.gain(coef)) > promised - max(abs(promised), 1.0):
            return coef
        refuse_jump(change, -gain)
        coef = (coef + fit.coef) / 2
    return coef
