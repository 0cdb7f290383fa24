"""What the transitions share when the likelihood is a compiled graph: its parameters and its curvature."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.likelihoods.compiled import CompiledFamily
from shrinkzoo.models.likelihoods.density import Density, signs
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.regression.description import Description, P
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State
from shrinkzoo.samplers.kernels.graph import Graph, Metric
from shrinkzoo.samplers.starts.scouting import JUDGED_SWEEPS, Mode, ScoutingTransition, Start
from shrinkzoo.samplers.transition import Mapper, Transition, Values, need_finite

REACH = 0.5
"""Curvature is measured over this share of the noise's width, and over no more than this in working units."""
LEAST_PRECISION = 0.1
"""Of theta, along a direction in which the density is flat or bends the wrong way."""
LEEWAY = 5.0
"""A start may lower the log likelihood by this much."""
DOUBLINGS = 10
"""Of that reach, in the search for a row's peak."""


class Guided(NamedTuple):
    own: Any
    """What the prior's closed-form transition would have."""
    metric: Metric


class Corrected(Transition[P]):
    """It comes first among the bases of a subclass, before that prior's closed-form transition.

    A chain's hyperparameters end with theta.
    """

    def __init__(self, description: Description[P], sweeps: int | None) -> None:
        super().__init__(description, sweeps)
        self.density: Density = self.design.density
        self.n_theta = len(self.density.names.start)
        self.base = self.design.prior_mean @ self.design.columns

    @property
    def call_work(self) -> float:
        """Of one call to the density. What a graph costs is not known, and a log for each row is typical."""
        return 400 + 20.0 * self.design.n

    def hold(self, names: Collection[str]) -> None:
        """Leave those hyperparameters as each state has them."""
        raise NotImplementedError

    def advance_on(self, graph: Graph, metric: Metric, chain: Chain, plan: Plan, trace: State) -> None:
        raise NotImplementedError

    def with_density(self, density: Density) -> Self:
        moved = self.copy()
        moved.density = density
        return moved

    def given(self, values: Values) -> Self:
        moved = super().given(values)
        moved.density = moved.design.density
        return moved

    def log_likelihood(self, eta: Floats, state: State) -> float:
        return self.density.in_eta(eta[0], self._theta(state))[0]

    def at(self, offset: Floats, sigma: float | None = None) -> Self:
        return self.with_density(
            CompiledFamily.of(self.design.observed, offset / self.design.likelihood.unit).density
        )

    @classmethod
    def start(cls, description: Description[P], rng: Generator, richness: float = 0.0) -> Values:  # type: ignore[override]
        parameters = description.design.likelihood.parameters
        return super().start(description, rng, richness) | parameters.named(parameters.start)

    def start_beside(self, rng: Generator, values: Values, richness: float) -> Values:
        """From a Gaussian working response, drawn back until the likelihood agrees."""
        eta, theta = self._where(self.state(values))
        before = self.density.in_eta(eta, theta)[0]
        start = self._start_on(self._working_response(eta, theta), rng, richness)
        for share in 1, 0.5, 0.25, 0.1, 0:
            moved = [key for key in ("beta", "intercept", "covariate_effect") if key in start]
            found = start | {key: share * start[key] + (1 - share) * values[key] for key in moved}
            if self.density.in_eta(*self._where(self.state(found)))[0] >= before - LEEWAY:
                break
        return found

    def _start_on(self, y: Floats, rng: Generator, richness: float) -> Values:
        working = self.description.with_design(self.design.with_gaussian(y))
        return super().start(working, rng, richness)

    def _working_response(self, eta: Floats, theta: Floats) -> Floats:
        """Where each row's own likelihood peaks, found by bisection.

        A row without a peak, such as a count of zero, goes as far as any other. Rows that are linked take one
        step up the slope.
        """
        metric = self._metric(eta, theta)
        step = self.density.in_eta(eta, theta)[1] / metric.weight[-1]
        if self.density.linked(eta, theta, np.abs(metric.probe)).any():
            return eta + step

        def is_past(distance: Floats) -> Bools:
            return self.density.in_eta(eta + np.sign(step) * distance, theta)[1] * step < 0

        near, far = np.zeros(len(eta)), np.abs(metric.probe)
        for _ in range(DOUBLINGS):
            far = np.where(is_past(far), far, 2 * far)
        has_peak = is_past(far)
        for _ in range(2 * DOUBLINGS):
            middle = (near + far) / 2
            near, far = np.where(is_past(middle), (near, middle), (middle, far))
        peak = np.where(has_peak, np.sign(step) * far, step)
        furthest = np.where(step < 0, peak[has_peak].min(initial=0), peak[has_peak].max(initial=0))
        return eta + np.where(has_peak | (np.abs(peak) > np.abs(furthest)), peak, furthest)

    def state(self, values: Values) -> State:
        coef, hyper = super().state(values)
        theta = self.design.likelihood.parameters.unnamed(values) if self.n_theta else np.zeros(0)
        need_finite(theta)
        return State(coef, np.r_[hyper, theta])

    def values(self, state: State) -> Values:
        hyper, theta = np.split(state.hyper, [state.hyper.shape[-1] - self.n_theta], axis=-1)
        values = super().values(State(state.coef, hyper))
        if self.n_theta:
            values |= self.design.likelihood.parameters.named(theta)
            values |= self.design.ordered(values)
        return values

    def advance(self, chain: Chain, plan: Plan, trace: State) -> None:
        own, metric = plan.guide
        program = self.density.program
        addresses = (program.in_eta.address, program.in_theta.address if self.n_theta else 0)
        theta = self._theta(chain.state)
        graph = Graph(*addresses, self.density.table, theta, metric.weight.copy(), np.empty(self.design.n))
        self.advance_on(graph, metric, chain, plan._replace(guide=own), trace)

    def guide(self, chains: Sequence[Chain], size: float) -> Any:
        points = [self._where(chain.state) for chain in chains] or [(self.base, self.density.names.start)]
        eta, theta = (np.mean(part, axis=0) for part in zip(*points, strict=True))
        return Guided(super().guide(chains, size), self._metric(eta, self.density.best_theta(eta, theta)[0]))

    def warm_up(self, chains: Sequence[Chain], each: Mapper = map) -> None:
        for chain in chains:
            self._fit_theta(chain.state)

    def _fit_theta(self, state: State) -> None:
        self._theta(state)[:] = self.density.best_theta(*self._where(state))[0]

    def _theta(self, state: State) -> Floats:
        return state.hyper[len(state.hyper) - self.n_theta :]

    def _where(self, state: State) -> tuple[Floats, Floats]:
        return self.base + state.coef @ self.design.columns, self._theta(state)

    def _metric(self, eta: Floats, theta: Floats) -> Metric:
        density = self.density
        weight = density.local_weights(eta, theta)
        step = REACH / np.sqrt(np.maximum(weight, max(weight.mean(), 1.0)))
        weight = density.weights(eta, theta, step)
        probe = step * signs(len(eta))
        bend = probe @ (density.in_eta(eta - probe, theta)[1] - density.in_eta(eta + probe, theta)[1]) / 2
        precision, directions = np.linalg.eigh(density.hessian(eta, theta, np.zeros((0, len(eta)))))
        root = np.ascontiguousarray((directions / np.sqrt(np.maximum(precision, LEAST_PRECISION))).T)
        some = (
            self.design.columns[np.linspace(0, self.design.p - 1, 50 * bool(self.design.p)).astype(int)] ** 2
        )
        typical = np.sum(some @ weight) / some.sum() if some.size else weight.mean()
        return Metric(eta, probe, np.r_[weight, typical], float(bend), root)


