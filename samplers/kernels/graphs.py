"""Sparse structures that moves walk along."""

import math
from typing import NamedTuple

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
