"""Yi and Ma's (2012) EM-IWLS. Equation numbers are theirs.

Each conditional mean that the paper plugs in is also the conditional mode of log s or log b. So the
iteration climbs the joint density of (beta, log s, log b), which is the objective reported.

The paper's iteration only ever approaches zero, for the Cauchy prior as slowly as 1 / t. Once it has
met the paper's stopping rule, it is finished by steps that have the same fixed points but make exact
zeros: s is solved for, and the ridge regression gives way to a weighted lasso. Under a prior that makes
no zeros, the finishing steps are extrapolated instead.
"""

import copy
from dataclasses import replace

import numpy as np

from shrinkzoo.em.algorithm import ALGORITHMS, Attempt
from shrinkzoo.em.loop import Iteration
from shrinkzoo.em.mixture.overfitting import spread_to_hold
from shrinkzoo.em.report import report
from shrinkzoo.em.result import MapFit, extended_bic_score, labelled
from shrinkzoo.em.starts.lasso import descend
from shrinkzoo.em.steps.anderson import Anderson
from shrinkzoo.em.steps.iwls import FASTEST_FALL, TINY, Iwls
from shrinkzoo.em.steps.saddles import escape
from shrinkzoo.models.distributions.derivatives import in_size
from shrinkzoo.models.distributions.mixture import ABSENT, GammaRatio
from shrinkzoo.models.inputs.scalars import as_choice
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.priors.yi_ma import UNGROUPED_WEIGHT, Hierarchical
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.pilot.noise import refitted_sigma
from shrinkzoo.models.terms.scales import SIZES, widest_scale

PAPER_TOLERANCE = 1e-5
NEAR = 1e-2
"""Only steps of under this many standard errors are extrapolated. On separated data longer ones never end,
and a leap to where the likelihood is flat would pass for convergence."""
FLAT_SD = 1e5
"""The paper's prior on the intercept and covariates, which applies unless the user chose another."""
LIMIT = 1e200
"""Under the flat group prior, the weight of a group with no effect runs to zero or infinity."""


class Hyperparameters:
    """The current s and b, and the E-step. ``local`` is what is gamma: s**2 (Cauchy) or s."""

    def __init__(self, prior: Hierarchical) -> None:
        self.prior = prior
        self.cauchy = prior.nu is not None
        self.membership = prior.membership
        self.sizes = prior.groups.sizes
        self.by_feature = self.membership.T.tocsr()
        self.weight = np.full(self.membership.shape[0], 0.5 if self.cauchy else 0.125)
        self.rate = self._rate()
        """Each feature's b."""
        self.local = prior.a / self.rate
        self.law = prior.law
        if prior.learns_s:
            self.law = GammaRatio(peak=1.0) if prior.nu is None else GammaRatio(tail=prior.nu / 2)

    def _rate(self) -> Floats:
        return self.prior.floor + self.by_feature @ self.weight

    def given_s(self, size: Floats) -> tuple[Floats, Floats]:
        """The log density of beta given s, and its slope, which is |beta| times equation 13 or 19."""
        power = 0.0 if not self.prior.learns_s else 0.5 if self.cauchy else -1.0
        return in_size(self.law)(size, np.sqrt(self.prior.base) * self.local**power)

    def update_s(self, size: Floats, slope: Floats | None = None) -> None:
        """Equation 14 or 20. Without the E-step's ``slope``, solve 13 and 14 together."""
        prior = self.prior
        rate = self.rate
        a = self.prior.a
        nu = self.prior.nu
        if not prior.learns_s:
            return
        if nu is None:
            local = (1 + a) / (size + rate)
        elif slope is not None and nu != ABSENT:
            local = (nu / 2 + a) / (slope / size * nu / 2 + rate)
        else:
            # The positive root of rate u**2 + linear u - constant, in the form that does not cancel.
            linear = rate * size**2 / nu + (0.5 - a)
            constant = (0.5 + a / nu) * size**2
            root = np.hypot(linear, 2 * np.sqrt(rate) * np.sqrt(constant))
            local = np.where(linear > 0, 2 * constant / (root + np.abs(linear)), (root - linear) / (2 * rate))
        self.local = np.clip(local, 1 / LIMIT, LIMIT)

    def profiled(self, size: Floats) -> tuple[Floats, Floats]:
        """Each feature's log density and slope when s follows beta to its mode, and b is held."""
        other = copy.copy(self)
        size = np.maximum(size, TINY)
        other.update_s(size)
        density, slope = other.given_s(size)
        return density + other._log_density_of_s(), slope

    def update_b(self) -> None:
        """Equation 15 or 21, with the group prior's shape and rate added."""
        if len(self.weight):
            shape, prior_rate = self.prior.group_prior
            weight = (self.prior.a * self.sizes + shape) / (self.membership @ self.local + prior_rate)
            self.weight = np.clip(weight, 1 / LIMIT, LIMIT)
            self.rate = self._rate()

    def log_density(self) -> float:
        """Of log s and log b, up to a constant."""
        if not self.prior.learns_s:
            return 0.0
        shape, rate = self.prior.group_prior
        return float(
            self._log_density_of_s().sum() + np.sum(shape * np.log(self.weight) - rate * self.weight)
        )

    def _log_density_of_s(self) -> Floats:
        rate = self.rate
        if not self.prior.learns_s:
            return np.zeros(len(rate))
        return self.prior.a * (np.log(rate) + np.log(self.local)) - rate * self.local


