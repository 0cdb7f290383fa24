"""Cheap moves on one group or feature, with its own coefficients integrated out and the rest held.

They work in units where Sigma is the identity: ``white`` is (columns, responses) and ``residual``
(responses, rows), and both are kept current. ``chance`` gathers each feature's conditional probability
of inclusion, whose average is the Rao-Blackwellised estimate.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import dot, kernel, vector_kernel
from shrinkzoo.models.numerics.evidence import decompose, scaled_rows
from shrinkzoo.models.numerics.linalg import ridge, solve_transposed, solve_upper
from shrinkzoo.models.numerics.packed import Columns, column
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.common.graphs import Neighbours, propose_partner
from shrinkzoo.samplers.common.random import accept
from shrinkzoo.samplers.groups.state import (
    PI0,
    PI1,
    Prior,
    count_included,
    nonzero,
    offer_group,
    slab_draw,
)


@vector_kernel
def add_rows(residual: Floats, sign: float, columns: Columns, white: Floats, features: Ints) -> None:
    """residual += sign * the fit of ``features``."""
    for j in features:
        x = column(columns, j)
        for c in range(len(residual)):
            if white[j, c] != 0.0:
                _shift(residual, c, sign * white[j, c], x)


@vector_kernel
def _project(x: Floats, rows: Floats, c: int) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * rows[c, i]
    return total


@kernel
def draw_rows(
    rng: Generator,
    phi: Floats,
    upper: Floats,
    residual: Floats,
    features: Ints,
    variance: Floats,
    white: Floats,
) -> None:
    """Draw the coefficients of ``features``, given a residual that leaves them out."""
    size, rows = phi.shape
    u = np.empty(size)
    target = np.empty(rows)
    for c in range(len(residual)):
        if size <= rows:
            for k in range(size):
                u[k] = _project(phi[k], residual, c)
            solve_transposed(upper, u)
            for k in range(size):
                u[k] += rng.standard_normal()
            solve_upper(upper, u)
        else:
            for i in range(rows):
                target[i] = residual[c, i] + rng.standard_normal()
            for k in range(size):
                u[k] = rng.standard_normal()
            u = ridge(phi, upper, target, u)
        for k in range(size):
            white[features[k], c] = u[k] * math.sqrt(variance[features[k]])


@kernel
def flip_groups(
    rng: Generator,
    prior: Prior,
    hyper: Floats,
    columns: Columns,
    variance: Floats,
    white: Floats,
    residual: Floats,
    chance: Floats,
) -> None:
    """Equation 14 for each group in turn."""
    start, all_members = prior.members
    prior_odds = math.log((1.0 - hyper[PI0]) / hyper[PI0])
    for g in range(len(prior.rate)):
        members = all_members[start[g] : start[g + 1]]
        features = nonzero(variance, members)
        was_on = len(features) > 0
        if was_on:
            add_rows(residual, 1.0, columns, white, features)
        elif offer_group(rng, prior, hyper, g, members, variance) > 0:
            features = nonzero(variance, members)
        else:
            continue
        phi = scaled_rows(columns, features, variance)
        upper, half_log_det, scatter = decompose(phi, residual)
        log_odds = prior_odds - prior.q * half_log_det
        for c in range(prior.q):
            log_odds += 0.5 * (_project(residual[c], residual, c) - scatter[c, c])
        # If the block is numerically singular, it is left as it was.
        probability = 1.0 * was_on if math.isnan(log_odds) else 1.0 / (1.0 + math.exp(-log_odds))
        if not prior.sparse:
            for j in members:
                chance[j] += probability
        if rng.random() < probability:
            if not math.isnan(log_odds):
                draw_rows(rng, phi, upper, residual, features, variance, white)
            add_rows(residual, -1.0, columns, white, features)
        else:
            for j in features:
                variance[j] = 0.0
                for c in range(prior.q):
                    white[j, c] = 0.0


@kernel
def log_odds_of_first(hyper: Floats, size: int) -> float:
    """The prior log odds of one feature against none, in a group whose other members are all out."""
    all_off = math.log1p(-hyper[PI0]) + size * math.log(hyper[PI1])
    return math.log((1.0 - hyper[PI1]) / hyper[PI1]) - softplus(math.log(hyper[PI0]) - all_off)


@kernel
def flip_features(
    rng: Generator,
    prior: Prior,
    hyper: Floats,
    columns: Columns,
    variance: Floats,
    white: Floats,
    residual: Floats,
    chance: Floats,
) -> None:
    """Each feature of the sparse-group prior in turn, with its group's indicator integrated out."""
    start, members = prior.members
    counts = count_included(prior, variance)
    pull = np.empty(prior.q)
    odds_of_another = math.log((1.0 - hyper[PI1]) / hyper[PI1])
    for g in range(len(counts)):
        odds_of_first = log_odds_of_first(hyper, start[g + 1] - start[g])
        for position in range(start[g], start[g + 1]):
            j = members[position]
            was_on = variance[j] > 0.0
            counts[g] -= was_on
            offered = variance[j] if was_on else slab_draw(rng, hyper)
            x = column(columns, j)
            information = dot(x, x)
            strength = 0.0
            for c in range(prior.q):
                pull[c] = _project(x, residual, c) + information * white[j, c]
                strength += pull[c] ** 2
            precision = information + 1.0 / offered
            log_odds = 0.5 * (strength / precision - prior.q * math.log(offered * precision))
            probability = 1.0 / (
                1.0 + math.exp(-log_odds - (odds_of_another if counts[g] > 0 else odds_of_first))
            )
            chance[j] += probability
            now_on = rng.random() < probability
            variance[j] = offered if now_on else 0.0
            counts[g] += now_on
            if was_on or now_on:
                for c in range(prior.q):
                    value = (
                        pull[c] / precision + rng.standard_normal() / math.sqrt(precision) if now_on else 0.0
                    )
                    _shift(residual, c, white[j, c] - value, x)
                    white[j, c] = value


