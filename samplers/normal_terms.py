"""Any prior's transition, beside normal terms and under any likelihood.

To the prior's own kernels the terms' effects are more unshrunk coefficients, so blocks draw them together
with the features that are in. Their variances move between sweeps. ``background`` is the quicker way, where
it applies.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.following import followed
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.terms.normal import RATIO_SHAPE
from shrinkzoo.samplers.background import BackgroundTransition
from shrinkzoo.samplers.forms import Values
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.transition import (
    WRAPPERS,
    Mapper,
    Transition,
    Turns,
    Work,
    need_finite,
    transition_for,
)

TURN_WORK = 4e5
"""Of one turn between the kernels and the variances, which is taken in Python."""
MOST_INNER_SWEEPS = 20
IN_SPAN = 1e-10
"""A term can stand in for a column if it leaves less than this share of its sum of squares."""


class NormalTermsTransition(Transition):
    """A chain's hyperparameters are the prior's, and then each term's ratio."""

    def __init__(self, description: Description, sweeps: int | None) -> None:
        design = description.design
        self.terms = design.normal_terms
        self.counts = [len(term.levels) for term in self.terms]
        ends = np.cumsum([len(design.columns), *self.counts]).tolist()
        self.places = [slice(*each) for each in pairwise(ends)]
        """Of each term's effects among the coefficients."""
        self.latent_variance = design.family.latent_variance
        columns = design.columns.extended(np.vstack([term.columns for term in self.terms]))
        changes: dict[str, Any] = {"columns": columns, "background": None, "varying": ()}
        extended = description.with_designs(**changes, learned_variance=np.ones(sum(self.counts)))
        self.inner = transition_for(extended)(extended, sweeps)

        self.description = description.outline
        self.model, self.responses, self.design = self.inner.model, self.inner.responses, self.inner.design
        self.given_sweeps = sweeps
        self.moves = self.inner.moves
        self.watched = slice(self.inner.watched.start, None)
        self.prior_mean = self.responses.prior_mean
        self.information = description.responses.setting.row_information()
        self.stand_ins = [self._stand_ins(place) for place in self.places]

    @staticmethod
    def wraps(description: Description) -> bool:
        return bool(description.design.normal_terms) and not BackgroundTransition.wraps(description)

    @cached_property
    def neighbours(self) -> Neighbours:
        return self.inner.neighbours

    @cached_property
    def pairs(self) -> Pairs:
        return self.inner.pairs

    def given(self, values: Values) -> Self:
        moved = self.copy()
        moved.inner = self.inner.given(values)
        return moved

    def at(self, offset: Floats, sigma: float | None = None) -> Self:
        moved = self.copy()
        moved.inner = self.inner.at(offset, sigma)
        return moved

    @classmethod
    def start(cls, description: Description, rng: Generator, richness: float = 0.0) -> Values:
        plain = description.with_designs(background=None, varying=())
        values = transition_for(plain).start(plain, rng, richness)
        for term in description.design.normal_terms:
            values[term.ratio_name] = np.exp(rng.normal(-1.0, 0.7))
            values[term.effect_name] = np.zeros((len(term.levels), *np.shape(values["beta"])[1:]))
        return values

    def state(self, values: Values) -> State:
        effects = [values[term.effect_name] * term.column_scale for term in self.terms]
        fixed = [values["covariate_effect"]] if "covariate_effect" in values else []
        coef, hyper = self.inner.state(values | {"covariate_effect": np.concatenate([*fixed, *effects])})
        ratios = np.array([values[term.ratio_name] for term in self.terms], dtype=float)
        with np.errstate(all="ignore"):
            need_finite(np.log(ratios))
        return State(coef, np.r_[hyper, ratios])

    def values(self, state: State) -> Values:
        values = self.inner.values(self._inner(state))
        first = self.design.columns.first_covariate
        axis = state.coef.ndim - 1
        fixed, *effects = np.split(
            values.pop("covariate_effect"), [at.start - first for at in self.places], axis
        )
        for k, term in enumerate(self.terms):
            values[term.effect_name] = effects[k] / term.column_scale
            values[term.ratio_name] = self._ratios(state)[..., k].copy()
        return values | ({"covariate_effect": fixed} if fixed.shape[axis] else {})

    def _inner(self, state: State) -> State:
        return State(state.coef, state.hyper[..., : -len(self.terms)])

    def _ratios(self, state: State) -> Floats:
        return state.hyper[..., -len(self.terms) :]

    def _inner_chain(self, chain: Chain) -> Chain:
        return replace(chain, state=self._inner(chain.state))

    def _at(self, ratios: Floats) -> Transition:
        return self.inner.with_learned_variance(np.repeat(ratios * self.latent_variance, self.counts))

    def advance(self, chain: Chain, plan: Plan, trace: State) -> None:
        inner_plan = Plan(plan.guide.sweeps, plan.rates, plan.guide.inner)
        inner_chain = self._inner_chain(chain)
        for draw in range(len(trace.coef)):
            for _ in range(plan.sweeps):
                self._at(self._ratios(chain.state)).run(inner_chain, inner_plan)
                for k in range(len(self.terms)):
                    self.trade(chain, k)
                    self.draw_ratio(chain, k)
                    self.rescale(chain, k)
            trace.coef[draw], trace.hyper[draw] = chain.state

    def _coefficients(self, chain: Chain) -> tuple[Floats, Floats]:
        """A view of them by column and response, and the root of the covariance that their priors are in."""
        coef = chain.state.coef.reshape(self.prior_mean.shape)
        if self.responses.noise_scale is None:
            return coef, np.diag(self.responses.reach)
        return coef, self.inner.noise_root(self._inner(chain.state))

    def _stand_ins(self, place: slice) -> list[tuple[int, Floats]]:
        """The unshrunk columns that are a weighted sum of a term's, each with its weights."""
        columns = self.design.columns
        fixed = np.arange(columns.p, self.places[0].start)
        weights = np.linalg.lstsq(columns[place].T, columns[fixed].T)[0].T
        left = np.sum((columns[fixed] - weights @ columns[place]) ** 2, axis=1)
        return [(j, weights[k]) for k, j in enumerate(fixed) if left[k] < IN_SPAN * columns.norms[j]]

    def trade(self, chain: Chain, k: int) -> None:
        """Move such a coefficient against the term's effects. The likelihood sees no change."""
        coef, root = self._coefficients(chain)
        design = self.inner.design
        sd = (
            design.conjugate_sd
            if self.responses.noise_scale
            else design.unshrunk_sd or design.family.unshrunk_sd
        )
        variance = self._ratios(chain.state)[k] * self.latent_variance
        effects = coef[self.places[k]]
        for j, weights in self.stand_ins[k]:
            precision = 1 / sd**2 + weights @ weights / variance
            step = (weights @ effects / variance - coef[j] / sd**2) / precision
            step += chain.rng.standard_normal(len(root)) @ root / math.sqrt(precision)
            coef[j] += step
            effects -= np.outer(weights, step)

    def _squares(self, effects: Floats, root: Floats) -> float:
        white = effects / root if len(root) == 1 else np.linalg.solve(root.T, effects.T)
        return float(np.sum(white**2)) / self.latent_variance

    def draw_ratio(self, chain: Chain, k: int) -> None:
        """Given the effects. The proposal is the conditional under a flat prior on its log."""
        coef, root = self._coefficients(chain)
        ratios = self._ratios(chain.state)
        effects = coef[self.places[k]]
        proposal = self._squares(effects, root) / chain.rng.chisquare(effects.size)
        if proposal > 0 and _accepts(chain.rng, _log_prior(proposal) - _log_prior(ratios[k])):
            ratios[k] = proposal

    def rescale(self, chain: Chain, k: int) -> None:
        """Move the ratio with the effects following, which is free of them where the data say little."""
        rng = chain.rng
        coef, root = self._coefficients(chain)
        state = self._inner(chain.state)
        ratios = self._ratios(chain.state)
        place = self.places[k]
        columns = self.design.columns
        noise = self.inner.noise_root(state) if self.design.likelihood.is_quadratic else root
        errors = np.outer((self.information * columns.norms[place]) ** -0.5, np.linalg.norm(noise, axis=0))
        change = rng.normal(0, math.exp(rng.uniform(-1, 1)) * coef[place].size ** -0.25)
        effects, gain = followed(coef[place], errors, change)
        proposal = ratios[k] * math.exp(2 * change)

        eta = (coef + self.prior_mean).T @ columns
        gain += self.inner.log_likelihood(eta + (effects - coef[place]).T @ columns[place], state)
        gain -= self.inner.log_likelihood(eta, state)
        gain += _log_prior(proposal) - self._squares(effects, root) / (2 * proposal) - effects.size * change
        gain -= _log_prior(ratios[k]) - self._squares(coef[place], root) / (2 * ratios[k])
        if _accepts(rng, gain):
            coef[place] = effects
            ratios[k] = proposal

    def work(self, chains: Sequence[Chain], guide: Any) -> Work:
        inner = self.inner.work(chains, guide.inner)
        return Work(guide.sweeps * inner.sweep + TURN_WORK * len(self.terms), guide.sweeps * inner.rounds)

    def guide(self, chains: Sequence[Chain]) -> Turns:
        inner = self._typical(chains).guide([self._inner_chain(chain) for chain in chains])
        sweeps = TURN_WORK / self.inner.work(chains, inner).sweep
        return Turns(inner, int(np.clip(sweeps, 1, MOST_INNER_SWEEPS)))

    def _typical(self, chains: Sequence[Chain]) -> Transition:
        return (
            self._at(np.mean([self._ratios(chain.state) for chain in chains], axis=0))
            if chains
            else self.inner
        )

    def warm_up(self, chains: Sequence[Chain], each: Mapper = map) -> None:
        """The prior's own, unless the terms leave too few rows for its greedy starts to judge by."""
        if 2 * sum(self.counts) > self.design.sample_size:
            return
        inner = [self._inner_chain(chain) for chain in chains]
        self._typical(chains).warm_up(inner, each)
        for chain, warm in zip(chains, inner, strict=True):
            for part, value in zip(self._inner(chain.state), warm.state, strict=True):
                part[:] = value


def _log_prior(ratio: float) -> float:
    """Of its log."""
    return math.log(ratio) - (RATIO_SHAPE + 1) * math.log1p(ratio)


def _accepts(rng: Generator, log_ratio: float) -> bool:
    return -rng.standard_exponential() < log_ratio


WRAPPERS.append(NormalTermsTransition)
