"""EM for the priors of Griffin and Brown (2005) and of Ročková and Lesaffre (2014).

Both minorise the log prior at the current coefficients: by a quadratic (the normal mixture, whose
M-step is a ridge regression) or by a tangent (the Laplace mixture, whose M-step is a weighted lasso).
The objective is the log posterior density of the coefficients and weights, and it never falls.
Annealing changes the objective, so it counts as part of the start.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from shrinkzoo.em.algorithm import ALGORITHMS, Attempt
from shrinkzoo.em.loop import Iteration
from shrinkzoo.em.mixture.e_step import WEIGHT_RANGE, EStep
from shrinkzoo.em.mixture.overfitting import spread_to_hold
from shrinkzoo.em.mixture.pathway_search import find_pathways
from shrinkzoo.em.report import report
from shrinkzoo.em.result import MapFit, extended_bic_score, labelled
from shrinkzoo.em.starts.lasso import descend
from shrinkzoo.em.steps.iwls import FASTEST_FALL, Iwls
from shrinkzoo.em.steps.saddles import escape
from shrinkzoo.models.columns.storage import LARGE
from shrinkzoo.models.inputs.scalars import as_choice, as_number, as_pair
from shrinkzoo.models.likelihoods.observed import Whitened
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.priors.rockova_lesaffre import NOISE_RULES, Pathways
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.pilot.noise import AMPLE_DF, refitted_sigma
from shrinkzoo.models.terms.scale_mixture import CEILING, GlobalLocal

POWER = 32.0
"""The likelihood's power when annealing starts."""
COOLING = 0.7
SETTLED = 1e-2
"""Ridge steps hand over to the polish once they move nothing by this many standard errors."""
NOISE_PRIOR = (1.0, 1.0)
"""The default inverse gamma prior on sigma**2, for a joint mode."""


@dataclass(frozen=True)
class Settings:
    algorithm: str
    anneal: float | None
    partial: bool
    sigma: float | None
    """In working units, where it is held fixed."""
    noise_prior: tuple[float, float] | None
    """(c, d) in working units, where sigma is part of the mode."""
    init_sigma: float | None = None
    """In working units, where the joint mode is not to start from the response's spread."""
    init_weights: Floats | None = None
    """Where the weights start, if they are learned."""


@ALGORITHMS.register(GlobalLocal)
def fit_shrinkage(
    description: Description[GlobalLocal],
    attempt: Attempt,
    *,
    anneal: float | None = None,
    partial: bool = True,
    noise: str = "refit",
    noise_prior: tuple[float, float] = NOISE_PRIOR,
) -> tuple[float, MapFit]:
    """Section 3.4 of Griffin and Brown. A pole at zero makes the density useless for ranking modes."""
    by_lasso = description.prior.law.is_sparse and _is_huge(description)
    settings = Settings(
        "laplace" if by_lasso else "normal",
        anneal,
        partial and not by_lasso,
        *_noise(description, noise, noise_prior),
    )
    fit = _run(description, attempt, settings)
    has_pole = description.prior.law.has_pole
    return extended_bic_score(fit, description.design.sample_size) if has_pole else fit.objective[-1], fit


@ALGORITHMS.register(Pathways)
def fit_pathways(
    description: Description[Pathways],
    attempt: Attempt,
    *,
    algorithm: str = "laplace",
    anneal: float | None = None,
    noise: str | None = None,
    noise_prior: tuple[float, float] = NOISE_PRIOR,
    init_sigma: float | None = None,
) -> tuple[float, MapFit]:
    """Sections 4.1 (``algorithm="normal"``) and 4.2 (``"laplace"``) of Ročková and Lesaffre."""
    algorithm = as_choice(algorithm, "algorithm", ["laplace", "normal"])
    prior = description.prior
    noise = prior.noise if noise is None else noise
    settings = Settings(algorithm, anneal, False, *_noise(description, noise, noise_prior))
    if init_sigma is not None:
        if settings.noise_prior is None:
            raise ValueError('init_sigma needs noise="joint". To hold sigma, give it to the factory.')
        init_sigma = as_number(init_sigma, "init_sigma") / description.design.likelihood.unit
    if settings.noise_prior is None:
        settings = _with_pathways(description, settings)
    else:  # The paper's start.
        settings = replace(settings, init_sigma=init_sigma, init_weights=np.ones(1 + len(prior.groups)))
    fit = _run(description, attempt, settings)
    return fit.objective[-1], fit


def _with_pathways(description: Description[Pathways], settings: Settings) -> Settings:
    """Start each weight at its typical value, or else at what its pathway's effects call for together."""
    prior = description.prior
    design = description.design
    law = prior.weights[0]
    weights = np.full(1 + len(prior.groups), (law.shape / law.rate) ** prior.exponent)
    # Under the identity link a weight can only add to the baseline's shrinkage.
    found = find_pathways(design, prior.groups) if prior.exponent > 0 and len(prior.groups) else None
    if found is None:
        return replace(settings, init_weights=weights)
    sigma = settings.sigma
    has_rows_to_spare = design.sample_size - len(design.columns) >= AMPLE_DF
    if sigma is not None and design.likelihood.spread is None and not has_rows_to_spare:
        sigma = found.sigma
    unit = sigma if sigma is not None and design.family.has_noise_scale else 1.0
    weights[1:] = np.clip(found.effect_variance / (prior.base[0] * unit**2), weights[1:], WEIGHT_RANGE[1])
    return replace(settings, sigma=sigma, init_weights=weights)


