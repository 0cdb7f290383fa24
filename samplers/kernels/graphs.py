"""Sparse structures that moves walk along."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import kernel, lean_kernel


class Sparse(NamedTuple):
    """The rows of a sparse matrix: row i is ``column[start[i]:start[i + 1]]``."""

    start: Ints
    column: Ints


def sparse_rows(matrix: scipy.sparse.sparray) -> Sparse:
    rows = scipy.sparse.csr_array(matrix)
    return Sparse(rows.indptr.astype(np.int64), rows.indices.astype(np.int64))


@kernel
def row_of(matrix: Sparse, i: int) -> Ints:
    return matrix.column[matrix.start[i] : matrix.start[i + 1]]


class Neighbours(NamedTuple):
    """A symmetric graph of correlated features, in compressed rows."""

    start: Ints
    column: Ints
    sign: Floats
    """The sign of each pair's correlation."""
    cumulative: Floats
    """Running totals, within each row, of symmetric proposal weights."""


@lean_kernel
def pick(rng: Generator, cumulative: Floats) -> int:
    """A position, with probability proportional to the increments of ``cumulative``."""
    target = rng.random() * cumulative[-1]
    low = 0
    high = len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] > target:
            high = middle
        else:
            low = middle + 1
    return low


@lean_kernel
def propose_partner(rng: Generator, graph: Neighbours, j: int) -> tuple[int, float, float]:
    """A neighbour k of j, the sign of their correlation, and log q(j | k) / q(k | j)."""
    edge = graph.start[j] + pick(rng, graph.cumulative[graph.start[j] : graph.start[j + 1]])
    k = graph.column[edge]
    ratio = graph.cumulative[graph.start[j + 1] - 1] / graph.cumulative[graph.start[k + 1] - 1]
    return k, graph.sign[edge], math.log(ratio)


@lean_kernel
def keep_strongest(
    r: Any, first: int, start: int, partner: Ints, correlation: Any, least: Any, held: Ints
) -> None:
    """Offer each pair in ``r`` to both its features, which count from ``first`` and from ``start``.

    A feature has ``held`` so many partners, and once it has no more room another must beat its ``least``.
    """
    for a in range(len(r)):
        for b in range(min(r.shape[1], first + a - start)):
            for j, k in (first + a, start + b), (start + b, first + a):
                if abs(r[a, b]) > least[j]:
                    place = held[j]
                    if place < partner.shape[1]:
                        held[j] += 1
                    else:
                        place = 0
                        while abs(correlation[j, place]) > least[j]:
                            place += 1
                    partner[j, place] = k
                    correlation[j, place] = r[a, b]
                    if held[j] == partner.shape[1]:
                        least[j] = abs(r[a, b])
                        for each in range(held[j]):
                            least[j] = min(least[j], abs(correlation[j, each]))
