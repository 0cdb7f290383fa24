"""Which groups are on, and so which features may enter: those that some group which is on holds.

Under the sparse-group prior each such feature is in with probability 1 - pi1, however many of its groups are
on (Stingo et al. 2011). Given the other groups, a group answers only for the members that they leave
uncovered. On those it acts as if it overlapped nothing, so a move can integrate its switch out, and then
draw it again.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, kernel, lean_kernel
from shrinkzoo.samplers.groups.state import (
    PI0,
    PI1,
    Prior,
    chance_on_though_empty,
    follows,
    is_inside,
    n_features,
    shifted,
)
from shrinkzoo.samplers.kernels.graphs import row_of
from shrinkzoo.samplers.kernels.random import accept, jump

RATE_STEP = 0.7
"""The width of a random walk in the log odds of pi0."""


class Switches(NamedTuple):
    on: Ints
    cover: Ints
    """For each feature, how many of its groups are on."""
    home: Ints
    """For each feature, the one of its groups whose switch moves with it. It is chosen at random."""


@lean_kernel
def turn(prior: Prior, switches: Switches, g: int, on: int) -> int:
    """Set a group's switch. Returns the change in the number of features that may enter."""
    step = on - switches.on[g]
    switches.on[g] = on
    change = 0
    if step != 0:
        start, members = prior.members
        for j in members[start[g] : start[g + 1]]:
            switches.cover[j] += step
            change += step * (switches.cover[j] == on)
    return change


@kernel
def release(prior: Prior, switches: Switches, g: int, room: Ints) -> Ints:
    """Turn a group off, and list in ``room`` the members that no other covers."""
    turn(prior, switches, g, 0)
    count = 0
    for j in row_of(prior.members, g):
        room[count] = j
        count += switches.cover[j] == 0
    return room[:count]


@lean_kernel
def settle(
    rng: Generator, prior: Prior, hyper: Floats, switches: Switches, g: int, own: Ints, variance: Floats
) -> None:
    """Draw the switch of a group that was released, whose ``own`` members that listed."""
    needed = False
    for j in own:
        needed |= variance[j] > 0.0
    if needed or (prior.sparse and rng.random() < chance_on_though_empty(hyper, len(own))):
        turn(prior, switches, g, 1)


@kernel
def draw_switches(rng: Generator, prior: Prior, hyper: Floats, switches: Switches, variance: Floats) -> None:
    """Each group's given the others', and each feature's home."""
    room = np.empty(len(switches.cover), dtype=np.int64)
    for g in range(len(switches.on)):
        settle(rng, prior, hyper, switches, g, release(prior, switches, g, room), variance)
    for j in range(len(switches.home)):
        holders = row_of(prior.holders, j)
        switches.home[j] = holders[int(rng.random() * len(holders)) if len(holders) > 1 else 0]


@kernel
def restored(rng: Generator, prior: Prior, hyper: Floats, kept: Floats, variance: Floats) -> Switches:
    """From those ``kept`` in a chain's state. Disjoint groups keep none: their switches are drawn afresh."""
    p = n_features(prior)
    on = np.zeros(len(prior.rate), dtype=np.int64)
    switches = Switches(on, np.zeros(p, dtype=np.int64), np.zeros(p, dtype=np.int64))
    for g in range(len(kept)):
        turn(prior, switches, g, int(kept[g]))
    draw_switches(rng, prior, hyper, switches, variance)
    return switches


@kernel
def copied(switches: Switches) -> Switches:
    return Switches(switches.on.copy(), switches.cover.copy(), switches.home)


@lean_kernel
def adopt(switches: Switches, others: Switches) -> None:
    assign(switches.on, others.on)
    assign(switches.cover, others.cover)


@lean_kernel
def _reliance(prior: Prior, switches: Switches, g: int, h: int, j: int) -> int:
    """Which of two groups could let j in, as bits 1 and 2. It is 0 if some other group does."""
    start, holders = prior.holders
    bits = 0
    for holder in holders[start[j] : start[j + 1]]:
        if holder == g:
            bits |= 1
        elif holder == h:
            bits |= 2
        elif switches.on[holder]:
            return 0
    return bits


@kernel
def _settings(prior: Prior, hyper: Floats, switches: Switches, variance: Floats, j: int, k: int) -> Floats:
    """The log prior of each setting of the switches of j's and k's homes, as bits 1 and 2, with both out."""
    g = switches.home[j]
    h = switches.home[k]
    log_on = math.log((1.0 - hyper[PI0]) / hyper[PI0])
    log_out = math.log(hyper[PI1])
    log_weight = np.zeros(4)
    log_weight[1] = log_on
    log_weight[2] = log_on if g != h else -math.inf
    log_weight[3] = log_on + log_weight[2]
    for side in range(1 + (g != h)):
        for member in row_of(prior.members, h if side else g):
            bits = _reliance(prior, switches, g, h, member)
            if bits == 0 or (side and bits == 3):  # The latter was met among g's members.
                continue
            is_in = variance[member] > 0.0 and member != j and member != k
            for setting in range(4):
                if setting & bits:
                    log_weight[setting] += log_out
                elif is_in:
                    log_weight[setting] = -math.inf
    return log_weight


@lean_kernel
def _lets_in(setting: int, first: int, second: int) -> bool:
    """Whether it admits two features that have those reliances."""
    return (first == 0 or setting & first > 0) and (second == 0 or setting & second > 0)


@lean_kernel
def _log_total(log_weight: Floats, first: int, second: int) -> float:
    total = -math.inf
    for setting in range(4):
        if _lets_in(setting, first, second) and log_weight[setting] > -math.inf:
            total = np.logaddexp(total, log_weight[setting])
    return total


