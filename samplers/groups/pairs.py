"""Switch a linked pair together: two features of the sparse-group prior, or else their two groups.

As in ``flip_groups`` and ``flip_features``, whichever is out is offered a variance from its prior. The
pair's pattern is then drawn from its conditional, with the pair's own coefficients integrated out.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, dot, kernel
from shrinkzoo.models.numerics.evidence import decompose, scaled_rows
from shrinkzoo.models.numerics.packed import Columns
from shrinkzoo.samplers.common.pairs import Pairs, attempts, pick_pair, pick_pattern
from shrinkzoo.samplers.groups.conditional import add_rows, draw_rows, log_odds_of_first
from shrinkzoo.samplers.groups.state import PI0, PI1, Prior, nonzero, offer_group, slab_draw


@kernel
def _members(prior: Prior, j: int) -> Ints:
    """The features in j's group."""
    g = prior.group_of[j]
    return prior.members.column[prior.members.start[g] : prior.members.start[g + 1]]


@kernel
def feature_odds(prior: Prior, hyper: Floats, variance: Floats, j: int, k: int) -> tuple[float, float, float]:
    """The sparse-group prior's log odds of j alone, k alone and both, against neither."""
    of_another = math.log((1.0 - hyper[PI1]) / hyper[PI1])
    alone = np.empty(2)
    for side in range(2):
        members = _members(prior, k if side else j)
        alone[side] = log_odds_of_first(hyper, len(members))
        for member in members:
            if member != j and member != k and variance[member] > 0.0:
                alone[side] = of_another
    return alone[0], alone[1], alone[0] + (of_another if prior.group_of[j] == prior.group_of[k] else alone[1])


@kernel
def _log_evidence(columns: Columns, features: Ints, variance: Floats, residual: Floats) -> float:
    _, half_log_det, scatter = decompose(scaled_rows(columns, features, variance), residual)
    total = -len(residual) * half_log_det
    for c in range(len(residual)):
        total += 0.5 * (dot(residual[c], residual[c]) - scatter[c, c])
    return total


@kernel
def flip_pairs(
    rng: Generator,
    prior: Prior,
    hyper: Floats,
    columns: Columns,
    variance: Floats,
    white: Floats,
    residual: Floats,
    pairs: Pairs,
) -> None:
    for _ in range(attempts(pairs, len(prior.rate))):
        j, k = pick_pair(rng, pairs)
        was_j, was_k = variance[j] > 0.0, variance[k] > 0.0
        if prior.sparse:
            features = np.empty(2, dtype=np.int64)
            split = 1
            features[0] = j
            features[1] = k
            only_j, only_k, both = feature_odds(prior, hyper, variance, j, k)
            for member in features:
                if variance[member] == 0.0:
                    variance[member] = slab_draw(rng, hyper)
        elif prior.group_of[j] != prior.group_of[k]:
            of_j, of_k = _members(prior, j), _members(prior, k)
            features = np.empty(len(of_j) + len(of_k), dtype=np.int64)
            split = len(of_j)
            assign(features[:split], of_j)
            assign(features[split:], of_k)
            only_j = only_k = math.log((1.0 - hyper[PI0]) / hyper[PI0])
            both = only_j + only_k
            if not was_j:
                offer_group(rng, prior, hyper, prior.group_of[j], of_j, variance)
            if not was_k:
                offer_group(rng, prior, hyper, prior.group_of[k], of_k, variance)
        else:
            continue

        add_rows(residual, 1.0, columns, white, features)
        only_j += _log_evidence(columns, features[:split], variance, residual)
        only_k += _log_evidence(columns, features[split:], variance, residual)
        both += _log_evidence(columns, features, variance, residual)
        singular = math.isnan(only_j + only_k + both)  # Then the pair is left as it was.
        j_in, k_in = (was_j, was_k) if singular else pick_pattern(rng, only_j, only_k, both)
        for position in range(len(features)):
            if not (j_in if position < split else k_in):
                variance[features[position]] = 0.0
                for c in range(prior.q):
                    white[features[position], c] = 0.0
        kept = nonzero(variance, features)
        if len(kept) > 0 and not singular:
            phi = scaled_rows(columns, kept, variance)
            draw_rows(rng, phi, decompose(phi, residual)[0], residual, kept, variance, white)
        add_rows(residual, -1.0, columns, white, kept)