@vector_kernel
def _shift(residual: Floats, c: int, factor: float, x: Floats) -> None:
    for i in range(len(x)):
        residual[c, i] += factor * x[i]


@kernel
def swap_features(
    rng: Generator,
    prior: Prior,
    hyper: Floats,
    columns: Columns,
    variance: Floats,
    white: Floats,
    residual: Floats,
    graph: Neighbours,
) -> None:
    """Exchange an included feature's row with that of a correlated one, in or out of its group."""
    included = nonzero(variance, np.arange(len(prior.group_of)))
    counts = count_included(prior, variance)
    start = prior.members.start
    group_of = prior.group_of
    odds_of_another = math.log(1.0 / hyper[PI1] - 1.0)
    for _ in range((len(included) + 1) // 2):
        slot = int(rng.random() * len(included))
        j = included[slot]
        k, sign, ratio = propose_partner(rng, graph, j)
        g = group_of[j]
        h = group_of[k]
        moves = variance[k] == 0.0
        if moves and g != h:
            if counts[g] == 1:
                ratio -= log_odds_of_first(hyper, start[g + 1] - start[g]) - odds_of_another
            if counts[h] == 0:
                ratio += log_odds_of_first(hyper, start[h + 1] - start[h]) - odds_of_another
        # The residual gains (white[j] - sign white[k]) times the column x_j - sign x_k.
        x_j, x_k = column(columns, j), column(columns, k)
        gap = dot(x_j, x_j) + dot(x_k, x_k) - 2.0 * sign * dot(x_j, x_k)
        for c in range(prior.q):
            step = white[j, c] - sign * white[k, c]
            along = _project(x_j, residual, c) - sign * _project(x_k, residual, c)
            ratio -= step * (along + 0.5 * step * gap)
        if accept(rng, ratio):
            for c in range(prior.q):
                step = white[j, c] - sign * white[k, c]
                _shift(residual, c, step, x_j)
                _shift(residual, c, -sign * step, x_k)
                white[j, c], white[k, c] = sign * white[k, c], sign * white[j, c]
            variance[j], variance[k] = variance[k], variance[j]
            if moves:
                included[slot] = k
                counts[g] -= 1
                counts[h] += 1
