"""The doubt about a sparse mode, which includes the doubt over which features matter.

Its zeros hide the effects that were too weak to select, and its other effects are shrunk, or were selected
by luck. So the likeliest features are fitted again, by expectation propagation (Minka 2001), under a law of
effect sizes that is learned from all the features. The other features' effects pass for noise there.
"""

import numpy as np
from scipy import linalg, special

from shrinkzoo.models.inference.doubt import Doubt
from shrinkzoo.models.inference.effect_sizes import EffectSizes, Faint
from shrinkzoo.models.inference.linearised import Linearised
from shrinkzoo.models.inference.significance import strength
from shrinkzoo.models.numerics.arrays import Floats, Ints

STRONGEST = 80
CLOSEST = 40
"""Beside the selected features, so many are fitted again that would add most to them, and so many that are
closest to the response alone. The second kind could take a selected one's place."""
MOST_FEATURES = 1000
LEAST_Z = 2.0
"""An effect of this many standard errors may belong to a neighbour. Lesser ones are already shared out."""
LEAST_CHANCE = 1e-3
PASSES = 3
"""Each expands the likelihood afresh, about the last one's mean."""
STEPS = 6
DAMPING = 0.6
"""The share of each step that is taken."""
WIDEST = 0.05
"""A feature in doubt may be less sure than its data alone would make it, which no normal prior can match. Its
stand-in then has this share of their precision."""
MOST_UNSEEN = 0.9
"""Of what passes for noise, the share that may be the other features' effects."""
LEAST_PRECISION = 1e-9
"""It keeps collinear columns from making the system singular."""


def features_to_keep(responses: list[Linearised]) -> Ints:
    p = responses[0].design.p
    is_zero = np.all([each.coef[:p] == 0 for each in responses], axis=0)
    adds = np.array([strength(each) for each in responses]).max(axis=0)
    alone = np.array([strength(each.without_features) for each in responses]).max(axis=0)
    order = np.lexsort((-adds, is_zero))[: min(p - is_zero.sum() + STRONGEST, MOST_FEATURES - CLOSEST)]
    return np.union1d(order, np.argsort(-alone)[:CLOSEST])


def doubt_of(mode: Linearised, least_spread: float, terms: Ints) -> Doubt:
    """``terms`` are the features to fit again, then the intercept and covariates."""
    design = mode.design
    power = design.family.phi_power
    problem = mode
    if (
        power is None and design.likelihood.spread is None and least_spread > mode.spread
    ):  # The negative binomial.
        problem = mode.with_spread(least_spread)
    if design.family.has_trials:  # A mode that separates the rows has weights that say nothing.
        problem = mode.refitted(np.arange(0))
    refit = _Propagation(problem, terms, mode.coef)
    for _ in range(PASSES - 1):
        refit.run(problem)
        problem = problem.towards(refit.coef)
    refit.run(problem)

    refit.allow_swaps()

    rest = refit.noise * refit.unseen / problem.n
    spread, df = problem.spread, np.inf
    if refit.learns_noise:
        spread *= (refit.noise * (1 - refit.unseen / problem.n)) ** (1 / (power or 2))
        df = max(problem.n - refit.fitted, 1.0)
    # The features were picked for fitting well, so no less error is claimed than the clear effects leave.
    if design.likelihood.spread is None and design.likelihood.is_quadratic:
        rest += max((least_spread / mode.spread) ** 2 - refit.noise * (1 + refit.fitted / problem.n), 0)
    elif design.likelihood.spread is None:
        spread = max(spread, least_spread)
    rest *= problem.n / problem.total(problem.root_weight**2)
    stretch = 1.0
    if design.family.has_trials:
        # What is unknown of a linear predictor adds to the latent noise, against which the rest was measured.
        unknown = rest + refit.fitted / problem.total(problem.root_weight**2)
        stretch = np.sqrt(1 + unknown / design.family.latent_variance)
    root = stretch * refit.root * refit.unit[terms, None]
    shift = (stretch * refit.coef - mode.coef)[terms]
    return Doubt(shift, root, stretch**2 * rest, spread, df)


