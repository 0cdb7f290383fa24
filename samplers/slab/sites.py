"""Moves on one feature at a time, with its coefficient integrated out.

Most features are hopeless, so a sweep does not look at them all. It draws a set of visits: every included
feature, and each excluded one with a probability v that follows its odds, as tuning has seen them (Griffin,
Łatuszyński and Steel 2021). The set is an auxiliary variable. Given it, a visited feature's odds are its
conditional odds over v, which keeps the posterior exact whatever v is. A sweep then costs what the model
holds, and does not grow with p.
"""

import math
from typing import Any, NamedTuple

from numpy.random import Generator

from shrinkzoo.models.numerics.addresses import prefetch
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import inline_kernel, lean_kernel
from shrinkzoo.models.numerics.packed import Matrix, prefetch_column
from shrinkzoo.samplers.kernels.graphs import Neighbours, Sparse, propose_partner
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.kernels.site import conditional_draw
from shrinkzoo.samplers.kernels.tally import ACCEPTED, TRIED, Tally, counted, spend
from shrinkzoo.samplers.kernels.truth import Truth, declare, verdict
from shrinkzoo.samplers.slab.state import (
    Fit,
    Slab,
    any_member,
    confirmed,
    likelihood_of,
    prior_log_odds,
    set_coefficient,
    site_of,
    slab_draw,
)

FIRM = -1.0
"""A feature whose log odds are lower, apart from its neighbours on a graph, comes and goes without swaps."""
SWAP_STEPS = 4
AHEAD = 3
"""A feature is fetched from memory so many visits before its own."""


class Visits(NamedTuple):
    """The features are sorted into tiers. Those of one tier are equally likely to be visited."""

    eagerness: Floats
    """By tier. An excluded feature is visited with probability 1 - exp(-exp(a) * this)."""
    tiers: Sparse
    tier_of: Any
    """By feature, in bytes."""


@lean_kernel
def choose_visits(
    rng: Generator, visits: Visits, intensity: float, coef: Floats, members: Ints, chosen: Ints
) -> int:
    """Fill the start of ``chosen``, in random order, and return how many they are."""
    start, features = visits.tiers
    hits = 0
    for tier in range(len(visits.eagerness)):
        gap = 1.0 / (intensity * visits.eagerness[tier])
        position = start[tier] + gap * rng.standard_exponential()
        while position < start[tier + 1]:  # Skip geometrically.
            chosen[hits] = features[int(position)]
            hits += 1
            position = math.floor(position) + 1.0 + gap * rng.standard_exponential()
    count = 0
    for k in range(hits):
        chosen[count] = chosen[k]
        count += coef[chosen[k]] == 0.0
    for j in members:
        chosen[count] = j
        count += 1
    for k in range(count - 1, 0, -1):
        other = int(rng.random() * (k + 1))
        chosen[k], chosen[other] = chosen[other], chosen[k]
    return count


@inline_kernel
def _flip(
    rng: Generator,
    columns: Matrix,
    slab: Slab,
    fit: Fit,
    truth: Truth | None,
    j: int,
    visited: float,
    chance: Floats,
) -> float:
    """Offer feature j the other state, which beats drawing one (Liu 1996). Returns its evidence."""
    site = site_of(columns, fit, j, slab.rate)
    old = fit.coef[j]
    log_odds = prior_log_odds(slab, fit.coef, j)
    against = visited * math.exp(-log_odds - site.evidence)
    sign = 1.0 if old == 0.0 else -1.0
    if truth is None:  # The same as below, without logarithms.
        switches = rng.random() * against < 1.0 if old == 0.0 else rng.random() < against
    else:
        log_odds -= math.log(visited)
        switches = accept(rng, verdict(truth, sign * (log_odds + site.evidence)))
    if switches or (truth is None and old != 0.0):
        is_in = switches == (old == 0.0)
        set_coefficient(columns, fit, j, slab_draw(rng, site, slab.rate) if is_in else 0.0)
        declare(truth, j, old)
        forth = (0.0, site.evidence) if is_in else (site.evidence, 0.0)
        switches &= confirmed(rng, columns, slab, fit, truth, sign * log_odds, forth)
    counted(fit.meter, switches)
    chance[j] += 1.0 / (1.0 + against) if truth is None else fit.coef[j] != 0.0
    return site.evidence


