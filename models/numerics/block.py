"""A block of coefficients with normal priors under a Gaussian likelihood: its evidence, and a draw.

``columns`` is (columns, rows), and a residual is (responses, rows) and leaves the block out. The responses
are independent, and row i has the precision root[i]**2 in each. Coefficient (j, c) has the variance
variance[j] stretch[c] if it is one of the p features', and otherwise variance[j].

With Phi the columns times both roots, the smaller of I + Phi Phi' and I + Phi' Phi is factorised. For the
latter, Woodbury's identity does the rest (Bhattacharya et al. 2016).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import (
    add_scaled,
    assign,
    dot,
    inline_kernel,
    kernel,
    lean_kernel,
    vector_kernel,
)
from shrinkzoo.models.numerics.linalg import (
    add_gram,
    cholesky,
    cholesky_solve,
    half_log_det,
    solve_transposed,
    solve_upper,
)
from shrinkzoo.models.numerics.packed import Matrix, add_column, column


class Block(NamedTuple):
    features: Ints
    shrunk: int
    """How many of them ``stretch`` applies to. They come first."""
    sd: Floats
    root: Floats
    stretch: Floats
    phi: Floats
    uppers: Floats
    """The Cholesky factor: one for each response, or one for all if their stretch is the same."""
    half_log_det: float
    """Of the rows' covariance, summed over the responses. It is NaN if the block is numerically singular."""


@vector_kernel
def block_of(columns: Matrix, among: Ints, variance: Floats, root: Floats, stretch: Floats, p: int) -> Block:
    """Of those ``among`` the columns whose variance is not zero."""
    features = np.empty(len(among), dtype=np.int64)
    size = shrunk = 0
    for j in among:
        features[size] = j
        size += variance[j] > 0.0
        shrunk += variance[j] > 0.0 and j < p
    sd = np.empty(size)
    phi = np.empty((size, len(root)))
    for k in range(size):
        factor = sd[k] = math.sqrt(variance[features[k]])
        x = column(columns, features[k])
        for i in range(len(root)):
            phi[k, i] = factor * root[i] * x[i]
    uppers, volume = _factorised(phi, shrunk, stretch)
    return Block(features[:size], shrunk, sd, root, stretch, phi, uppers, volume)


@kernel
def _factorised(phi: Floats, shrunk: int, stretch: Floats) -> tuple[Floats, float]:
    few = len(phi) <= phi.shape[1]
    order = len(phi) if few else phi.shape[1]
    distinct = 1
    for each in stretch:
        if each != stretch[0]:
            distinct = len(stretch)
    uppers = np.zeros((distinct, order, order))
    add_gram(phi[: len(phi) if few else shrunk], uppers[0], few)
    total = 0.0
    for c in range(distinct - 1, -1, -1):  # The first holds the Gram matrix until the others have read it.
        upper = uppers[c]
        for a in range(order):
            for b in range(a, order):
                upper[a, b] = uppers[0, a, b] * (1.0 if few else stretch[c])
            upper[a, a] += 1.0 / stretch[c] if few and a < shrunk else 1.0
        if not few:
            add_gram(phi[shrunk:], upper, few)
        total += half_log_det(upper) if cholesky(upper) else math.nan
        if few and stretch[c] != 1.0:
            total += 0.5 * shrunk * math.log(stretch[c])
    return uppers, total * len(stretch) / distinct


@vector_kernel
def _whitened(block: Block, residual: Floats) -> Floats:
    """With few columns, what they explain of each response. With more than rows, what they leave."""
    phi, root, uppers = block.phi, block.root, block.uppers
    few = len(phi) <= len(root)
    white = np.empty((len(residual), uppers.shape[1]))
    for c in range(len(white)):
        for k in range(white.shape[1]):
            total = 0.0
            for i in range(len(root) if few else 0):
                total += phi[k, i] * root[i] * residual[c, i]
            white[c, k] = total if few else root[k] * residual[c, k]
        solve_transposed(uppers[min(c, len(uppers) - 1)], white[c])
    return white


@vector_kernel
def _product(root: Floats, residual: Floats, a: int, b: int) -> float:
    total = 0.0
    for i in range(len(root)):
        total += root[i] ** 2 * residual[a, i] * residual[b, i]
    return total


@kernel
def scatter_of(block: Block, residual: Floats) -> Floats:
    """The responses' products under the rows' covariance, with the coefficients integrated out."""
    white = _whitened(block, residual)
    scatter = np.empty((len(white), len(white)))
    for a in range(len(white)):
        for b in range(a + 1):
            total = dot(white[a], white[b])
            if len(block.phi) <= len(block.root):
                total = _product(block.root, residual, a, b) - total
            scatter[a, b] = scatter[b, a] = total
    return scatter


@kernel
def unexplained(block: Block, residual: Floats) -> float:
    """The trace of that."""
    scatter = scatter_of(block, residual)
    total = 0.0
    for c in range(len(scatter)):
        total += scatter[c, c]
    return total


@kernel
def block_evidence(block: Block, residual: Floats) -> float:
    """The log Bayes factor for the block, against none of its columns."""
    if len(block.phi) == 0:
        return 0.0
    white = _whitened(block, residual)
    total = 0.0
    for c in range(len(white)):
        squares = dot(white[c], white[c])
        total += (
            squares if len(block.phi) <= len(block.root) else _product(block.root, residual, c, c) - squares
        )
    return 0.5 * total - block.half_log_det


@kernel
def ridge(block: Block, c: int, target: Floats, centre: Floats) -> Floats:
    """The mode of u in response c, if ``target`` is Phi' u plus noise, and u's prior mean is ``centre``."""
    phi = block.phi
    upper = block.uppers[min(c, len(block.uppers) - 1)]
    u = np.empty(len(phi))
    if len(phi) <= len(target):
        for k in range(len(u)):
            u[k] = centre[k] / _spread(block, k, c) + dot(phi[k], target)
        cholesky_solve(upper, u)
        return u
    left = np.empty(len(target))
    assign(left, target)
    for k in range(len(u)):
        add_scaled(left, -centre[k], phi[k])
    cholesky_solve(upper, left)
    for k in range(len(u)):
        u[k] = centre[k] + dot(phi[k], left) * _spread(block, k, c)
    return u


@inline_kernel
def _spread(block: Block, k: int, c: int) -> float:
    return block.stretch[c] if k < block.shrunk else 1.0


@kernel
def draw_block(rng: Generator, block: Block, residual: Floats, coef: Floats) -> None:
    """Into ``coef``, which is (columns, responses)."""
    size, rows = block.phi.shape
    white = _whitened(block, residual)
    for c in range(len(residual)):
        u = white[c]
        if size <= rows:
            for k in range(size):
                u[k] += rng.standard_normal()
            solve_upper(block.uppers[min(c, len(block.uppers) - 1)], u)
        else:  # The mode for data and a prior mean that are perturbed by their own noise.
            centre = np.empty(size)
            for k in range(size):
                centre[k] = rng.standard_normal() * math.sqrt(_spread(block, k, c))
            for i in range(rows):
                u[i] = block.root[i] * residual[c, i] + rng.standard_normal()
            u = ridge(block, c, u, centre)
        for k in range(size):
            coef[block.features[k], c] = u[k] * block.sd[k]


@lean_kernel
def add_fit(residual: Floats, sign: float, columns: Matrix, coef: Floats, features: Ints) -> None:
    """residual += sign * the fit of ``features``."""
    for j in features:
        for c in range(len(residual)):
            if coef[j, c] != 0.0:
                add_column(columns, j, sign * coef[j, c], residual[c])
