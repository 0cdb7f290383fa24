"""How a transition meets its likelihood: by formulas that the kernels have, or by a compiled graph."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from shrinkzoo.models.likelihoods.compiled import CompiledFamily
from shrinkzoo.models.likelihoods.density import Density, signs
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.posing import has_formulas
from shrinkzoo.samplers.kernels.chain import State
from shrinkzoo.samplers.kernels.graph import Compiled, Graph, Metric
from shrinkzoo.samplers.kernels.likelihood import (
    BINOMIAL,
    GAMMA,
    GAUSSIAN,
    GRAPH,
    MOST_LATENTS,
    NEGATIVE_BINOMIAL,
    POISSON,
    PROBIT,
    Response,
    expand,
)

Values = dict[str, Any]
"""Untransformed values in original units, by their name in ``Description.variables``."""

CODES = {
    "gaussian": GAUSSIAN,
    "binomial": BINOMIAL,
    "probit": PROBIT,
    "poisson": POISSON,
    "negative_binomial": NEGATIVE_BINOMIAL,
    "gamma": GAMMA,
}
REACH = 0.5
"""Curvature is measured over this share of the noise's width, and over no more than this in working units."""


LEAST_PRECISION = 0.1
"""Of theta, along a direction in which the density is flat or bends the wrong way."""


DOUBLINGS = 10
"""Of that reach, in the search for a row's peak."""


def response_of(design: Design, y: Floats, offset: Floats) -> Response:
    """The likelihood as the kernels take it."""
    if not design.likelihood.is_concave:
        return Response(GRAPH, np.zeros(0), np.zeros(0), offset)
    trials = design.observed.beside
    return Response(
        CODES[design.family.name], y, trials, offset, design.columns.empty_rows, bool((trials == 1).all())
    )


def has_exact_form(design: Design) -> bool:
    """Whether it is Gaussian, or is so given latent variables that are few enough to draw."""
    if not (design.likelihood.is_concave and design.family.has_latent_normal):
        return False
    return float(design.observed.beside.mean()) <= MOST_LATENTS


def needs_graph(description: Description) -> bool:
    """Only the continuous priors' kernels have formulas for a likelihood with no exact form."""
    is_mixture = description.prior.point_mass is None
    return not (has_exact_form(description.design) or (is_mixture and has_formulas(description)))


def starting_theta(description: Description) -> Values:
    parameters = description.design.likelihood.parameters
    return parameters.named(parameters.start) if needs_graph(description) else {}


class ByFormulas:
    """The kernels move any spread themselves, so there is no theta: no other parameter to keep."""

    size = 0
    """Of theta, with which a chain's hyperparameters end."""

    def __init__(self, design: Design) -> None:
        self.design = design

    def at(self, offset: Floats) -> "ByFormulas":
        return self

    def theta_in(self, hyper: Floats) -> Floats:
        return hyper[..., hyper.shape[-1] - self.size :]

    def unnamed(self, values: Values) -> Floats:
        return np.zeros(0)

    def named(self, hyper: Floats, others: Values) -> Values:
        return {}

    def settle(self, state: State) -> None:
        """Take theta to its best."""

    def metric(self, states: Sequence[State]) -> Any:
        """What proposals need to know of the likelihood, near those states."""
        return None

    def for_kernels(self, state: State, metric: Any) -> Compiled | None:
        return None

    def of_rows(self, response: Response, eta: Floats, sigma: float, hyper: Floats) -> tuple[float, Floats]:
        """The log likelihood of one response, and each row's curvature. ``eta`` has the offset."""
        design = self.design
        if design.family.is_quadratic:  # The same as below, without a compilation.
            total = -0.5 * float(np.sum((response.y - eta) ** 2)) / sigma**2
            weight = np.full(design.n, sigma**-2)
        else:
            score, weight = np.empty((2, design.n))
            total = expand(response, eta, sigma, score, weight)
        return total - design.sample_size * np.log(sigma), weight


class ByGraph(ByFormulas):
    """Theta is what else the density reads. Proposals are built on its curvature, which is measured here."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.density = design.density
        self.size = len(self.density.names.start)
        self.base = design.prior_mean @ design.columns

    def with_density(self, density: Density) -> Self:
        moved = copy(self)
        moved.density = density
        return moved

    def reading(self, inputs: Sequence[Any]) -> Self:
        return self.with_density(replace(self.density, inputs=inputs))

    def at(self, offset: Floats) -> Self:
        """For one of our families. A density from the user's graph reads its own."""
        return self.with_density(CompiledFamily.of(self.design.observed, offset).density)

    def unnamed(self, values: Values) -> Floats:
        return self.design.likelihood.parameters.unnamed(values) if self.size else np.zeros(0)

    def named(self, hyper: Floats, others: Values) -> Values:
        if not self.size:
            return {}
        own = self.design.likelihood.parameters.named(self.theta_in(hyper))
        return own | self.design.ordered(others | own)

    def where(self, state: State) -> tuple[Floats, Floats]:
        """The linear predictor and theta."""
        return self.base + state.coef @ self.design.columns, self.theta_in(state.hyper)

    def settle(self, state: State) -> None:
        self.theta_in(state.hyper)[:] = self.density.best_theta(*self.where(state))[0]

    def metric(self, states: Sequence[State]) -> Metric:
        points = [self.where(state) for state in states] or [(self.base, self.density.names.start)]
        eta, theta = (np.mean(part, axis=0) for part in zip(*points, strict=True))
        return self.metric_at(eta, self.density.best_theta(eta, theta)[0])

    def for_kernels(self, state: State, metric: Any) -> Compiled:
        program = self.density.program
        addresses = (program.in_eta.address, program.in_theta.address if self.size else 0, self.density.table)
        graph = Graph(*addresses, self.theta_in(state.hyper), metric.weight.copy(), np.empty(self.design.n))
        return Compiled(graph, metric, self.base)

    def of_rows(self, response: Response, eta: Floats, sigma: float, hyper: Floats) -> tuple[float, Floats]:
        theta = self.theta_in(hyper)
        return self.density.in_eta(eta, theta)[0], self.density.local_weights(eta, theta)

    def metric_at(self, eta: Floats, theta: Floats) -> Metric:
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

    def working_response(self, eta: Floats, theta: Floats) -> Floats:
        """Where each row's own likelihood peaks, found by bisection.

        A row without a peak, such as a count of zero, goes as far as any other. Rows that are linked take one
        step up the slope.
        """
        metric = self.metric_at(eta, theta)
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
