"""The Gibbs step for every continuous shrinkage prior. docs/sampling.md explains its moves."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.families import Family
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.terms.scale_mixture import CEILING, ScaleMixture
from shrinkzoo.samplers.forms import Values, has_exact_form
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State
from shrinkzoo.samplers.kernels.graph import Compiled
from shrinkzoo.samplers.kernels.graphs import sparse_rows
from shrinkzoo.samplers.kernels.tally import BIRTH, BLOCK, STRETCH, SURVEY, SWAP, WALK, mean_of
from shrinkzoo.samplers.mixture.scales import LAWS, LOG_REACH
from shrinkzoo.samplers.mixture.sizeable import Guide
from shrinkzoo.samplers.mixture.spectrum import Spectrum
from shrinkzoo.samplers.mixture.state import LOG_CEILING, SPREAD, WEIGHTS, Prior
from shrinkzoo.samplers.mixture.sweep import advance
from shrinkzoo.samplers.starts.greedy import rich_fit
from shrinkzoo.samplers.transition import TRANSITIONS, Move, Transition, need_finite

BLIND_SHARE = 0.5
"""Besides the features that have been sizeable, this share of births goes to all features alike."""


@TRANSITIONS.register(ScaleMixture)
class ScaleMixtureTransition(Transition[ScaleMixture]):
    reads_packed = False

    def __init__(self, description: Description[ScaleMixture], sweeps: int | None) -> None:
        _refuse_improper(description.prior)
        _warn_of_tails_past_the_bounds(description.prior)
        super().__init__(description, sweeps)
        self.prior = _prior(self.model, self.design.family)
        # Without latent variables or local variances, only the whole block moves the smallest coefficients.
        is_normal = np.isinf([self.prior.peak, self.prior.tail]).all()
        needs_block = is_normal and not self.design.likelihood.is_quadratic
        block = Move(least_share=np.inf) if needs_block else Move(most_share=0.125)
        self.moves = {BLOCK: block}
        if not is_normal:
            self.moves |= dict.fromkeys((SWAP, BIRTH, WALK, STRETCH), Move(most_rounds=100, part=0.25))
        if not has_exact_form(self.design):
            self.moves |= {SURVEY: Move(least_share=0.25, most_share=0.25)}

    def hold(self, names: Collection[str]) -> None:
        held = [weights.name in names for weights in self.model.weights for _ in range(len(weights.groups))]
        shape = np.inf if CEILING in names else self.prior.ceiling_shape
        self.prior = self.prior._replace(is_held=np.array(held, dtype=bool), ceiling_shape=shape)

    @classmethod
    def best_for(cls, description: Description[ScaleMixture]) -> type[Transition]:
        prior = description.prior
        is_normal = prior.is_polygenic and np.isinf(prior.ceiling.variance)
        is_global = prior.membership.shape[0] == 0 or (
            prior.membership.shape[0] == 1
            and prior.membership.nnz == len(prior.floor)
            and not prior.floor.any()
        )
        is_ridge = is_normal and is_global and description.design.likelihood.has_equal_noise
        is_fixed = not (description.hyperparameters or len(description.design.learned_variance))
        return RidgeTransition if is_ridge and is_fixed else super().best_for(description)

    @staticmethod
    def own_start(description: Description[ScaleMixture], rng: Generator, richness: float) -> Values:
        """Weights from their prior, and a rich fit or else a few random effects of a plausible size."""
        design = description.design
        prior = description.prior
        _refuse_improper(prior)
        size = np.full(len(design.columns), 1e-3 / np.sqrt(len(design.columns)))
        size[rng.choice(design.p, min(design.p, 5), replace=False)] = 0.3
        size[design.p :] = 0.3
        size *= design.likelihood.reach / np.sqrt(design.norms / design.sample_size)
        coef = size * rng.standard_normal(len(size)) + design.prior_mean
        spread = design.likelihood.reach
        if richness:
            fitted, residual_spread = rich_fit([design], rng, richness)
            coef = np.where(fitted[:, 0] != 0, fitted[:, 0], 1e-3 * coef)
            spread = residual_spread[0] if design.family.has_noise_scale else spread
        values = design.named(coef, spread * np.exp(rng.normal(0, 0.5)))
        return values | {weights.name: weights.plausible(rng) for weights in prior.learned}

    def own_state(self, values: Values) -> State:
        coef, spread = self.design.unnamed(values)
        weight = np.concatenate([np.empty(0), *(np.ravel(values[w.name]) for w in self.model.weights)])
        need_finite(coef, weight, np.array(spread))
        ceiling = self.model.ceiling
        log_ceiling = np.log(values[CEILING] * ceiling.unit if CEILING in values else ceiling.variance)
        reach = LOG_REACH / abs(self.prior.exponent)
        hyper = np.r_[
            spread * self.noise_ratio, log_ceiling, np.clip(weight, math.exp(-reach), math.exp(reach))
        ]
        return State(coef - self.design.prior_mean, hyper)

    def own_values(self, state: State) -> Values:
        result = self.design.named(state.coef + self.design.prior_mean, state.hyper[..., SPREAD])
        if np.isfinite(self.model.ceiling.df):
            result[CEILING] = np.exp(state.hyper[..., LOG_CEILING]) / self.model.ceiling.unit
        rest = state.hyper[..., WEIGHTS:].copy()
        for weights in self.model.weights:
            taken, rest = np.split(rest, [len(weights.groups)], axis=-1)
            result[weights.name] = taken[..., 0] if weights.scalar else taken
        return result

    def restate_prior(self) -> None:
        numbers = _numbers(self.model)
        if self.prior.scales_with_sigma:
            numbers["log_base"] -= 2 * math.log(self.noise_ratio)
        if math.isinf(self.prior.ceiling_shape):  # Something else may move it.
            del numbers["ceiling_shape"]
        self.prior = self.prior._replace(**numbers)

    def run_kernel(self, chain: Chain, graph: Compiled | None, plan: Plan, trace: State) -> None:
        problem = self.problem
        if graph is not None:
            response = problem.response._replace(offset=np.zeros(self.design.n), graph=graph.graph)
            problem = problem._replace(response=response)
        counts = problem.response if SURVEY in self.moves else None
        noisy = problem.response if problem.learns_spread else None
        fixed = (problem, self.prior, self.neighbours, self.pairs, counts, noisy, graph, self.row_variances)
        advance(chain.rng, *fixed, plan, chain.state, chain.tally, trace)

    def own_guide(self, chains: Sequence[Chain]) -> Guide:
        promise = mean_of(np.zeros(self.design.p + 1), *(chain.tally.promise for chain in chains))
        share = promise + (BLIND_SHARE * promise.mean() if promise.any() else 1.0)
        share /= share.sum()
        return Guide(share, np.cumsum(share))


class RidgeTransition(ScaleMixtureTransition):
    """For a Gaussian response under one normal prior, a single decomposition of X serves the whole run."""

    def __init__(self, description: Description[ScaleMixture], sweeps: int | None) -> None:
        super().__init__(description, sweeps)
        self.moves = {}
        model = self.model
        self.spectrum = Spectrum.of(
            self.problem, model.base * (1.0 if model.weights else model.floor**model.exponent)
        )

    @staticmethod
    def own_start(description: Description[ScaleMixture], rng: Generator, richness: float) -> Values:
        """The coefficients are integrated out, so a rich start would be forgotten at once."""
        return ScaleMixtureTransition.own_start(description, rng, 0.0)

    def restate_prior(self) -> None:
        if self.prior.scales_with_sigma:
            root, _, values, _ = self.spectrum
            self.spectrum = self.spectrum._replace(
                root=root / self.noise_ratio, values=values / self.noise_ratio
            )

    def run_kernel(self, chain: Chain, graph: Compiled | None, plan: Plan, trace: State) -> None:
        self.spectrum.advance(chain, self.problem, self.prior, plan.sweeps, trace)

    def own_guide(self, chains: Sequence[Chain]) -> Any:
        return None


def _refuse_improper(prior: ScaleMixture) -> None:
    if not prior.law.is_proper:
        raise ValueError(
            "The normal-Jeffreys prior has infinite mass at zero, so its posterior is improper and cannot be "
            "sampled. Use fit_map for its modes, or a proper prior such as neg."
        )
    if not prior.is_proper:
        raise ValueError(
            "A flat prior on a feature need not give a proper posterior, so it is for fit_map only. "
            "To sample, give that feature a finite scale or pass it in covariates."
        )


def _warn_of_tails_past_the_bounds(prior: ScaleMixture) -> None:
    """A local tail that is heavy enough lifts an effect even from a weight on its bound."""
    tail = prior.law.tail
    shapes = [weights.shape for weights in prior.weights if weights.can_vanish(prior.exponent)]
    if not shapes or not np.isfinite(tail):
        return
    # The share by which the prior odds of an effect are too high.
    if tail / min(shapes) * np.exp(-(tail + min(shapes)) * LOG_REACH / prior.law.power) > 1e-3:
        warnings.warn(
            f"With a={tail:g} and a weight prior of shape {min(shapes):g}, much of the prior lies beyond the "
            "range of floating point, and the draws overstate the odds of an effect. Raise either to 0.1.",
            stacklevel=2,
        )


def _prior(prior: ScaleMixture, family: Family) -> Prior:
    laws = _by_weight(prior, [LAWS[weights.law] for weights in prior.weights]).astype(np.int64)
    return Prior(
        power=float(prior.law.power),
        exponent=float(prior.exponent),
        scales_with_sigma=prior.follows_noise and family.has_noise_scale,
        members=sparse_rows(prior.membership),
        sets=sparse_rows(prior.membership.T),
        weight_law=laws,
        is_held=np.zeros(len(laws), dtype=bool),
        **_numbers(prior),
    )


def _numbers(prior: ScaleMixture) -> dict[str, Any]:
    """The fields of the kernels' prior that a hyperparameter can change."""
    return {
        "peak": float(prior.law.peak),
        "tail": float(prior.law.tail),
        "log_base": np.log(prior.base),
        "floor": prior.floor,
        "weight_shape": _by_weight(prior, [weights.shape for weights in prior.weights]),
        "weight_rate": _by_weight(prior, [weights.rate for weights in prior.weights]),
        "ceiling_shape": float(prior.ceiling.df / 2),
        "ceiling_rate": float(prior.ceiling.df / 2 * prior.ceiling.variance),
    }


def _by_weight(prior: ScaleMixture, values: Sequence[float]) -> Floats:
    return np.repeat(
        np.array(values, dtype=float), np.array([len(w.groups) for w in prior.weights], dtype=int)
    )
