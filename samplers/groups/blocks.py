"""The coefficients of a set of columns, given a residual that leaves them out: their evidence, and a draw.

The units are those of a ``Frame``, where the responses are independent. Coefficient (j, c) has the variance
variance[j] stretch[c], or variance[j] alone if it is unshrunk. Responses share one Gram matrix, and those of
equal stretch one factorisation.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, dot, kernel, vector_kernel
from shrinkzoo.models.numerics.evidence import scaled_rows
from shrinkzoo.models.numerics.linalg import (
    add_gram,
    cholesky,
    cholesky_solve,
    half_log_det,
    solve_transposed,
    solve_upper,
)
from shrinkzoo.models.numerics.packed import Matrix, column


class Block(NamedTuple):
    phi: Floats
    """(columns, rows): each column times the root of its variance."""
    shrunk: int
    """How many of them are features. The unshrunk ones come last."""
    stretch: Floats
    uppers: Floats
    """For each response or for all, the Cholesky factor of the posterior precision of phi's coefficients.
    With more columns than rows, it is that of the covariance of the rows instead."""
    half_log_det: float
    """Of that covariance, summed over the responses. It is NaN if the block is numerically singular."""


@vector_kernel
def add_rows(residual: Floats, sign: float, columns: Matrix, white: Floats, features: Ints) -> None:
    """residual += sign * the fit of ``features``."""
    for j in features:
        x = column(columns, j)
        for c in range(len(residual)):
            if white[j, c] != 0.0:
                shift(residual, c, sign * white[j, c], x)


@vector_kernel
def shift(residual: Floats, c: int, factor: float, x: Floats) -> None:
    for i in range(len(x)):
        residual[c, i] += factor * x[i]


@vector_kernel
def project(x: Floats, rows: Floats, c: int) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * rows[c, i]
    return total


@kernel
def block_of(columns: Matrix, features: Ints, variance: Floats, stretch: Floats, unshrunk: int) -> Block:
    """The last so many of ``features`` are ``unshrunk``."""
    phi = scaled_rows(columns, features, variance)
    size, rows = phi.shape
    shrunk = size - unshrunk
    few = size <= rows
    order = min(size, rows)
    distinct = 1
    for each in stretch:
        if each != stretch[0]:
            distinct = len(stretch)
    uppers = np.zeros((distinct, order, order))
    add_gram(phi if few else phi[:shrunk], uppers[0], few)
    total = 0.0
    for c in range(distinct - 1, -1, -1):  # The first holds the Gram matrix until the others have read it.
        upper = uppers[c]
        for a in range(order):
            for b in range(a, order):
                upper[a, b] = uppers[0, a, b] * (1.0 if few else stretch[c])
            upper[a, a] += 1.0 / stretch[c] if few and a < shrunk else 1.0
        if not few:
            add_gram(phi[shrunk:], upper, False)
        total += half_log_det(upper) if cholesky(upper) else math.nan
        if few and stretch[c] != 1.0:
            total += 0.5 * shrunk * math.log(stretch[c])
    return Block(phi, shrunk, stretch, uppers, total * len(stretch) / distinct)


@kernel
def unexplained(block: Block, residual: Floats) -> float:
    """The residual's sum of squares under the rows' covariance, with the coefficients integrated out."""
    phi = block.phi
    few = len(phi) <= phi.shape[1]
    u = np.empty(block.uppers.shape[1])
    total = 0.0
    for c in range(len(residual)):
        for k in range(len(u)):
            u[k] = project(phi[k], residual, c) if few else residual[c, k]
        solve_transposed(block.uppers[min(c, len(block.uppers) - 1)], u)
        total += project(residual[c], residual, c) - dot(u, u) if few else dot(u, u)
    return total


@kernel
def log_evidence(block: Block, residual: Floats) -> float:
    """The log Bayes factor for the block, against none of its columns."""
    squares = 0.0
    for c in range(len(residual)):
        squares += project(residual[c], residual, c)
    return 0.5 * (squares - unexplained(block, residual)) - block.half_log_det


@kernel
def draw_rows(
    rng: Generator, block: Block, residual: Floats, features: Ints, variance: Floats, white: Floats
) -> None:
    """Draw the block's coefficients into ``white``."""
    phi = block.phi
    size, rows = phi.shape
    u = np.empty(size)
    for c in range(len(residual)):
        upper = block.uppers[min(c, len(block.uppers) - 1)]
        if size <= rows:
            for k in range(size):
                u[k] = project(phi[k], residual, c)
            solve_transposed(upper, u)
            for k in range(size):
                u[k] += rng.standard_normal()
            solve_upper(upper, u)
        else:
            _draw_through_rows(rng, block, upper, block.stretch[c], residual[c], u)
        for k in range(size):
            white[features[k], c] = u[k] * math.sqrt(variance[features[k]])


@kernel
def _draw_through_rows(
    rng: Generator, block: Block, upper: Floats, stretch: float, residual: Floats, u: Floats
) -> None:
    """Draw from the prior, and correct by what that leaves of the residual (Bhattacharya et al. 2016)."""
    left = np.empty(len(residual))
    assign(left, residual)
    for i in range(len(left)):
        left[i] += rng.standard_normal()
    for k in range(len(u)):
        u[k] = rng.standard_normal() * (math.sqrt(stretch) if k < block.shrunk else 1.0)
        add_scaled(left, -u[k], block.phi[k])
    cholesky_solve(upper, left)
    for k in range(len(u)):
        u[k] += dot(block.phi[k], left) * (stretch if k < block.shrunk else 1.0)
