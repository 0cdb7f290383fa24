"""What the spike-and-slab moves read and write. To them the likelihood is Gaussian, perhaps with weights."""

import math
from typing import NamedTuple

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import inline_kernel, lean_kernel
from shrinkzoo.models.numerics.ising import Lattice, neighbour_sum
from shrinkzoo.models.numerics.packed import Matrix, add_column, column_dot, weighted_moments
from shrinkzoo.models.numerics.special import laplace_evidence
from shrinkzoo.samplers.kernels.random import accept, positive_normal
from shrinkzoo.samplers.kernels.tally import spend
from shrinkzoo.samplers.kernels.truth import Evidences, Truth, conclude, misfit, second_verdict


class Fit(NamedTuple):
    """The coefficients, with all that is kept current as they change."""

    coef: Floats
    residual: Floats
    weight: Floats
    """Each row's precision."""
    rows_alike: bool
    """Whether those are all the same."""
    residual_sum: float
    """For reading packed columns. Those of features are centred, so only the intercept changes it."""
    norms: Floats
    members: Ints
    """The included features, in no order, and in the last place their number."""
    slot: Ints
    """Where each included feature is in ``members``."""
    room: Floats
    """For one column."""
    meter: Floats


class Slab(NamedTuple):
    """The prior at the current hyperparameters."""

    graph: Lattice
    log_odds: Floats
    a: float
    b: float
    rate: float


class Site(NamedTuple):
    """One feature's coefficient, given all the others."""

    evidence: float
    """The log Bayes factor of the slab against the spike."""
    positive: float
    """The probability of a positive sign, under the slab."""
    z: float
    error: float


@inline_kernel
def likelihood_of(columns: Matrix, fit: Fit, j: int) -> tuple[float, float]:
    """The information and the pull: coefficient b has the likelihood exp(pull b - information b**2 / 2)."""
    if fit.rows_alike:
        information = fit.weight[0] * fit.norms[j]
        score = fit.weight[0] * column_dot(columns, j, fit.residual, fit.residual_sum)
    else:
        information, score = weighted_moments(columns, j, fit.weight, fit.residual, fit.room)
    spend(fit.meter, 1.0, len(fit.residual))
    return information, score + information * fit.coef[j]


@inline_kernel
def site_of(columns: Matrix, fit: Fit, j: int, rate: float) -> Site:
    information, pull = likelihood_of(columns, fit, j)
    error = 1.0 / math.sqrt(information)
    evidence, positive = laplace_evidence(pull * error, rate * error)
    return Site(evidence, positive, pull * error, error)


@inline_kernel
def slab_draw(rng: Generator, site: Site, rate: float) -> float:
    """From the two truncated normals that a Laplace prior gives."""
    sign = 1.0 if rng.random() < site.positive else -1.0
    return sign * site.error * positive_normal(rng, sign * site.z - rate * site.error)


@inline_kernel
def prior_log_odds(slab: Slab, coef: Floats, j: int) -> float:
    """Of feature j, given the others."""
    return slab.a + slab.log_odds[j] + (slab.b * neighbour_sum(slab.graph, coef, j) if slab.b else 0.0)


@inline_kernel
def set_coefficient(columns: Matrix, fit: Fit, j: int, value: float) -> None:
    old = fit.coef[j]
    if value == old:
        return
    add_column(columns, j, old - value, fit.residual)
    spend(fit.meter, 1.0, len(fit.residual))
    fit.coef[j] = value
    enrol(fit, j, old != 0.0)


@inline_kernel
def enrol(fit: Fit, j: int, was_in: bool) -> None:
    """Bring the list of members up to date with coefficient j."""
    members = fit.members
    if j >= len(fit.slot) or was_in == (fit.coef[j] != 0.0):
        return
    if not was_in:
        fit.slot[j] = members[-1]
        members[members[-1]] = j
        members[-1] += 1
    else:
        members[-1] -= 1
        last = members[members[-1]]
        members[fit.slot[j]] = last
        fit.slot[last] = fit.slot[j]


@inline_kernel
def any_member(rng: Generator, fit: Fit) -> int:
    return fit.members[int(rng.random() * fit.members[-1])]


@lean_kernel
def confirmed(
    rng: Generator,
    columns: Matrix,
    slab: Slab,
    fit: Fit,
    truth: Truth | None,
    log_odds: float,
    forth: Evidences,
) -> bool:
    """The second verdict on a move that has dropped and added features one by one, and declared each.

    It is undone step by step under the new form, which gives the evidence for the way back.
    """
    if truth is None:
        return True
    ratio = misfit(columns, truth)
    dropped = added = 0.0
    for k in range(truth.changed[-1] - 1, -1, -1):
        j = truth.changed[k]
        value = fit.coef[j]
        evidence = site_of(columns, fit, j, slab.rate).evidence
        dropped += evidence if value == 0.0 else 0.0
        added += evidence if value != 0.0 else 0.0
        set_coefficient(columns, fit, j, truth.old[k])
        truth.old[k] = value
    accepted = accept(rng, ratio + second_verdict(truth, log_odds, forth, (dropped, added)))
    for k in range(truth.changed[-1] if accepted else 0):
        set_coefficient(columns, fit, truth.changed[k], truth.old[k])
    conclude(truth, accepted)
    return accepted