class _Propagation:
    """Each feature's prior has a normal stand-in. Effects are in the mode's standard errors."""

    def __init__(self, mode: Linearised, terms: Ints, start: Floats) -> None:
        design = mode.design
        self.terms = terms
        self.k = k = int(np.count_nonzero(terms < design.p))
        self.others = np.setdiff1d(np.arange(design.p), terms)
        self.unit = 1 / np.sqrt(design.norms * max(np.sum(mode.root_weight**2), 1e-12) / design.n)
        self.coef = mode.coef.copy()
        z = (start / self.unit)[terms[:k]]
        self.precision = np.r_[1 / np.where(z != 0, 1 + z**2, WIDEST), np.zeros(len(terms) - k)]
        self.pull = np.zeros(len(terms))
        """Each stand-in's precision times its mean."""
        self.noise = 1.0
        """Its variance as a multiple of the mode's, with the other features' effects in it."""
        self.unseen = 0.0
        """The sum of those effects' squared z scores."""
        is_free = design.likelihood.spread is None and design.family.phi_power is not None
        # A compiled likelihood's own noise is that of the mode, which may have fitted some of it.
        self.learns_noise = is_free or (not design.likelihood.is_concave and design.family.has_noise_scale)
        self.least_noise = 1e-6 if is_free else 1.0

    def run(self, problem: Linearised) -> None:
        unit = self.unit[self.terms]
        columns = problem.columns(self.terms) * unit[:, None]
        gram = columns @ columns.T
        target = problem.residual + (problem.coef[self.terms] / unit) @ columns
        size = np.sqrt(np.sum(problem.residual**2) / max(problem.n - (len(unit) - self.k), 1))
        faint = Faint.of((problem.times(problem.residual) * self.unit)[self.others] / max(size, 1e-300))
        for _ in range(STEPS):
            precision = np.maximum(self.precision, LEAST_PRECISION / self.noise)
            self.root = _inverse_root(gram / self.noise + np.diag(precision))
            mean = self.root @ (self.root.T @ (columns @ target / self.noise + self.pull))
            variance = np.sum(self.root**2, axis=1)
            self.fitted = float(np.sum(1 - precision * variance))
            self._match(mean[: self.k], variance[: self.k], faint, problem)
            if self.learns_noise:
                squares = np.sum((target - mean @ columns) ** 2) + self.noise * (
                    self.fitted + np.clip(self.luck, 0, problem.n / 2)
                )
                self.noise = max(float(squares) / problem.n, self.least_noise)
            elif not problem.design.family.has_trials:  # A binary row's variance cannot exceed its family's.
                self.noise = 1 + self.noise * self.unseen / problem.n
        self.coef[self.terms] = mean * unit
        self.gram, self.score = gram, columns @ (target - mean @ columns)

    def allow_swaps(self) -> None:
        """Propagation settles on one of several close features, though any of them might have the effect.

        So each effect is offered to every feature, with the others held, as in Wang et al. (2020).
        """
        k = self.k
        features = self.terms[:k]
        mean = (self.coef / self.unit)[features]
        held = np.flatnonzero(np.abs(mean) > LEAST_Z * np.sqrt(self.noise))
        # The intercept and covariates follow.
        follow = np.linalg.pinv(self.gram[k:, k:], hermitian=True) @ self.gram[k:, :k]
        gram = self.gram[:k, :k] - self.gram[:k, k:] @ follow
        pull = self.score[:k, None] + gram[:, held] * mean[held]
        estimate = pull / np.maximum(np.diag(gram), LEAST_PRECISION)[:, None]
        chance = special.softmax(pull * estimate / (2 * self.noise), axis=0)
        chance[held, np.arange(len(held))] = 0.0

        # Each swap moves the effect from its holder to the taker.
        taker, swap = np.nonzero(chance > LEAST_CHANCE)
        moves = np.zeros((len(taker), k))
        moves[np.arange(len(taker)), taker] = estimate[taker, swap]
        moves[np.arange(len(taker)), held[swap]] = -mean[held[swap]]
        moves = np.c_[moves, -moves @ follow.T] * np.sqrt(chance[taker, swap, None])
        self.root = np.linalg.qr(np.r_[self.root.T, moves], mode="r").T

    def _match(self, mean: Floats, variance: Floats, faint: Faint, problem: Linearised) -> None:
        """Move each stand-in towards giving its feature the mean and variance that the law itself would."""
        precision, pull = self.precision[: self.k], self.pull[: self.k]
        scale = np.sqrt(self.noise)
        # What the data and the other stand-ins say of each feature.
        told = np.maximum(1 / variance - precision, LEAST_PRECISION / self.noise)
        estimate = (mean / variance - pull) / told
        sizes = EffectSizes.up_to(float(np.abs(mean).max() / scale), problem.design.p, problem.n)
        centre, spread, self.unseen, self.luck = sizes.posterior(
            estimate / scale, 1 / (told * self.noise), faint, MOST_UNSEEN * problem.n
        )
        self.unseen = min(self.unseen, MOST_UNSEEN * problem.n)
        centre, spread = centre * scale, np.maximum(spread, 1e-12) * self.noise
        matched = np.maximum(1 / spread - told, WIDEST * np.minimum(told, 1 / (centre**2 + spread)))
        pull += DAMPING * (centre * (matched + told) - estimate * told - pull)
        precision += DAMPING * (matched - precision)


def _inverse_root(matrix: Floats) -> Floats:
    """R such that R R' is the inverse."""
    return linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0].T
