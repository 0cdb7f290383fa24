"""The graph of correlated features along which swap moves are proposed."""

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.sparse

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.memo import remembered
from shrinkzoo.models.regression.design import Design
from shrinkzoo.samplers.kernels.graphs import Neighbours, keep_strongest
from shrinkzoo.samplers.kernels.pairs import Pairs

NEAREST = 24
"""The swap partners of each feature. From 20,000 features it has a third as many."""
BLOCK = (256, 512)
"""The least and most features whose partners are found in one matrix product."""
WINDOW = (128, 4096)
"""Partners are sought so many columns either side, the fewer the larger X is. The cost stays linear in p."""
POWER, FAINT = 6, 1e-6
"""An edge weighs |r|**POWER + FAINT."""
LINKED = 0.8
"""Below this |r|, either of two opposite effects shows well enough alone."""
SATURATED = 0.01
"""A pair is picked in proportion to 1 / (1 - r**2 + this), so identical columns do not take every turn."""


@remembered
def correlated_neighbours(design: Design) -> Neighbours:
    """Join each feature to those it is most correlated with, by weight r**6."""
    return _from_upper(_each_pair_once(*_nearest(design)))


def _nearest(design: Design) -> tuple[Ints, Floats]:
    """(features, partners): the partners of each, and their correlations with it."""
    p = design.p
    # A study may list its variants in any order, and checking R has already cost more than the whole search.
    window = (
        int(np.clip(2e10 / max(design.columns.size, 1), *WINDOW)) if design.columns.are_individuals else p
    )
    count = min(NEAREST if p < 20_000 else NEAREST // 3, max(p - 1, 0))
    partner = np.empty((p, count), dtype=np.int64)
    correlation = np.zeros((p, count), np.float32)  # Proposals need no more precision.
    least = np.full(p, -1, np.float32)
    held = np.zeros(p, dtype=np.int64)
    width = int(np.clip(window, *BLOCK))
    recent: deque[tuple[int, Any]] = deque(maxlen=1 + math.ceil(window / width))
    for first in range(0, p if count else 0, width):
        at = slice(first, min(first + width, p))
        unit = np.empty((at.stop - first, design.n), np.float32)
        np.divide(design.columns[at], np.sqrt(design.norms[at, None]), out=unit)
        recent.append((first, unit))
        for start, other in reversed(recent):  # The nearest first, since they leave fewer to be kept.
            keep_strongest(unit @ other.T, first, start, partner, correlation, least, held)
    return partner, correlation.astype(float)


def _each_pair_once(partner: Ints, correlation: Floats) -> scipy.sparse.csr_array:
    """Signed weights above the diagonal. Mirrored, they are the same both ways whatever the rounding."""
    p, count = partner.shape
    ends = np.sort([np.repeat(np.arange(p), count), partner.ravel()], axis=0)
    _, once = np.unique(ends[0] * p + ends[1], return_index=True)
    signed = np.copysign(correlation.ravel()[once] ** POWER + FAINT, correlation.ravel()[once])
    return scipy.sparse.csr_array((signed, tuple(ends[:, once])), shape=(p, p))


def linked_pairs(design: Design) -> Pairs:
    """The neighbours that are tightly correlated, each pair once."""
    graph = correlated_neighbours(design)
    correlation = edge_correlations(graph)
    row = np.repeat(np.arange(design.p, dtype=np.int32), np.diff(graph.start))
    kept = (row < graph.column) & (correlation >= LINKED)
    return Pairs(
        row[kept].astype(np.int64),
        graph.column[kept],
        np.cumsum(1 / (1 - correlation[kept] ** 2 + SATURATED)),
    )


def edge_correlations(graph: Neighbours) -> Floats:
    """The |r| of each edge between features."""
    strength = _edge_weights(graph)
    strength -= FAINT
    np.clip(strength, 0, 1, out=strength)
    strength **= 1 / POWER
    return strength


def _edge_weights(graph: Neighbours) -> Floats:
    weights = np.diff(graph.cumulative, prepend=0)
    first = graph.start[:-1][np.diff(graph.start) > 0]
    weights[first] = graph.cumulative[first]
    return weights


def group_neighbours(features: Neighbours, groups: scipy.sparse.csr_array) -> Neighbours:
    """Join groups by the total weight between their members, and each faintly to the next."""
    weights = _edge_weights(features)
    p = groups.shape[1]
    size = groups.shape[0]
    between = (
        groups @ scipy.sparse.csr_array((np.abs(weights), features.column, features.start), (p, p)) @ groups.T
    )
    return _from_upper(scipy.sparse.triu(between, 1) + FAINT * scipy.sparse.eye_array(size, k=1))


def _from_upper(upper: scipy.sparse.sparray) -> Neighbours:
    graph = scipy.sparse.csr_array(upper + upper.T)
    totals = np.cumsum(np.abs(graph.data))
    before = np.r_[0, totals][graph.indptr[:-1]]
    totals -= np.repeat(before, np.diff(graph.indptr))
    start = graph.indptr.astype(np.int64, copy=False)
    column = graph.indices.astype(np.int64, copy=False)
    return Neighbours(start, column, np.sign(graph.data, out=graph.data), totals)
