"""A likelihood that kernels know only as a compiled function, and the moves on its own parameters.

Proposals take its slope at the current point, and a curvature for each row that tuning has measured. Neither
need be right: every move is accepted or refused by the function's own value.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.addresses import call_density
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import assign, dot, inline_kernel, kernel, lean_kernel
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.kernels.tally import spend, spend_rows

FURTHEST_SCALE = 1e6
"""The most by which the curvatures are scaled from those that were measured."""


class Graph(NamedTuple):
    """One chain's hold on a ``Density``."""

    in_eta: int = 0
    in_theta: int = 0
    table: int = 0
    """Those three are addresses."""
    theta: Floats = np.zeros(0)
    """The end of the chain's hyperparameters."""
    weight: Floats = np.zeros(0)
    """Each row's curvature, and in the last place a typical one."""
    room: Floats = np.zeros(0)
    """For a slope that is not wanted."""


class Metric(NamedTuple):
    """What tuning measured, at one point."""

    anchor: Floats = np.zeros(0)
    probe: Floats = np.zeros(0)
    """A step of about half a noise's width in each row, up or down."""
    weight: Floats = np.zeros(0)
    bend: float = 0.0
    """The curvature along the probe."""
    root: Floats = np.zeros((0, 0))
    """Theta's covariance is about root' root."""


class Compiled(NamedTuple):
    """All that a sweep needs of such a likelihood."""

    graph: Graph
    metric: Metric
    base: Floats
    """What the coefficients' prior means add to the rows."""


@inline_kernel
def evaluate(graph: Graph, eta: Floats, score: Floats) -> float:
    """The log density. ``score`` gets its slope in each row."""
    return call_density(graph.in_eta, graph.table, eta, graph.theta, score)


@inline_kernel
def spend_call(meter: Floats, rows: int) -> None:
    """What a graph costs is not known. A logarithm and an exponential for each row are typical."""
    spend_rows(meter, 3.0 * rows)
    spend(meter, 10.0, 0.0)


@lean_kernel
def _bend(graph: Graph, metric: Metric, eta: Floats) -> float:
    total = 0.0
    for sign in (-1.0, 1.0):
        for i in range(len(eta)):
            eta[i] = metric.anchor[i] + sign * metric.probe[i]
        evaluate(graph, eta, graph.room)
        total -= 0.5 * sign * dot(graph.room, metric.probe)
    return total


@kernel
def follow_scale(graph: Graph, metric: Metric, meter: Floats) -> None:
    """Scale the curvatures to the present noise. They do not look at the coefficients, so moves reverse."""
    spend_call(meter, 2 * len(metric.anchor))
    factor = _bend(graph, metric, np.empty(len(metric.anchor))) / metric.bend
    if not (metric.bend > 0.0 and 1.0 / FURTHEST_SCALE < factor < FURTHEST_SCALE):
        factor = 1.0
    for i in range(len(metric.weight)):
        graph.weight[i] = factor * metric.weight[i]


@kernel
def move_parameters(rng: Generator, graph: Graph, metric: Metric, eta: Floats, meter: Floats) -> None:
    """A Hamiltonian move on theta. Its kicks and drifts are those of ``mixture.block``."""
    size = len(graph.theta)
    if size == 0:
        return
    steps = 1 + int(3.0 * rng.random())
    angle = (0.8 + rng.random()) / (steps + 1) * (1.0 if rng.random() < 0.9 else rng.random() ** 3)
    theta = np.empty(size)
    slope = np.empty(size)
    momentum = np.empty(size)
    assign(theta, graph.theta)
    for k in range(size):
        momentum[k] = rng.standard_normal()
    ratio = 0.5 * dot(momentum, momentum)
    for step in range(steps + 2):
        value = call_density(graph.in_theta, graph.table, eta, theta, slope)
        spend_call(meter, len(eta))
        ratio += -value if step == 0 else value if step > steps else 0.0
        kick = math.tan(0.5 * angle) * (1.0 if step == 0 or step > steps else 2.0)
        for k in range(size):
            momentum[k] += kick * dot(metric.root[k], slope)
        for k in range(size if step <= steps else 0):
            for c in range(size):
                theta[c] += math.sin(angle) * momentum[k] * metric.root[k, c]
    if accept(rng, ratio - 0.5 * dot(momentum, momentum)):
        assign(graph.theta, theta)