def _is_huge(description: Description) -> bool:
    """Whether a ridge regression on every feature is out of reach, so that only lasso steps will do."""
    design = description.design
    return design.p > design.sample_size and design.columns.size >= 8 * LARGE


def _held_scale(description: Description[GlobalLocal]) -> float:
    """A learned scale's prior median sets a threshold in standard errors, and a background widens those."""
    prior = description.prior
    design = description.design
    if not (isinstance(design.likelihood, Whitened) and prior.weights and prior.law.is_sparse):
        return prior.scale
    kept = design.norms[: design.p].mean() * description.responses.setting.sampling_variance
    return prior.scale / float(np.sqrt(kept))


def _noise(
    description: Description, rule: str, prior: object
) -> tuple[float | None, tuple[float, float] | None]:
    design = description.design
    joint = as_choice(rule, "noise", NOISE_RULES) == "joint"
    c, d = as_pair(prior, "noise_prior", ("c", "d"))
    if joint and np.isfinite(description.prior.ceiling.variance):
        raise ValueError('noise="joint" needs a prior that scales with sigma, and this one\'s slab does not.')
    if not joint and (c, d) != NOISE_PRIOR:
        warnings.warn('noise_prior has no effect without noise="joint".', stacklevel=2)
    if not design.family.has_noise_scale or design.likelihood.spread is not None:
        if joint:
            raise ValueError('noise="joint" needs a Gaussian response whose sigma is not fixed.')
        return design.likelihood.spread, None
    return (None, (c, d / design.likelihood.unit**2)) if joint else (refitted_sigma(design), None)


def _run(description: Description, attempt: Attempt, settings: Settings) -> MapFit:
    power = POWER if settings.anneal is None else as_number(settings.anneal, "anneal")
    if power < 1:
        raise ValueError(
            f"anneal is the likelihood's starting power, so it must be at least 1, not {power:g}."
        )
    start, rng, max_iter, tol = attempt
    run = _Run(description, start, settings)
    # A user's own start is left where it is, unless they ask for annealing.
    if rng is not None or start is None or settings.anneal is not None:
        run.anneal(power, rng)
    if run.learns_weights and not description.design.likelihood.is_concave:
        run.narrow_weights()
    run.iterate(max_iter, tol)
    fit = run.result()
    learned = settings.sigma is None and settings.noise_prior is None
    if learned and (held := spread_to_hold(fit, description.design)):
        return _run(description, attempt, replace(settings, sigma=held))
    return fit