@kernel
def feature_odds(
    prior: Prior, hyper: Floats, switches: Switches, variance: Floats, j: int, k: int
) -> tuple[float, float, float]:
    """The prior log odds of j alone, k alone and both, against neither. Their homes are integrated out."""
    log_weight = _settings(prior, hyper, switches, variance, j, k)
    of_j = _reliance(prior, switches, switches.home[j], switches.home[k], j)
    of_k = _reliance(prior, switches, switches.home[j], switches.home[k], k)
    log_odds = math.log((1.0 - hyper[PI1]) / hyper[PI1])
    neither = _log_total(log_weight, 0, 0)
    return (
        _log_total(log_weight, of_j, 0) - neither + log_odds,
        _log_total(log_weight, 0, of_k) - neither + log_odds,
        _log_total(log_weight, of_j, of_k) - neither + 2.0 * log_odds,
    )


@kernel
def settle_pair(
    rng: Generator, prior: Prior, hyper: Floats, switches: Switches, variance: Floats, j: int, k: int
) -> None:
    """Draw the two switches that ``feature_odds`` integrated out."""
    g = switches.home[j]
    h = switches.home[k]
    log_weight = _settings(prior, hyper, switches, variance, j, k)
    of_j = _reliance(prior, switches, g, h, j) if variance[j] > 0.0 else 0
    of_k = _reliance(prior, switches, g, h, k) if variance[k] > 0.0 else 0
    chosen = 0
    best = -math.inf
    for setting in range(4):  # The largest weight over an exponential variable is a draw from the weights.
        score = log_weight[setting] - math.log(rng.standard_exponential())
        if _lets_in(setting, of_j, of_k) and score > best:
            chosen = setting
            best = score
    turn(prior, switches, h, chosen >> 1)
    turn(prior, switches, g, chosen & 1)


@kernel
def swap_odds(prior: Prior, hyper: Floats, switches: Switches, variance: Floats, j: int, k: int) -> float:
    """The prior log odds of k in place of j. Within one home the switch is held, as that costs nothing."""
    if switches.home[j] == switches.home[k]:
        return 0.0 if switches.cover[k] > 0 else -math.inf
    only_j, only_k, _ = feature_odds(prior, hyper, switches, variance, j, k)
    return only_k - only_j


@kernel
def settle_swap(
    rng: Generator, prior: Prior, hyper: Floats, switches: Switches, variance: Floats, j: int, k: int
) -> None:
    if switches.home[j] != switches.home[k]:
        settle_pair(rng, prior, hyper, switches, variance, j, k)


@lean_kernel
def _any_set_to(rng: Generator, switches: Switches, among: Ints, on: int) -> int:
    """One of those groups whose switch is so, at random, or -1."""
    chosen = -1
    count = 0
    for g in among:
        if switches.on[g] == on:
            count += 1
            if rng.random() * count < 1.0:
                chosen = g
    return chosen


@kernel
def trade_groups(rng: Generator, prior: Prior, hyper: Floats, switches: Switches, variance: Floats) -> None:
    """For each included feature, offer one of its groups that are off in place of one that is on."""
    for j in range(len(switches.cover)):
        if variance[j] == 0.0:
            continue
        holders = row_of(prior.holders, j)
        entering = _any_set_to(rng, switches, holders, 0)
        if entering < 0:
            continue
        leaving = _any_set_to(rng, switches, holders, 1)
        change = turn(prior, switches, entering, 1) + turn(prior, switches, leaving, 0)
        stranded = False
        for member in row_of(prior.members, leaving):
            stranded |= variance[member] > 0.0 and switches.cover[member] == 0
        if stranded or not accept(rng, change * math.log(hyper[PI1])):
            turn(prior, switches, leaving, 1)
            turn(prior, switches, entering, 0)


@lean_kernel
def count_eligible(switches: Switches) -> int:
    count = 0
    for cover in switches.cover:
        count += cover > 0
    return count


@lean_kernel
def _log_pattern(prior: Prior, hyper: Floats, eligible: int, included: int) -> float:
    """How the prior of which features are in depends on the number that may be."""
    if prior.learns_pi1:
        return math.lgamma(eligible - included + 1.0) - math.lgamma(eligible + 2.0)
    return eligible * math.log(hyper[PI1])


@kernel
def shift_rate(
    rng: Generator, prior: Prior, hyper: Floats, switches: Switches, counts: Ints, included: int
) -> None:
    """Change pi0, and thin or fill the groups with no included member to match. pi1 must be drawn next.

    Few groups that are dense and many that are sparse explain the same features. Drawn in turn, pi0, the
    switches and pi1 would cross that ridge by a slow random walk, so a learned pi1 is integrated out.
    """
    old = hyper[PI0]
    new = shifted(old, jump(rng, RATE_STEP))
    if not is_inside(new):
        return
    of_off = math.log(new / old)
    of_on = math.log((1.0 - new) / (1.0 - old))
    log_ratio = of_off + of_on
    trial = copied(switches)
    for g in range(len(counts)):
        if counts[g] > 0:
            log_ratio += of_on if trial.on[g] else of_off
        else:
            turn(prior, trial, g, follows(rng, trial.on[g] > 0, old, new))
    log_ratio += _log_pattern(prior, hyper, count_eligible(trial), included)
    if accept(rng, log_ratio - _log_pattern(prior, hyper, count_eligible(switches), included)):
        hyper[PI0] = new
        adopt(switches, trial)
