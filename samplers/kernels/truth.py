"""The correction that keeps the point-mass samplers exact where the likelihood is not Gaussian.

Their moves see only a Gaussian form: the one with the likelihood's slope at the current point, and a
curvature for each row that tuning has measured. Where that form is exact, ``truth`` is None and a move is
accepted outright. Otherwise the form gives only a first verdict, which refuses nearly all births without a
call to the likelihood (Christen and Fox 2005). A move that passes is then weighed again, backwards, under the
form at the point that it has reached.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, dot, inline_kernel, kernel, lean_kernel, weighted_dot
from shrinkzoo.models.numerics.packed import Matrix, add_column
from shrinkzoo.samplers.kernels.graph import (
    Compiled,
    Graph,
    Metric,
    evaluate,
    follow_scale,
    move_parameters,
    spend_call,
)

LEAST_VERDICT = -6.0
"""The first verdict passes at least exp(this) of all offers. The Gaussian may misjudge a large effect by any
amount, and the second would have to make up for it."""
ROUNDING = 1e-9

Evidences = tuple[float, float]
"""Under one form, the log Bayes factors of the coefficients that a move drops, and of those that it draws."""


class Truth(NamedTuple):
    """The likelihood at the current point, and room for a proposal."""

    graph: Graph
    unit: float
    """What a coefficient or a residual of 1 is in the linear predictor."""
    coef: Floats
    residual: Floats
    """The form's: each row's slope over its curvature. Both are the sampler's own arrays."""
    eta: Floats
    slope: Floats
    value: Floats
    """The log likelihood, and that of the proposal."""
    trial: Floats
    lost: Floats
    gained: Floats
    """The proposal's linear predictor, and what the changed coefficients added to it before and add now."""
    changed: Ints
    """Those coefficients, and in the last place their number."""
    old: Floats
    meter: Floats


@kernel
def truth_of(
    compiled: Compiled | None, columns: Matrix, unit: float, coef: Floats, residual: Floats, meter: Floats
) -> Any:
    """``renew`` must come next."""
    if compiled is None:
        return None
    eta = compiled.base.copy()
    for j in range(len(coef)):
        if coef[j] != 0.0:
            add_column(columns, j, unit * coef[j], eta)
    n = len(eta)
    changed = np.zeros(len(coef) + 1, dtype=np.int64)
    slope, trial, lost, gained = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    value, old = np.empty(2), np.empty(len(coef))
    return Truth(
        compiled.graph, unit, coef, residual, eta, slope, value, trial, lost, gained, changed, old, meter
    )


@lean_kernel
def _set_residual(truth: Truth, slope: Floats) -> None:
    for i in range(len(slope)):
        truth.residual[i] = slope[i] / (truth.unit * truth.graph.weight[i])


@kernel
def renew(rng: Generator, metric: Metric, truth: Truth) -> None:
    """Move the likelihood's own parameters, and bring the form up to date."""
    move_parameters(rng, truth.graph, metric, truth.eta, truth.meter)
    follow_scale(truth.graph, metric, truth.meter)
    truth.value[0] = evaluate(truth.graph, truth.eta, truth.slope)
    _set_residual(truth, truth.slope)
    spend_call(truth.meter, len(truth.eta))


@inline_kernel
def verdict(truth: Truth | None, log_ratio: float) -> float:
    """The log chance that a move passes, given its ratio under the form."""
    if truth is None:
        return log_ratio
    return log_ratio if math.isnan(log_ratio) else min(max(log_ratio, LEAST_VERDICT), 0.0)


@inline_kernel
def declare(truth: Truth | None, j: int, old: float) -> None:
    """That the move under way changes coefficient j."""
    if truth is not None:
        truth.changed[truth.changed[-1]] = j
        truth.old[truth.changed[-1]] = old
        truth.changed[-1] += 1


@lean_kernel
def true_gain(columns: Matrix, truth: Truth) -> float:
    """In the log likelihood, from the changes that were declared."""
    eta, lost, gained = truth.eta, truth.lost, truth.gained
    for i in range(len(eta)):
        lost[i] = gained[i] = 0.0
    for k in range(truth.changed[-1]):
        j = truth.changed[k]
        if truth.old[k] != 0.0:
            add_column(columns, j, truth.unit * truth.old[k], lost)
        if truth.coef[j] != 0.0:
            add_column(columns, j, truth.unit * truth.coef[j], gained)
    for i in range(len(eta)):
        # A row that its last coefficient leaves comes back to exactly zero: a likelihood may jump there.
        rest = eta[i] - lost[i]
        truth.trial[i] = (rest if abs(rest) > ROUNDING * abs(lost[i]) else 0.0) + gained[i]
    truth.value[1] = evaluate(truth.graph, truth.trial, truth.graph.room)
    spend_call(truth.meter, len(eta))
    return truth.value[1] - truth.value[0]


@lean_kernel
def misfit(columns: Matrix, truth: Truth) -> float:
    """That gain, less the old form's for the new coefficients, plus the new form's for the old ones.

    Each form's gain is over the point without any of them. The residual becomes that of the new form.
    """
    total = true_gain(columns, truth)
    weight, slope = truth.graph.weight, truth.graph.room
    total += dot(truth.lost, slope) - dot(truth.gained, truth.slope)
    total += 0.5 * weighted_dot(weight, truth.gained, truth.gained)
    total -= 0.5 * weighted_dot(weight, truth.lost, truth.lost)
    _set_residual(truth, slope)
    return total


@inline_kernel
def second_verdict(truth: Truth, log_odds: float, forth: Evidences, back: Evidences) -> float:
    """With the ``misfit``, the log ratio of a move that passed under one form and returns under another."""
    passed = verdict(truth, log_odds + forth[1] - forth[0])
    returns = verdict(truth, back[0] - back[1] - log_odds)
    return log_odds + forth[1] - back[0] + returns - passed


@lean_kernel
def conclude(truth: Truth, accepted: bool) -> None:
    """Take the form to the point where the chain stays. The caller sees to the coefficients."""
    if accepted:
        assign(truth.eta, truth.trial)
        assign(truth.slope, truth.graph.room)
        truth.value[0] = truth.value[1]
    _set_residual(truth, truth.slope)
    truth.changed[-1] = 0
