"""The point-mass samplers' move on several coefficients at once.

Some features are offered new prior variances, where zero is exclusion. The offer is judged with their
coefficients integrated out, and those are then drawn. Births, deaths, swaps and plain updates are all cases
of it. ``truth`` says how it is corrected where the Gaussian form is not exact.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.block import Block, add_fit, block_evidence, block_of, draw_block
from shrinkzoo.models.numerics.compiled import kernel, vector_kernel, weighted_dot
from shrinkzoo.models.numerics.packed import Matrix, column
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.kernels.tally import TRIED, counted, spend, spend_block
from shrinkzoo.samplers.kernels.truth import (
    Truth,
    conclude,
    declare,
    misfit,
    second_verdict,
    true_gain,
    verdict,
)

LARGEST_BLOCK = 32
"""Up to twice so many effects are drawn jointly, and more in blocks of this size. A block costs its cube."""
WALKED = 0.2
"""The share of the coefficients that take a random step in a sweep."""


class Form(NamedTuple):
    """Coefficients with normal priors under a Gaussian likelihood, in the terms of ``numerics.block``."""

    coef: Floats
    """(columns, responses)."""
    residual: Floats
    variance: Floats
    offered: Floats
    """The variances that the move under way offers. Between moves they are zero."""
    root: Floats
    stretch: Floats
    p: int
    bar: Floats
    """What the next first verdict must clear: minus an exponential draw. A move may look ahead at it."""
    meter: Floats


@kernel
def nonzero(variance: Floats, among: Ints) -> Ints:
    found = np.empty(len(among), dtype=np.int64)
    count = 0
    for j in among:
        found[count] = j
        count += variance[j] > 0.0
    return found[:count]


@kernel
def block_in(columns: Matrix, form: Form, among: Ints, variance: Floats) -> Block:
    block = block_of(columns, among, variance, form.root, form.stretch, form.p)
    spend_block(form.meter, len(block.features), len(form.root))
    return block


@kernel
def exchange(
    rng: Generator,
    columns: Matrix,
    form: Form,
    truth: Truth | None,
    features: Ints,
    log_odds: float,
) -> tuple[bool, float]:
    """Whether those features took the variances offered, and an estimate of the chance that they have them.

    ``log_odds`` is the log ratio of the variances' prior, new over old, times that of proposing them back.
    """
    coef, residual, variance, offered = form[:4]
    is_same = True
    for j in features:
        is_same &= variance[j] == offered[j]
    add_fit(residual, 1.0, columns, coef, features)
    old = block_in(columns, form, features, variance)
    new = old if is_same else block_in(columns, form, features, offered)
    staying = block_evidence(old, residual)
    moving = staying if is_same else block_evidence(new, residual)
    ratio = log_odds + moving - staying
    accepted = verdict(truth, ratio) > form.bar[0]
    form.bar[0] = -rng.standard_exponential()
    if accepted:
        for j in features:
            declare(truth, j, coef[j, 0])
            for c in range(len(residual)):
                coef[j, c] = 0.0
        draw_block(rng, new, residual, coef)
    add_fit(residual, -1.0, columns, coef, features)
    chance = 0.0 if math.isnan(ratio) else 1.0 / (1.0 + math.exp(-ratio))
    if truth is not None:
        if accepted:
            ratio = misfit(columns, truth)
            add_fit(residual, 1.0, columns, coef, features)
            back = block_evidence(old, residual), block_evidence(new, residual)
            accepted = accept(rng, ratio + second_verdict(truth, log_odds, (staying, moving), back))
            for k in range(0 if accepted else len(features)):
                coef[features[k], 0] = truth.old[k]
            conclude(truth, accepted)
        chance = 1.0 * accepted
    for j in features:
        variance[j] = offered[j] if accepted else variance[j]
        offered[j] = 0.0
    return counted(form.meter, accepted), chance


@kernel
def flip(
    rng: Generator, columns: Matrix, form: Form, truth: Truth | None, j: int, variance: float, log_odds: float
) -> float:
    """Drop feature j, or else offer it that variance. Returns an estimate of the chance that it is in.

    ``log_odds`` are the prior's for having it in. A refusal costs only a few passes down its column.
    """
    is_in = form.variance[j] > 0.0
    sign = -1.0 if is_in else 1.0
    ratio = log_odds + _evidence_of_one(column(columns, j), form, j, form.variance[j] if is_in else variance)
    if verdict(truth, sign * ratio) > form.bar[0]:
        features = np.empty(1, dtype=np.int64)
        features[0] = j
        form.offered[j] = 0.0 if is_in else variance
        exchange(rng, columns, form, truth, features, sign * log_odds)
    else:
        form.meter[TRIED] += 1.0
        form.bar[0] = -rng.standard_exponential()
    return 1.0 / (1.0 + math.exp(-ratio)) if truth is None else 1.0 * (form.variance[j] > 0.0)


@vector_kernel
def _evidence_of_one(x: Floats, form: Form, j: int, variance: float) -> float:
    """``block_evidence`` for one feature, whose own fit is still in the residual."""
    root, residual, stretch = form.root, form.residual, form.stretch
    total = 0.0
    volume = 1.0
    for c in range(len(stretch)):
        information = pull = 0.0
        for i in range(len(x)):
            weighted = root[i] * root[i] * x[i]
            information += weighted * x[i]
            pull += weighted * residual[c, i]
        pull += information * form.coef[j, c]
        spread = variance * stretch[c]
        total += 0.5 * pull**2 * spread / (1.0 + spread * information)
        volume *= 1.0 + spread * information
        if volume > 1e150 or c == len(stretch) - 1:  # One logarithm serves many responses.
            total -= 0.5 * math.log(volume)
            volume = 1.0
    spend(form.meter, 1.0, 2.0 * len(stretch) * len(x))
    return total


@kernel
def two(j: int, k: int) -> Ints:
    features = np.empty(2, dtype=np.int64)
    features[0] = j
    features[1] = k
    return features


@kernel
def redraw_active(rng: Generator, columns: Matrix, form: Form, truth: Truth | None, active: Ints) -> None:
    """Blocks of adjacent coefficients, at the variances that they have."""
    if truth is None:
        width = max(len(active), 1) if len(active) <= 2 * LARGEST_BLOCK else LARGEST_BLOCK
    else:  # The larger the block, the more the form is out.
        width = int((LARGEST_BLOCK / 2) ** rng.random()) + 1
    # Correlated features tend to be adjacent, and a random shift keeps any pair from always being parted.
    start = -int(rng.random() * width) if width != len(active) or truth is not None else 0
    for first in range(start, len(active), width):
        block = active[max(first, 0) : first + width]
        for j in block:
            form.offered[j] = form.variance[j]
        if len(block) > 0:
            exchange(rng, columns, form, truth, block, 0.0)


@kernel
def walk_active(rng: Generator, columns: Matrix, form: Form, truth: Truth, active: Ints) -> None:
    """Random-walk steps. Proposals from a slope are refused far from the mode, and these bring a chain in."""
    for j in active:
        if rng.random() < WALKED:
            x = column(columns, j)
            information = truth.unit**2 * weighted_dot(truth.graph.weight, x, x)
            old = truth.coef[j]
            new = truth.coef[j] = old + jump(rng, 2.0 / math.sqrt(information + 1.0 / form.variance[j]))
            declare(truth, j, old)
            accepted = accept(
                rng, true_gain(columns, truth) + 0.5 * (old * old - new * new) / form.variance[j]
            )
            truth.coef[j] = new if accepted else old
            conclude(truth, counted(form.meter, accepted))