class _Run(Iteration):
    """One start, from beginning to end."""

    def __init__(self, description: Description, start: Floats | None, settings: Settings) -> None:
        super().__init__()
        self.is_polishing = settings.algorithm == "laplace"
        self.description = description
        self.settings = settings
        self.learns_weights = settings.init_weights is not None
        prior = description.prior
        self.fit = Iwls(description.design, start, settings.sigma)
        if settings.init_sigma is not None:
            self.fit.set_spread(settings.init_sigma)
        weights = settings.init_weights
        if weights is None:
            weights = np.full(prior.membership.shape[0], _held_scale(description))
        self.penalty = EStep(prior, weights)
        is_graph = not description.design.likelihood.is_concave and prior.law.is_sparse
        self.sparse_path = is_graph or (settings.algorithm == "laplace" and _is_huge(description))
        if start is None and not self.sparse_path:
            noise = self.sigma**2 if prior.follows_noise else 1.0
            self.fit.ridge_step(np.full(self.fit.p, noise))
        elif start is None:
            self.fit.ridge_step(np.zeros(self.fit.p))
        self._expect()

    @property
    def sigma(self) -> float:
        return self.fit.spread if self.fit.design.family.has_noise_scale else 1.0

    def _expect(self) -> None:
        self.penalty.expect(self.fit.beta, self.sigma)

    def _maximise(self, by_lasso: bool, power: float, tolerance: float) -> None:
        if by_lasso:
            # A tangent lies above only the concave part of the penalty, so a ceiling's quadratic is kept.
            ridge = 1 / self.description.prior.ceiling.variance
            slope = self.penalty.slope - ridge * np.abs(self.fit.beta)
            self.fit.lasso_step(slope / power, tolerance, ridge / power)
        else:
            self.fit.ridge_step(self.penalty.variance * power)

    def anneal(self, power: float, rng: Generator | None) -> None:
        """Overweight the likelihood at first, so that correlated features do not all shrink away together."""
        if self.sparse_path:  # Annealing would fill the model.
            if power > 1:
                descend(self.fit, rng)
            self._expect()
            return
        while power > 1:
            self._maximise(self.settings.algorithm == "laplace", power, SETTLED)
            self._expect()
            if self.settings.partial:
                # Update only the smaller coefficients, so that they shrink before the larger ones do.
                share = 0.65 if rng is None else rng.uniform(0.5, 0.8)
                order = np.argsort(np.abs(self.fit.beta), kind="stable")
                self.fit.ridge_step(self.penalty.variance * power, [order[: int(share * len(order))]])
                self._expect()
            power *= COOLING

    def narrow_weights(self) -> None:
        """Move the weights that start as the baseline does, until a zero holds against the noise's scores.

        A compiled likelihood may learn a noise scale that the prior does not follow. If the first step let
        the noise in, that scale would fall faster than the weights, and let in the rest.
        """
        fit = self.fit
        penalty = self.penalty
        largest_score = np.sqrt(2 * np.log1p(fit.p) * fit.norms[: fit.p] * fit.mean_weight)
        narrowing = min(np.median(penalty.at(np.zeros(fit.p))[1] / largest_score), 1)
        narrowed = np.clip(penalty.weight * narrowing ** (2 * penalty.prior.exponent), *WEIGHT_RANGE)
        penalty.weight = np.where(penalty.weight == penalty.weight[0], narrowed, penalty.weight)
        self._expect()

    def step(self, tol: float) -> bool:
        fit, penalty, settings = self.fit, self.penalty, self.settings
        by_lasso = self.is_polishing and self.description.prior.law.is_sparse
        before = penalty.weight
        # An unfinished lasso keeps too many features. A joint sigma would fall to fit them, for good.
        slack = min(fit.moved, 1.0) / 10 if settings.noise_prior is None else 0.0
        self._maximise(by_lasso, 1.0, max(tol, slack) / 10)
        self._update_spread(by_lasso)
        self._expect()
        if self.learns_weights:
            penalty.update_weights(settings.algorithm)
            self._expect()
            if self.is_polishing and fit.moved < SETTLED:
                penalty.extrapolate(before, fit.beta, self.sigma)
        self.objective.append(self._objective())
        self.is_hopeless = fit.interpolates
        drift = np.max(np.abs(np.log(penalty.weight / before)), initial=0)
        has_settled = self.is_polishing and fit.moved < tol and drift < 10 * tol
        self.is_polishing |= fit.moved < SETTLED
        return has_settled

    def leave_saddle(self) -> bool:
        has_left = self.is_polishing and escape(
            self.fit, self.penalty.at, sparse=self.description.prior.law.is_sparse
        )
        self._expect()
        return has_left

    def result(self) -> MapFit:
        errors = self.fit.standard_errors(self.penalty.variance, sandwich=self.learns_weights)
        sparse = self.description.prior.law.is_sparse
        return report(self.description, self, self.fit, errors, sparse=sparse, **self._hyperparameters())

    def _update_spread(self, by_lasso: bool) -> None:
        fit = self.fit
        design = self.fit.design
        if self.settings.noise_prior is not None:
            c, d = self.settings.noise_prior
            count = design.sample_size + design.p + 2 * c + 2
            residual = np.sum((design.observed.y - fit.eta) ** 2) + 2 * d
            if by_lasso:  # Section 4.2's update, with the factor 2 that it lacks.
                pull = fit.spread * float(self.penalty.slope @ np.abs(fit.beta))
                fit.set_spread((pull + np.sqrt(pull**2 + 4 * residual * count)) / (2 * count))
            else:
                live = fit.beta != 0
                pull = fit.spread**2 * np.sum(fit.beta[live] ** 2 / self.penalty.variance[live])
                fit.set_spread(np.sqrt((residual + pull) / count))
        elif self.settings.sigma is None:
            fit.set_spread(max(fit.likeliest_spread(under_prior=True), FASTEST_FALL * fit.spread))
        fit.update_theta()

    def _objective(self) -> float:
        total = self.fit.log_likelihood + self.fit.unshrunk_log_prior + self.penalty.log_density
        if self.learns_weights:
            total += self.penalty.weights_log_density()
        if self.settings.noise_prior is not None:
            c, d = self.settings.noise_prior
            total -= 2 * (c + 1) * np.log(self.fit.spread) + d / self.fit.spread**2
        elif self.settings.sigma is None:
            total += self.fit.spread_log_prior
        return float(total)

    def _hyperparameters(self) -> dict[str, object]:
        prior = self.description.prior
        weight = self.penalty.weight
        if not self.learns_weights:
            variance, _, unit = prior.ceiling
            held = {CEILING: variance / unit} if np.isfinite(variance) else {}
            return {
                "scale": _held_scale(self.description) if prior.is_proper else None,
                "hyperparameters": held,
            }
        groups = labelled(weight[1:], group=prior.groups.names) if len(prior.groups) else None
        return {"baseline_weight": float(weight[0]), "group_weight": groups}