class CorrectedScouting(Corrected[P], ScoutingTransition[P]):  # type: ignore[misc]
    """For a point-mass prior. Its scouts search a Gaussian working response, with all the closed-form moves.

    The likelihood itself then judges the modes that they reach, unless its other variables are the user's.
    Those cannot move during the search, so there the working response judges too.
    """

    def warm_up(self, chains: Sequence[Chain], each: Mapper = map) -> None:
        ScoutingTransition.warm_up(self, chains, each)

    def scouts(self, sizes: Sequence[int]) -> list[Start]:
        theta = self.density.best_theta(self.base, self.density.names.start)[0]
        stand_in = self.stand_in(self._working_response(self.base, theta))
        parameters = self.design.likelihood.parameters

        def settled(start: Start, rng: Generator) -> Values:
            return stand_in.explore(rng, start(rng)).values | parameters.named(theta)

        return [partial(settled, start) for start in stand_in.scouts(sizes)]

    def explore(self, rng: Generator, values: Values, sweeps: int = JUDGED_SWEEPS) -> Mode:
        """With the curvature measured where it sets out."""
        state = self.state(values)
        self._fit_theta(state)
        local = self.with_density(self.density)
        local.plan = self.plan._replace(guide=Guided(self.plan.guide.own, self._metric(*self._where(state))))
        return ScoutingTransition.explore(local, rng, self.values(state), sweeps)

    def fit_of_rows(self, eta: Floats, sigma: float, hyper: Floats) -> tuple[float, Floats]:
        theta = hyper[len(hyper) - self.n_theta :]
        return self.density.in_eta(eta, theta)[0], self.density.local_weights(eta, theta)

    def _start_on(self, y: Floats, rng: Generator, richness: float) -> Values:
        return self.stand_in(y).scouted(rng, richness)
