"""Switch a linked pair together: two features of the sparse-group prior, or else their two groups.

As in ``flip_groups`` and ``flip_features``, whichever is out is offered a variance from its prior. The
pair's pattern is then drawn from its conditional, with the pair's own coefficients integrated out.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, kernel
from shrinkzoo.models.numerics.packed import Matrix
from shrinkzoo.samplers.groups.blocks import add_rows, block_of, draw_rows, log_evidence
from shrinkzoo.samplers.groups.conditional import Fit, exclude
from shrinkzoo.samplers.groups.state import PI0, Prior, nonzero, offer_members, slab_draw
from shrinkzoo.samplers.groups.switches import Switches, feature_odds, settle_pair
from shrinkzoo.samplers.kernels.graphs import row_of
from shrinkzoo.samplers.kernels.pairs import Pairs, attempts, pick_pair, pick_pattern


@kernel
def _log_evidence(columns: Matrix, features: Ints, fit: Fit) -> float:
    return log_evidence(block_of(columns, features, fit.variance, fit.stretch, 0), fit.residual)


@kernel
def flip_pairs(
    rng: Generator, prior: Prior, hyper: Floats, switches: Switches, columns: Matrix, fit: Fit, pairs: Pairs
) -> None:
    variance, stretch, white, residual = fit
    for _ in range(attempts(pairs, len(prior.rate))):
        j, k = pick_pair(rng, pairs)
        g, h = switches.home[j], switches.home[k]
        was_j, was_k = variance[j] > 0.0, variance[k] > 0.0
        if prior.sparse:
            features = np.empty(2, dtype=np.int64)
            split = 1
            features[0] = j
            features[1] = k
            only_j, only_k, both = feature_odds(prior, hyper, switches, variance, j, k)
            for member in features:
                if variance[member] == 0.0:
                    variance[member] = slab_draw(rng, hyper)
        elif g != h:
            of_j, of_k = row_of(prior.members, g), row_of(prior.members, h)
            features = np.empty(len(of_j) + len(of_k), dtype=np.int64)
            split = len(of_j)
            assign(features[:split], of_j)
            assign(features[split:], of_k)
            only_j = only_k = math.log((1.0 - hyper[PI0]) / hyper[PI0])
            both = only_j + only_k
            if not was_j:
                offer_members(rng, prior, hyper, g, of_j, variance)
            if not was_k:
                offer_members(rng, prior, hyper, h, of_k, variance)
        else:
            continue

        add_rows(residual, 1.0, columns, white, features)
        only_j += _log_evidence(columns, features[:split], fit)
        only_k += _log_evidence(columns, features[split:], fit)
        both += _log_evidence(columns, features, fit)
        singular = math.isnan(only_j + only_k + both)  # Then the pair is left as it was.
        j_in, k_in = (was_j, was_k) if singular else pick_pattern(rng, only_j, only_k, both)
        if not j_in:
            exclude(fit, features[:split])
        if not k_in:
            exclude(fit, features[split:])
        kept = nonzero(variance, features)
        if len(kept) > 0 and not singular:
            draw_rows(rng, block_of(columns, kept, variance, stretch, 0), residual, kept, variance, white)
        add_rows(residual, -1.0, columns, white, kept)
        if prior.sparse:
            settle_pair(rng, prior, hyper, switches, variance, j, k)