@ALGORITHMS.register(Hierarchical)
def fit_hierarchical(
    description: Description[Hierarchical], attempt: Attempt, *, update: str = "all"
) -> tuple[float, MapFit]:
    """The fit is scored by BIC: with the flat group prior the objective is unbounded."""
    blocks = _blocks(description) if as_choice(update, "update", ["all", "group"]) == "group" else None
    if description.prior.lacks_b:
        description = _with_selective_b(description)
    fit = _run(description, attempt, blocks, None)
    b_is_ours = description.prior.lacks_b or bool(description.prior.weights)
    if b_is_ours and (held := spread_to_hold(fit, description.design)):
        fit = _run(description, attempt, blocks, held)
    return extended_bic_score(fit, description.design.sample_size), fit


def _with_selective_b(description: Description[Hierarchical]) -> Description[Hierarchical]:
    """The paper's b = 0.5 is for a few covariates beside the groups. Alone, it keeps most noise."""
    design = description.design
    prior = description.prior
    sigma = design.likelihood.spread or refitted_sigma(design) if design.family.has_noise_scale else 1.0
    at_unit_b = replace(
        prior, p=len(SIZES), base=np.full(len(SIZES), prior.base[0]), floor=np.ones(len(SIZES))
    )
    widest = sigma * widest_scale(
        Hyperparameters(at_unit_b).profiled(SIZES)[1], description.responses.setting
    )
    scale = np.full(design.p, np.minimum(UNGROUPED_WEIGHT ** (prior.exponent / 2), widest))
    return replace(description, prior=replace(prior, floor=scale ** (2 / prior.exponent)))


