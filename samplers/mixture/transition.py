"""The Gibbs step for every continuous shrinkage prior. docs/sampling.md explains its moves."""

import warnings

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.description import Description
from shrinkzoo.models.families import Family
from shrinkzoo.models.priors.scale_mixture import CEILING, ScaleMixture
from shrinkzoo.samplers.common.graphs import sparse_rows
from shrinkzoo.samplers.common.starts import rich_fit
from shrinkzoo.samplers.mixture.scales import LAWS, LOG_REACH, weight_bounds
from shrinkzoo.samplers.mixture.state import Prior
from shrinkzoo.samplers.mixture.sweep import advance
from shrinkzoo.samplers.transition import TRANSITIONS, Transition, Values, need_finite


@TRANSITIONS.register(ScaleMixture)
class ScaleMixtureTransition(Transition[ScaleMixture]):
    reads_packed = False

    def __init__(self, description: Description[ScaleMixture], sweeps: int | None) -> None:
        _refuse_improper(description.prior)
        _warn_of_tails_past_the_bounds(description.prior)
        super().__init__(description, sweeps)
        self.prior = _prior(self.model, self.design.family)
        self.sweeps = sweeps or default_sweeps(*self.columns.shape)

    @staticmethod
    def start(description: Description[ScaleMixture], rng: Generator, richness: float = 0.0) -> Values:
        """Weights from their prior, and a rich fit or else a few random effects of a plausible size."""
        design = description.design
        prior = description.prior
        _refuse_improper(prior)
        size = np.full(len(design.columns), 1e-3 / np.sqrt(design.p))
        size[rng.choice(design.p, min(design.p, 5), replace=False)] = 0.3
        size[design.p :] = 0.3
        size *= design.y_spread / np.sqrt(design.norms / design.n)
        coef = size * rng.standard_normal(len(size)) + design.prior_mean
        spread = design.y_spread
        if richness:
            fitted, residual_spread = rich_fit([design], rng, richness)
            coef = np.where(fitted[:, 0] != 0, fitted[:, 0], 1e-3 * coef)
            spread = residual_spread[0] if design.family.has_noise_scale else spread
        values = design.named(coef, spread * np.exp(rng.normal(0, 0.5)))
        return values | {weights.name: weights.plausible(rng) for weights in prior.learned}

    def __call__(self, rng: Generator, values: Values) -> Values:
        design = self.design
        coef, spread = design.unnamed(values)
        coef -= design.prior_mean
        weight = np.concatenate([np.empty(0), *(np.ravel(values[w.name]) for w in self.model.weights)])
        spreads = np.array([spread])
        need_finite(coef, weight, spreads)
        weight = np.clip(weight, *weight_bounds(self.prior))
        ceiling = float(np.log(values.get(CEILING, self.model.ceiling.variance)))
        state = (coef, weight, spreads, ceiling)
        ceiling = advance(rng, self.problem, self.prior, self.neighbours, self.pairs, *state, self.sweeps)

        result = design.named(coef + design.prior_mean, spreads[0])
        if CEILING in values:
            result[CEILING] = np.exp(ceiling)
        for weights in self.model.weights:
            taken, weight = np.split(weight, [len(weights.groups)])
            result[weights.name] = taken.reshape(np.shape(values[weights.name]))
        return result


def default_sweeps(*shape: int) -> int:
    """Six sweeps a draw, falling to two as the cost of the block update grows."""
    small, large = sorted(shape)
    return int(np.clip(2e8 / (small**2 * large), 2, 6))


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
    each = [weights for weights in prior.weights for _ in range(len(weights.groups))]
    return Prior(
        peak=float(prior.law.peak),
        tail=float(prior.law.tail),
        power=float(prior.law.power),
        exponent=float(prior.exponent),
        scales_with_sigma=prior.follows_noise and family.has_noise_scale,
        log_base=np.log(prior.base),
        floor=prior.floor,
        members=sparse_rows(prior.membership),
        sets=sparse_rows(prior.membership.T),
        weight_law=np.array([LAWS[weights.law] for weights in each], dtype=np.int64),
        weight_shape=np.array([weights.shape for weights in each], dtype=float),
        weight_rate=np.array([weights.rate for weights in each], dtype=float),
        ceiling_shape=prior.ceiling.df / 2,
        ceiling_rate=prior.ceiling.df / 2 * prior.ceiling.variance,
    )
