"""Any prior's transition, for several responses that each have a copy of it and share a noise covariance.

Given the other responses' residuals, one response is an ordinary regression with an offset and less noise.
Its unshrunk coefficients' prior, which scales with Sigma, is shifted and narrowed likewise.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.families.parameters import Parameters
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.description import Description
from shrinkzoo.samplers.forms import ByFormulas, Values
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State
from shrinkzoo.samplers.kernels.completion import filled
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.normal_terms import MOST_INNER_SWEEPS, TURN_WORK
from shrinkzoo.samplers.transition import (
    WRAPPERS,
    Mapper,
    Transition,
    Turns,
    Work,
    need_finite,
    transition_for,
)


def _parts(description: Description) -> list[Description]:
    """Each response at the sigma that its prior is in units of. A gap is at its level, until it is drawn."""
    responses = description.responses
    parts = []
    for design, variance in zip(responses.designs, np.diag(responses.noise.scale), strict=True):
        y = np.nan_to_num(design.observed.y - design.offset, nan=design.likelihood.level)
        alone = design.with_gaussian(y, spread=float(np.sqrt(variance)), parameters=Parameters())
        wide = design.relative_variances(design.conjugate_sd) * variance / design.likelihood.reach**2
        parts.append(description.part(replace(alone, learned_variance=wide)))
    return parts


def _joined(parts: Sequence[Values]) -> Values:
    """With the responses along the last axis, but for the indicators, whose last is the feature."""
    return {
        name: np.stack([each[name] for each in parts], -2 if name == "included" else -1) for name in parts[0]
    }


class SeparateTransition(Transition):
    """A chain's hyperparameters are each response's in turn, and then the root of Sigma."""

    def __init__(self, description: Description, sweeps: int | None) -> None:
        self.parts = [transition_for(each)(each, sweeps) for each in _parts(description)]
        first = self.parts[0]
        for part in self.parts:
            part.neighbours, part.pairs = first.neighbours, first.pairs
        self.description = description.outline
        self.model, self.responses, self.design = description.prior, description.responses, description.design
        self.form = ByFormulas(self.design)
        self.given_sweeps = sweeps
        self.moves = first.moves
        self.y, self.offset = self.responses.y, self.responses.offset
        self.prior_mean = self.responses.prior_mean

    @staticmethod
    def wraps(description: Description) -> bool:
        return description.is_separate and not description.design.normal_terms

    @cached_property
    def neighbours(self) -> Neighbours:
        return self.parts[0].neighbours

    @cached_property
    def pairs(self) -> Pairs:
        return self.parts[0].pairs

    def pose(self) -> None:
        """Each part has its own problem."""

    def given(self, values: Values) -> Self:
        moved = super().given(values)
        moved.parts = [part.given(values) for part in self.parts]
        return moved

    def with_learned_variance(self, variance: Floats) -> Self:
        moved = self.copy()
        moved.design = replace(self.design, learned_variance=variance)
        return moved

    @classmethod
    def start(cls, description: Description, rng: Generator, richness: float = 0.0) -> Values:
        responses = description.responses
        values = _joined([transition_for(each).start(each, rng, richness) for each in _parts(description)])
        variances = np.diag(responses.noise.scale) * responses.unit**2
        return values | {"Sigma": np.diag(variances * rng.uniform(0.5, 2, responses.q))}

    def state(self, values: Values) -> State:
        own = {name: value.T if name == "included" else np.asarray(value) for name, value in values.items()}
        own = {name: value for name, value in own.items() if name != "Sigma" and value.ndim}
        states = [part.state({k: v[..., c] for k, v in own.items()}) for c, part in enumerate(self.parts)]
        covariance = values["Sigma"] / np.outer(self.responses.unit, self.responses.unit)
        need_finite(covariance)
        root = np.linalg.cholesky(covariance).T
        coef = np.column_stack([each.coef for each in states])
        return State(coef.ravel(), np.concatenate([*(each.hyper for each in states), root.ravel()]))

    def values(self, state: State) -> Values:
        root = self.noise_root(state) * self.responses.unit
        each = [part.values(self._part(state, c)) for c, part in enumerate(self.parts)]
        return _joined(each) | {"Sigma": root.mT @ root}

    def _part(self, state: State, c: int) -> State:
        """Views of one response's."""
        q = self.responses.q
        size = (state.hyper.shape[-1] - q * q) // q
        return State(state.coef[..., c::q], state.hyper[..., c * size : (c + 1) * size])

    def noise_root(self, state: State) -> Floats:
        q = self.responses.q
        return state.hyper[..., -q * q :].reshape(*state.hyper.shape[:-1], q, q)

    def advance(self, chain: Chain, plan: Plan, trace: State) -> None:
        coef = chain.state.coef.reshape(self.prior_mean.shape)
        root = self.noise_root(chain.state)
        p = self.design.p
        variances = self.design.relative_variances(self.design.conjugate_sd)
        eta = (coef + self.prior_mean).T @ self.design.columns
        for draw in range(len(trace.coef)):
            for _ in range(plan.sweeps):
                target = self.y - self.offset
                target = filled(chain.rng, target, eta, root) if np.isnan(target).any() else target
                for c, guide in enumerate(plan.guide.inner):
                    self.move_response(
                        chain, c, target, eta, variances, Plan(plan.guide.sweeps, plan.rates, guide)
                    )
                root[:] = self.draw_noise(chain.rng, target - eta, coef[p:] / np.sqrt(variances)[:, None])
                chain.tally.chance[:] += np.r_[coef[:p].any(axis=1), 1]
            trace.coef[draw], trace.hyper[draw] = chain.state

    def move_response(
        self, chain: Chain, c: int, target: Floats, eta: Floats, variances: Floats, plan: Plan
    ) -> None:
        """``eta`` is kept current. The unshrunk coefficients' ``variances`` are in units of Sigma."""
        part = self.parts[c]
        columns = self.design.columns
        coef = chain.state.coef.reshape(self.prior_mean.shape)
        root = self.noise_root(chain.state)
        precision = np.linalg.inv(root.T @ root)[c]
        noise = 1 / precision[c]
        slopes = np.where(np.arange(len(root)) == c, 0.0, -noise * precision)
        shift = np.r_[np.zeros(columns.p), coef[columns.p :] @ slopes]
        offset = part.y[0] - target[c] + slopes @ (target - eta) + shift @ columns

        unit, reach = self.responses.unit[c], self.responses.reach[c]
        given = part.with_learned_variance(variances * noise / reach**2).at(
            offset * unit, np.sqrt(noise) * unit
        )
        state = self._part(chain.state, c)
        scratch = chain.tally._replace(chance=np.zeros(columns.p + 1))
        moving = Chain(chain.rng, given.state(part.values(State(state.coef - shift, state.hyper))), scratch)
        given.run(moving, plan)
        state.hyper[:] = part.state(given.values(moving.state)).hyper
        state.coef[:] = moving.state.coef + shift
        eta[c] = (state.coef + self.prior_mean[:, c]) @ columns

    def draw_noise(self, rng: Generator, residual: Floats, unshrunk: Floats) -> Floats:
        """The root of an inverse Wishart draw, by Bartlett's decomposition."""
        q = len(residual)
        scatter = self.responses.noise.scale + residual @ residual.T + unshrunk.T @ unshrunk
        df = q + 2 + residual.shape[1] + len(unshrunk)
        upper = np.triu(rng.standard_normal((q, q)), 1) + np.diag(
            np.sqrt(rng.chisquare(df - q + 1 + np.arange(q)))
        )
        return np.linalg.solve(upper, np.linalg.cholesky(scatter).T)

    def work(self, chains: Sequence[Chain], guide: Any) -> Work:
        inner = self.parts[0].work(chains, guide.inner[0])
        q = self.responses.q
        return Work(q * (guide.sweeps * inner.sweep + TURN_WORK), q * guide.sweeps * inner.rounds)

    def _part_chains(self, chains: Sequence[Chain], c: int) -> list[Chain]:
        """Copies."""
        return [
            Chain(each.rng, State(*map(np.array, self._part(each.state, c))), deepcopy(each.tally))
            for each in chains
        ]

    def guide(self, chains: Sequence[Chain]) -> Turns:
        inner = [part.guide(self._part_chains(chains, c)) for c, part in enumerate(self.parts)]
        sweeps = TURN_WORK / self.parts[0].work(chains, inner[0]).sweep
        return Turns(inner, int(np.clip(sweeps, 1, MOST_INNER_SWEEPS)))

    def warm_up(self, chains: Sequence[Chain], each: Mapper = map) -> None:
        """The prior's own, for each response alone."""
        for c, part in enumerate(self.parts):
            own = self._part_chains(chains, c)
            part.warm_up(own, each)
            for chain, warm in zip(chains, own, strict=True):
                for view, value in zip(self._part(chain.state, c), warm.state, strict=True):
                    view[:] = value


WRAPPERS.append(SeparateTransition)