def _blocks(description: Description[Hierarchical]) -> list[Ints]:
    design = description.design
    groups = description.prior.groups
    ungrouped = np.flatnonzero(~groups.grouped)
    return [
        np.arange(design.p, len(design.columns)),
        *np.array_split(ungrouped, 1 + len(ungrouped) // 50),
        *map(groups.members, range(len(groups))),
    ]


def _run(
    description: Description[Hierarchical], attempt: Attempt, blocks: list[Ints] | None, spread: float | None
) -> MapFit:
    run = _Run(description, attempt.start, blocks, spread)
    run.iterate(attempt.max_iter, attempt.tol)
    return run.result()


class _Run(Iteration):
    def __init__(
        self,
        description: Description[Hierarchical],
        start: Floats | None,
        blocks: list[Ints] | None,
        spread: float | None,
    ) -> None:
        super().__init__()
        prior = description.prior
        self.description = description
        self.blocks = blocks
        self.fit = fit = Iwls(description.design, start, spread, unshrunk_sd=FLAT_SD)
        self.hyper = Hyperparameters(prior)
        shrunk = np.isfinite(prior.base)
        self.is_sparse = prior.law.is_sparse and bool(shrunk.any())
        # A fixed lasso is convex, so there is no mode for the paper's iteration to choose.
        is_lasso = self.is_sparse and prior.law.is_proper and not self.hyper.cauchy and not prior.learns_s
        self.is_finishing = self.is_convex = is_lasso and not fit.learns_spread
        is_graph = not description.design.likelihood.is_concave
        if start is None and is_graph and self.is_sparse and shrunk.all() and not self.is_convex:
            descend(fit)
        elif start is None:
            fit.ridge_step(np.where(shrunk, 0.0 if self.is_convex else 1.0, np.inf), blocks)
        self.slope = self.hyper.given_s(fit.size)[1]
        self.anderson = Anderson(fit, self.hyper.profiled)

    def step(self, tol: float) -> bool:
        fit, hyper = self.fit, self.hyper
        before = fit.log_likelihood
        was_finishing = self.is_finishing
        if was_finishing:
            self._finishing_step(tol)
        else:
            hyper.update_s(fit.size, self.slope)
            hyper.update_b()
            fit.ridge_step(_variance(fit.size, self.slope), self.blocks)
        meets_papers_rule = abs(fit.log_likelihood - before) < PAPER_TOLERANCE * (0.05 + abs(before))
        is_near = fit.moved < NEAR and not self.is_sparse and not hyper.prior.learns_s
        self.is_finishing |= meets_papers_rule or is_near
        if self.is_finishing:
            hyper.update_s(fit.size)
        density, self.slope = hyper.given_s(fit.size)
        if fit.learns_spread:
            _update_dispersion(fit, float(self.slope @ np.abs(fit.beta)))
        if self.is_finishing:
            fit.update_theta()
        self.objective.append(
            fit.log_likelihood + fit.unshrunk_log_prior + density.sum() + hyper.log_density()
        )
        self.is_hopeless = fit.interpolates
        return was_finishing and fit.moved < tol

    def _finishing_step(self, tol: float) -> None:
        fit, hyper = self.fit, self.hyper
        size = fit.size
        if hyper.prior.learns_s:
            # Under a proper group prior the weights can have a limit, so let them keep up with beta.
            for _ in range(20 if hyper.prior.group_prior[0] > 0 else 1):
                hyper.update_b()
                hyper.update_s(size)
            self.slope = hyper.given_s(size)[1]
        if self.is_sparse:
            fit.lasso_step(self.slope, tol / 10)
            return
        origin = fit.coef
        fit.ridge_step(_variance(size, self.slope), self.blocks)
        if tol <= fit.moved < NEAR:
            self.anderson.extrapolate(origin)

    def leave_saddle(self) -> bool:
        if not self.is_finishing:
            return False
        has_left = escape(self.fit, self.hyper.profiled, sparse=self.is_sparse, leap=self.is_convex)
        self.hyper.update_s(self.fit.size)
        self.slope = self.hyper.given_s(self.fit.size)[1]
        return has_left

    def result(self) -> MapFit:
        prior, hyper = self.description.prior, self.hyper
        s = prior.s if not prior.learns_s else np.sqrt(hyper.local) if hyper.cauchy else hyper.local
        return report(
            self.description,
            self,
            self.fit,
            self.fit.standard_errors(_variance(self.fit.size, self.slope)),
            group_weight=labelled(hyper.weight, group=prior.groups.names) if prior.weights else None,
            local_scale=labelled(s, feature=self.fit.design.columns.features)
            if prior.law.is_proper
            else None,
            sparse=self.is_sparse,
        )


def _variance(size: Floats, slope: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return size / np.abs(slope)


def _update_dispersion(fit: Iwls, prior_residuals: float) -> None:
    """Equation 25: the likelihood's estimate of phi, plus the squared residuals of the prior's rows."""
    spread = fit.likeliest_spread()
    power = fit.design.family.phi_power
    if power is not None:
        spread = (spread**power + fit.spread**power * prior_residuals / fit.design.sample_size) ** (1 / power)
    fit.set_spread(max(spread, FASTEST_FALL * fit.spread))
