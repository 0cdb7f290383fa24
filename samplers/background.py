"""Any prior's transition, under a background.

The prior's own kernels run on the whitened regression, with the background integrated out, and move its ratio
along with the rest. The background's coefficients are then drawn exactly. A binary response, or one with
gaps, is first completed to a Gaussian one, and that costs two products with the eigenvectors each time.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.columns.columns import Columns
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.record import RATIO, RAW, SHARES
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.pilot.hidden import know_noise
from shrinkzoo.models.regression.whitening import Rotated, reference
from shrinkzoo.models.terms.background import shares
from shrinkzoo.models.terms.normal import RATIO_SHAPE
from shrinkzoo.samplers.forms import Values, has_exact_form, response_of
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State
from shrinkzoo.samplers.kernels.completion import filled, fitted, stand_in, stretched
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.likelihood import Response
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.kernels.row_variances import RowVariances
from shrinkzoo.samplers.transition import (
    WRAPPERS,
    Mapper,
    Transition,
    Turns,
    Work,
    need_finite,
    transition_for,
)

MOST_INNER_SWEEPS = 6
"""For each completion. More would only refine a fit to latent draws that are about to be replaced."""
WORK_PER_PRODUCT = 3e-5
MOST_LEAST_WORK = 1e6
"""A background leaves a few strong effects, whose sweeps cost next to nothing, and which may have rival
explanations that tuning is too short to meet. So a default run gets about as much work as rotating the
columns took, up to that much for a draw."""
NOISELESS = 20.0
"""Many strong effects that hide each other look like a background with at least this ratio."""


class Problem(NamedTuple):
    target: Floats
    """(responses, rows): a Gaussian response less its offset, rotated if it has no gaps."""
    binary: Response


def _whitened(description: Description) -> tuple[Rotated, float, Description]:
    rotated, ratio, whitened = reference(description.responses)
    noisy, noiseless = (rotated.log_density(math.log(each)) for each in (min(ratio, NOISELESS), NOISELESS))
    know_noise(whitened.first, noisy - noiseless)
    return rotated, ratio, Description(whitened, description.prior, description.prefix)


class BackgroundTransition(Transition):
    """A chain's hyperparameters are the prior's, then the ratio, the two shares, and the coefficients."""

    def __init__(self, description: Description, sweeps: int | None) -> None:
        self.rotated, ratio, whitened = _whitened(description)
        self.background = self.rotated.background
        self.unit = np.sqrt(self.rotated.variances(ratio))
        """What each rotated row was divided by."""
        self.is_complete = description.design.likelihood.is_quadratic and not description.responses.gaps.any()
        super().__init__(description, sweeps)
        self.inner = transition_for(whitened)(whitened, sweeps)
        _ = self.inner.plan, self.inner.pairs  # Found once, and shared by every copy.
        self.moves = self.inner.moves
        n = self.design.n
        self.least_work = min(WORK_PER_PRODUCT * n**2 * (self.design.p + n), MOST_LEAST_WORK)
        q = self.responses.q
        self.raw_size = q * len(self.background.values)
        self.own_size = 1 + len(SHARES) * q + self.raw_size
        self.watched = slice(self.inner.watched.start, -self.raw_size)
        self.prior_mean = self.responses.prior_mean
        # The information about the log ratio, were the noise known, sets the length of a step.
        information = q * np.sum((ratio * self.rotated.values / self.unit**2) ** 2) / 2
        self.step = 1.5 / math.sqrt(1 + information)

    @cached_property
    def neighbours(self) -> Neighbours:
        return self.inner.neighbours

    @cached_property
    def pairs(self) -> Pairs:
        return self.inner.pairs

    @staticmethod
    def wraps(description: Description) -> bool:
        design = description.design
        return design.can_whiten and has_exact_form(design) and not description.is_separate

    def given(self, values: Values) -> Self:
        moved = super().given(values)
        moved.inner = self.inner.given(values)
        return moved

    def pose(self) -> Problem:
        target = self.y - self.offset
        binary = response_of(self.design, self.y[0], self.offset[0])
        return Problem(self.background.rotate(target) if self.is_complete else target, binary)

    @classmethod
    def start(cls, description: Description, rng: Generator, richness: float = 0.0) -> Values:
        rotated, ratio, whitened = _whitened(description)
        values = transition_for(whitened).start(whitened, rng, richness)
        raw = np.zeros((len(rotated.background.values), *np.shape(values["beta"])[1:]))
        return values | {RATIO: ratio * np.exp(rng.normal(0, 0.7)), RAW: raw}

    def state(self, values: Values) -> State:
        coef, hyper = self.inner.state(values)
        raw = np.reshape(values[RAW], (-1, self.responses.q)) / self.responses.unit
        with np.errstate(all="ignore"):
            need_finite(raw, np.log(values[RATIO]))
        unknown = np.zeros(len(SHARES) * self.responses.q)
        return State(coef, np.r_[hyper, values[RATIO], unknown, raw.T.ravel()])

    def values(self, state: State) -> Values:
        ratio, found, raw = self._own(state)
        values = {RAW: raw.swapaxes(-1, -2) * self.responses.unit}
        values |= {name: found[..., k, :].copy() for k, name in enumerate(SHARES)}
        if self.responses.names is None:
            values = {name: value[..., 0] for name, value in values.items()}
        return self.inner.values(self._inner(state)) | {RATIO: ratio[..., 0].copy()} | values

    def _inner(self, state: State) -> State:
        return State(state.coef, state.hyper[..., : -self.own_size])

    def _own(self, state: State) -> tuple[Floats, Floats, Floats]:
        """Views: the ratio, (1,); the shares, (2, responses); the coefficients, (responses, components)."""
        own = state.hyper[..., -self.own_size :]
        leading = own.shape[:-1]
        q = self.responses.q
        found = own[..., 1 : -self.raw_size].reshape(*leading, -1, q)
        return own[..., :1], found, own[..., -self.raw_size :].reshape(*leading, q, -1)

    def _inner_chain(self, chain: Chain) -> Chain:
        return replace(chain, state=self._inner(chain.state))

    def advance(self, chain: Chain, plan: Plan, trace: State) -> None:
        guide, sweeps = plan.guide
        if self.is_complete:
            self._move(chain, self.rotated, self.problem.target, plan._replace(guide=guide), trace)
        else:
            inner = Plan(sweeps, plan.rates, guide)
            for draw in range(len(trace.coef)):
                step = State(trace.coef[draw : draw + 1], trace.hyper[draw : draw + 1])
                for _ in range(plan.sweeps):
                    self._move(chain, *self._complete(chain), inner, step)
        self._add_shares(trace)
        chain.state.hyper[:] = trace.hyper[-1]

    def _move(self, chain: Chain, rotated: Rotated, target: Floats, plan: Plan, trace: State) -> None:
        """Fill all of the trace but the shares, under a rotated Gaussian response."""
        draws = len(trace.coef)
        ratio = np.full(draws + 1, self._own(chain.state)[0][0])
        square = self.unit**2
        weight = square / rotated.variances(ratio[-1])
        rows = RowVariances(
            rotated.floor / square, rotated.values / square, weight, ratio, RATIO_SHAPE, self.step
        )
        inner = State(trace.coef, np.empty((draws, trace.hyper.shape[1] - self.own_size)))
        self.inner.with_rows(target / self.unit, rows).advance(self._inner_chain(chain), plan, inner)

        residual = target - self._fit(self.inner.design.columns, trace.coef) * self.unit
        mean, variance = rotated.conditional(ratio[:-1, None, None], residual)
        noise = self.inner.noise_root(inner).mT @ chain.rng.standard_normal(mean.shape)
        self._inner(trace).hyper[:] = inner.hyper
        kept_ratio, _, raw = self._own(trace)
        kept_ratio[:, 0] = ratio[:-1]
        raw[:] = mean + np.sqrt(variance) * noise
        chain.state.hyper[:] = trace.hyper[-1]

    def _complete(self, chain: Chain) -> tuple[Rotated, Floats]:
        """A rotated Gaussian response, drawn given the chain's state."""
        ratio, _, raw = self._own(chain.state)
        fit = self._fit(self.design.columns, chain.state.coef[None])[0]
        background = self.background.on_rows(raw)
        if self.design.likelihood.is_quadratic:
            root = self.inner.noise_root(self._inner(chain.state))
            target = filled(chain.rng, self.problem.target, fit + background, root)
            return self.rotated, self.background.rotate(target)
        binary = self.problem.binary
        known = binary.offset + fit[0]
        factor = stretched(chain.rng, binary, known, background[0], ratio[0], RATIO_SHAPE)
        ratio *= factor**2
        target, variance = stand_in(chain.rng, binary, known + factor * background[0])
        return replace(self.rotated, floor=variance), self.background.rotate((target - binary.offset)[None])

    def _fit(self, columns: Columns, coef: Floats) -> Floats:
        """(draws, responses, rows): what all the coefficients explain."""
        whole = coef.reshape(len(coef), *self.prior_mean.shape)
        p = self.design.p
        return fitted(columns.for_kernels, whole, p) + (whole[:, p:] + self.prior_mean[p:]).mT @ columns[p:]

    def _add_shares(self, trace: State) -> None:
        _, found, raw = self._own(trace)
        coef = trace.coef.reshape(len(trace.coef), *self.prior_mean.shape)
        sparse = self.background.row_variance(fitted(self.columns, coef, self.design.p))
        noise = np.sum(self.inner.noise_root(self._inner(trace)) ** 2, axis=-2)
        noise *= self.design.family.latent_variance
        found[:] = np.stack(list(shares(self.background.variance(raw), sparse, noise).values()), axis=1)

    @property
    def completion_work(self) -> float:
        return 0.0 if self.is_complete else 3e5 + 0.8 * self.background.basis.size

    def work(self, chains: Sequence[Chain], guide: Any) -> Work:
        inner = self.inner.work(chains, guide.inner)
        return Work(guide.sweeps * inner.sweep + self.completion_work, guide.sweeps * inner.rounds)

    def guide(self, chains: Sequence[Chain]) -> Turns:
        inner = self.inner.guide([self._inner_chain(chain) for chain in chains])
        sweeps = self.completion_work / (2 * self.inner.work(chains, inner).sweep)
        return Turns(inner, int(np.clip(sweeps, 1, MOST_INNER_SWEEPS)))

    def warm_up(self, chains: Sequence[Chain], each: Mapper = map) -> None:
        """The prior's own, at the reference ratio."""
        inner = [self._inner_chain(chain) for chain in chains]
        self.inner.warm_up(inner, each)
        for chain, warm in zip(chains, inner, strict=True):
            for part, value in zip(self._inner(chain.state), warm.state, strict=True):
                part[:] = value


WRAPPERS.append(BackgroundTransition)
