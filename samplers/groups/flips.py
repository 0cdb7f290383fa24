"""Moves on one or two groups or features, with their own coefficients integrated out and the rest held.

Whatever is out is offered variances from their prior, and each move is an ``exchange``. Most of what is out
is hopeless, so it is offered them only with a probability v, by which its odds are then divided. A sweep
therefore reads little of X. ``chance`` gathers each feature's conditional probability of inclusion.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, inline_kernel, kernel
from shrinkzoo.models.numerics.packed import Matrix
from shrinkzoo.samplers.groups.state import (
    PI0,
    PI1,
    Prior,
    log_odds_of_first,
    offer_group,
    slab_draw,
    variance_draw,
)
from shrinkzoo.samplers.groups.switches import (
    Switches,
    feature_odds,
    release,
    settle,
    settle_pair,
    settle_swap,
    swap_odds,
    turn,
)
from shrinkzoo.samplers.kernels.exchange import Form, exchange, flip, nonzero, two
from shrinkzoo.samplers.kernels.graphs import Neighbours, propose_partner, row_of
from shrinkzoo.samplers.kernels.pairs import Pairs, attempts, other_pattern, pick_pair
from shrinkzoo.samplers.kernels.tally import spend, spend_rows
from shrinkzoo.samplers.kernels.truth import Truth


@inline_kernel
def _count_in(variance: Floats, among: Ints) -> int:
    count = 0
    for j in among:
        count += variance[j] > 0.0
    return count


@kernel
def flip_groups(
    rng: Generator,
    columns: Matrix,
    form: Form,
    truth: Truth | None,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    visited: Floats,
    chance: Floats,
) -> None:
    """Equation 14 for each group in turn, on the members that no other group covers."""
    prior_odds = math.log((1.0 - hyper[PI0]) / hyper[PI0])
    room = np.empty(form.p, dtype=np.int64)
    spend_rows(form.meter, len(visited))
    for g in range(len(visited)):
        is_visited = rng.random() < visited[g]
        if not (is_visited or switches.on[g]):
            continue
        own = release(prior, switches, g, room)
        spend_rows(form.meter, len(own))
        was_in = _count_in(form.variance, own) > 0
        if not (is_visited or was_in):
            turn(prior, switches, g, 1)
            continue
        if was_in or offer_group(rng, prior, hyper, g, own, form.offered) > 0:
            log_odds = prior_odds - math.log(visited[g])
            if len(own) == 1:
                offered, form.offered[own[0]] = form.offered[own[0]], 0.0
                is_in = flip(rng, columns, form, truth, own[0], offered, log_odds)
            else:
                _, moved = exchange(rng, columns, form, truth, own, -log_odds if was_in else log_odds)
                is_in = 1.0 - moved if was_in else moved
            for j in own[: 0 if prior.sparse else len(own)]:
                chance[j] += is_in
        settle(rng, prior, hyper, switches, g, own, form.variance)
    chance[-1] += not prior.sparse


@kernel
def flip_features(
    rng: Generator,
    columns: Matrix,
    form: Form,
    truth: Truth | None,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    visited: Floats,
    chance: Floats,
) -> None:
    """Each feature of the sparse-group prior in turn, with the switch of its home integrated out."""
    variance = form.variance
    start, members = prior.members
    odds_of_another = math.log((1.0 - hyper[PI1]) / hyper[PI1])
    room = np.empty(form.p, dtype=np.int64)
    spend_rows(form.meter, len(members))
    for g in range(len(prior.rate)):
        size = -1  # Of what the group answers for, once it has been released.
        count = 0
        odds_of_first = 0.0
        for position in range(start[g], start[g + 1]):
            j = members[position]
            if switches.home[j] != g or not (variance[j] > 0.0 or rng.random() < visited[j]):
                continue
            if size < 0:
                size = len(release(prior, switches, g, room))
                count = _count_in(variance, room[:size])
                odds_of_first = log_odds_of_first(hyper, size)
                spend_rows(form.meter, size)
            is_own = switches.cover[j] == 0
            count -= is_own and variance[j] > 0.0
            log_odds = (odds_of_first if is_own and count == 0 else odds_of_another) - math.log(visited[j])
            chance[j] += flip(rng, columns, form, truth, j, slab_draw(rng, hyper), log_odds)
            count += is_own and variance[j] > 0.0
        if size >= 0:
            settle(rng, prior, hyper, switches, g, room[:size], variance)
    chance[-1] += 1.0


@kernel
def swap_features(
    rng: Generator,
    columns: Matrix,
    form: Form,
    truth: Truth | None,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    partners: Neighbours,
) -> None:
    """Offer an included feature's variance to a correlated one that is out, in its group or another."""
    variance = form.variance
    included = nonzero(variance, np.arange(form.p))
    spend(form.meter, len(included), 10.0 * form.p)
    for _ in range((len(included) + 1) // 2):
        slot = int(rng.random() * len(included))
        j = included[slot]
        k, _, log_odds = propose_partner(rng, partners, j)
        if variance[k] == 0.0:
            log_odds += swap_odds(prior, hyper, switches, variance, j, k)
            form.offered[k] = variance[j]
            if exchange(rng, columns, form, truth, two(j, k), log_odds)[0]:
                included[slot] = k
                settle_swap(rng, prior, hyper, switches, variance, j, k)


@kernel
def flip_pairs(
    rng: Generator,
    columns: Matrix,
    form: Form,
    truth: Truth | None,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    pairs: Pairs,
) -> None:
    """Switch a linked pair together: two features of the sparse-group prior, or else their two groups."""
    variance = form.variance
    for _ in range(attempts(pairs, len(prior.rate))):
        j, k = pick_pair(rng, pairs)
        g, h = switches.home[j], switches.home[k]
        if prior.sparse:
            features = two(j, k)
            split = 1
            only_j, only_k, both = feature_odds(prior, hyper, switches, variance, j, k)
        elif g != h:
            of_j, of_k = row_of(prior.members, g), row_of(prior.members, h)
            features = np.empty(len(of_j) + len(of_k), dtype=np.int64)
            split = len(of_j)
            assign(features[:split], of_j)
            assign(features[split:], of_k)
            only_j = only_k = math.log((1.0 - hyper[PI0]) / hyper[PI0])
            both = only_j + only_k
        else:
            continue
        old = (variance[j] > 0.0) + 2 * (variance[k] > 0.0)
        new, log_odds = other_pattern(rng, old)
        for bit, home, side in (1, g, features[:split]), (2, h, features[split:]):
            if new & bit:
                value = variance[side[0]] if old & bit else variance_draw(rng, prior, hyper, home, len(side))
                for member in side:
                    form.offered[member] = value
        odds = (0.0, only_j, only_k, both)
        exchange(rng, columns, form, truth, features, log_odds + odds[new] - odds[old])
        if prior.sparse:
            settle_pair(rng, prior, hyper, switches, variance, j, k)
