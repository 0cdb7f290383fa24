"""Cheap moves on one group or feature, with its own coefficients integrated out and the rest held.

``chance`` gathers each feature's conditional probability of inclusion, whose average is the
Rao-Blackwellised estimate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import dot, kernel, lean_kernel
from shrinkzoo.models.numerics.packed import Matrix, column
from shrinkzoo.samplers.groups.blocks import add_rows, block_of, draw_rows, log_evidence, project, shift
from shrinkzoo.samplers.groups.state import (
    PI0,
    PI1,
    Prior,
    log_odds_of_first,
    n_features,
    nonzero,
    offer_group,
    slab_draw,
)
from shrinkzoo.samplers.groups.switches import Switches, release, settle, settle_swap, swap_odds
from shrinkzoo.samplers.kernels.chain import Count
from shrinkzoo.samplers.kernels.graphs import Neighbours, propose_partner, row_of
from shrinkzoo.samplers.kernels.random import accept


class Fit(NamedTuple):
    """What the moves keep current, in the units of a ``Frame``."""

    variance: Floats
    stretch: Floats
    white: Floats
    """(columns, responses)."""
    residual: Floats
    """(responses, rows)."""


@lean_kernel
def exclude(fit: Fit, features: Ints) -> None:
    """The residual must already leave them out."""
    for j in features:
        fit.variance[j] = 0.0
        for c in range(len(fit.stretch)):
            fit.white[j, c] = 0.0


@kernel
def flip_groups(
    rng: Generator,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    columns: Matrix,
    fit: Fit,
    chance: Floats,
) -> None:
    """Equation 14 for each group in turn, on the members that no other group covers."""
    variance, stretch, white, residual = fit
    prior_odds = math.log((1.0 - hyper[PI0]) / hyper[PI0])
    room = np.empty(n_features(prior), dtype=np.int64)
    for g in range(len(prior.rate)):
        own = release(prior, switches, g, room)
        features = nonzero(variance, own)
        was_on = len(features) > 0
        if was_on:
            add_rows(residual, 1.0, columns, white, features)
        elif offer_group(rng, prior, hyper, g, own, variance) > 0:
            features = nonzero(variance, own)
        if len(features) > 0:
            block = block_of(columns, features, variance, stretch, 0)
            log_odds = prior_odds + log_evidence(block, residual)
            # If the block is numerically singular, it is left as it was.
            probability = 1.0 * was_on if math.isnan(log_odds) else 1.0 / (1.0 + math.exp(-log_odds))
            if not prior.sparse:
                for j in own:
                    chance[j] += probability
            if rng.random() < probability:
                if not math.isnan(log_odds):
                    draw_rows(rng, block, residual, features, variance, white)
                add_rows(residual, -1.0, columns, white, features)
            else:
                exclude(fit, features)
        settle(rng, prior, hyper, switches, g, own, variance)


@kernel
def flip_features(
    rng: Generator,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    columns: Matrix,
    fit: Fit,
    chance: Floats,
) -> None:
    """Each feature of the sparse-group prior in turn, with the switch of its home integrated out."""
    variance, stretch, white, residual = fit
    pull = np.empty(prior.q)
    room = np.empty(n_features(prior), dtype=np.int64)
    odds_of_another = math.log((1.0 - hyper[PI1]) / hyper[PI1])
    for g in range(len(prior.rate)):
        own = release(prior, switches, g, room)
        odds_of_first = log_odds_of_first(hyper, len(own))
        count = 0
        for j in own:
            count += variance[j] > 0.0
        for j in row_of(prior.members, g):
            if switches.home[j] != g:
                continue
            is_own = switches.cover[j] == 0
            was_on = variance[j] > 0.0
            count -= is_own and was_on
            offered = variance[j] if was_on else slab_draw(rng, hyper)
            x = column(columns, j)
            information = dot(x, x)
            log_odds = odds_of_first if is_own and count == 0 else odds_of_another
            volume = 1.0
            for c in range(prior.q):
                pull[c] = project(x, residual, c) + information * white[j, c]
                spread = offered * stretch[c]
                log_odds += 0.5 * pull[c] ** 2 * spread / (1.0 + spread * information)
                volume *= 1.0 + spread * information
                if volume > 1e150 or c == prior.q - 1:  # One logarithm serves many responses.
                    log_odds -= 0.5 * math.log(volume)
                    volume = 1.0
            probability = 1.0 / (1.0 + math.exp(-log_odds))
            chance[j] += probability
            now_on = rng.random() < probability
            variance[j] = offered if now_on else 0.0
            count += is_own and now_on
            for c in range(prior.q if was_on or now_on else 0):
                precision = information + 1.0 / (offered * stretch[c])
                value = pull[c] / precision + rng.standard_normal() / math.sqrt(precision) if now_on else 0.0
                shift(residual, c, white[j, c] - value, x)
                white[j, c] = value
        settle(rng, prior, hyper, switches, g, own, variance)


@kernel
def swap_features(
    rng: Generator,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    columns: Matrix,
    fit: Fit,
    graph: Neighbours,
) -> Count:
    """Exchange an included feature's row with that of a correlated one, in or out of its group."""
    variance, white, residual = fit.variance, fit.white, fit.residual
    included = nonzero(variance, np.arange(n_features(prior)))
    accepted, tried = 0, (len(included) + 1) // 2
    for _ in range(tried):
        slot = int(rng.random() * len(included))
        j = included[slot]
        k, sign, ratio = propose_partner(rng, graph, j)
        moves = variance[k] == 0.0
        if moves:
            ratio += swap_odds(prior, hyper, switches, variance, j, k)
        # The residual gains (white[j] - sign white[k]) times the column x_j - sign x_k.
        x_j, x_k = column(columns, j), column(columns, k)
        gap = dot(x_j, x_j) + dot(x_k, x_k) - 2.0 * sign * dot(x_j, x_k)
        for c in range(prior.q):
            step = white[j, c] - sign * white[k, c]
            along = project(x_j, residual, c) - sign * project(x_k, residual, c)
            ratio -= step * (along + 0.5 * step * gap)
        if accept(rng, ratio):
            accepted += 1
            for c in range(prior.q):
                step = white[j, c] - sign * white[k, c]
                shift(residual, c, step, x_j)
                shift(residual, c, -sign * step, x_k)
                white[j, c], white[k, c] = sign * white[k, c], sign * white[j, c]
            variance[j], variance[k] = variance[k], variance[j]
            if moves:
                included[slot] = k
                settle_swap(rng, prior, hyper, switches, variance, j, k)
    return accepted, tried