@inline_kernel
def _fetch(columns: Matrix, slab: Slab, fit: Fit, tally: Tally, j: int) -> None:
    """Among very many features, a visit would spend most of its time waiting for memory."""
    prefetch_column(columns, j)
    prefetch(fit.coef, j)
    prefetch(fit.norms, j)
    prefetch(fit.slot, j)
    prefetch(slab.log_odds, j)
    prefetch(tally.chance, j)


@lean_kernel
def visit_features(
    rng: Generator,
    columns: Matrix,
    slab: Slab,
    fit: Fit,
    truth: Truth | None,
    visits: Visits,
    tally: Tally,
    chosen: Ints,
) -> None:
    """``chosen`` is room for every feature."""
    intensity = math.exp(min(max(slab.a, -500.0), 500.0))
    count = choose_visits(rng, visits, intensity, fit.coef, fit.members[: fit.members[-1]], chosen)
    for k in range(count):
        _fetch(columns, slab, fit, tally, chosen[min(k + AHEAD, count - 1)])
        j = chosen[k]
        visited = -math.expm1(-intensity * visits.eagerness[visits.tier_of[j]])
        _flip(rng, columns, slab, fit, truth, j, visited, tally.chance)
    spend(fit.meter, 0.3 * count + 0.2 * len(visits.eagerness), 0.0)
    tally.chance[-1] += 1.0


@lean_kernel
def survey_features(
    rng: Generator, columns: Matrix, slab: Slab, fit: Fit, truth: Truth | None, tally: Tally
) -> None:
    """Visit every feature, and note how likely each would be with no neighbour on the graph included."""
    for j in range(len(slab.log_odds)):
        evidence = _flip(rng, columns, slab, fit, truth, j, 1.0, tally.chance)
        tally.promise[j] += 1.0 / (1.0 + math.exp(-slab.a - slab.log_odds[j] - evidence))
    tally.chance[-1] += 1.0
    tally.promise[-1] += math.exp(min(max(slab.a, -500.0), 0.0))


@lean_kernel
def swap_features(
    rng: Generator, columns: Matrix, slab: Slab, fit: Fit, truth: Truth | None, partners: Neighbours
) -> None:
    """Take out a firm effect, let its place walk among correlated features, and put it back.

    A move that must be weighed backwards under another form takes one step, from any effect.
    """
    coef = fit.coef
    steps, least = (SWAP_STEPS, FIRM - slab.a) if truth is None else (1, -math.inf)
    for _ in range(fit.members[-1] if len(partners.column) > 0 else 0):
        j = first = any_member(rng, fit)
        old = coef[j]
        site = site_of(columns, fit, j, slab.rate)
        if not slab.log_odds[j] + site.evidence >= least:
            continue
        set_coefficient(columns, fit, j, 0.0)
        dropped = site.evidence
        log_odds = 0.0
        moves = 0
        for _ in range(steps):
            k, _, log_odds = propose_partner(rng, partners, j)
            if coef[k] == 0.0:
                other = site_of(columns, fit, k, slab.rate)
                log_odds += prior_log_odds(slab, coef, k) - prior_log_odds(slab, coef, j)
                is_firm = slab.log_odds[k] + other.evidence >= least
                if is_firm and accept(rng, verdict(truth, log_odds + other.evidence - site.evidence)):
                    j = k
                    site = other
                    moves += 1
        set_coefficient(columns, fit, j, old if j == first else slab_draw(rng, site, slab.rate))
        if j != first:
            declare(truth, first, old)
            declare(truth, j, 0.0)
            moves *= confirmed(rng, columns, slab, fit, truth, log_odds, (dropped, site.evidence))
        fit.meter[TRIED] += steps
        fit.meter[ACCEPTED] += moves


@lean_kernel
def draw_unshrunk(rng: Generator, columns: Matrix, fit: Fit, variance: Floats) -> None:
    """The intercept and each covariate's effect in turn, under an exact form."""
    for j in range(len(fit.slot), len(fit.coef)):
        information, pull = likelihood_of(columns, fit, j)
        set_coefficient(columns, fit, j, conditional_draw(rng, variance[j], information, pull))
