"""Sigma: the units in which it is the identity, its updates, and the responses that are missing."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, dot, kernel, lean_kernel, vector_kernel
from shrinkzoo.models.numerics.evidence import Noise
from shrinkzoo.models.numerics.linalg import cholesky, solve_transposed

ORTHOGONAL = 1e-14
"""Two rows count as orthogonal once their cosine is below this."""
MOST_PASSES = 40
SLICE_WIDTH = 4.0
"""Over the root of the degrees of freedom, it is about three standard deviations of a log chi-square."""


class Frame(NamedTuple):
    """Sigma = root' root, and a row of coefficients is white root.

    Of all such roots, it is the one under which the slab has no correlation either.
    """

    root: Floats
    whitener: Floats
    """The inverse of root'."""
    stretch: Floats
    """The slab's variance along each axis, over the noise's. It is 1 where the slab has Sigma's shape."""
    from_round: Floats
    to_round: Floats
    """A root of the slab's fixed shape, and its inverse."""

    @classmethod
    def empty(cls, shape: Floats) -> "Frame":
        q = len(shape)
        root = np.ascontiguousarray(np.linalg.cholesky(shape).T)
        return cls(np.empty((q, q)), np.empty((q, q)), np.empty(q), root, np.linalg.inv(root))


@kernel
def _orthogonalise(root: Floats) -> None:
    """Rotate pairs of rows, which leaves root' root as it is, until all are orthogonal (Jacobi's method)."""
    q = len(root)
    for _ in range(MOST_PASSES):
        turned = False
        for a in range(q):
            for b in range(a + 1, q):
                first = dot(root[a], root[a])
                second = dot(root[b], root[b])
                cross = dot(root[a], root[b])
                if abs(cross) <= ORTHOGONAL * math.sqrt(first * second):
                    continue
                turned = True
                angle = 0.5 * math.atan(2.0 * cross / (first - second))
                cosine = math.cos(angle)
                sine = math.sin(angle)
                for c in range(q):
                    kept = root[a, c]
                    root[a, c] = cosine * kept + sine * root[b, c]
                    root[b, c] = cosine * root[b, c] - sine * kept
        if not turned:
            return


@kernel
def set_frame(frame: Frame, root: Floats, fixed_shape: bool) -> None:
    """From any matrix for which root' root is Sigma."""
    q = len(root)
    rounded = combined(root, frame.to_round)  # In these units a slab of fixed shape is round.
    _orthogonalise(rounded)
    noise = np.empty(q)
    mean_log = 0.0
    for c in range(q):
        noise[c] = dot(rounded[c], rounded[c])
        mean_log += math.log(noise[c]) / q
    turned = combined(rounded, frame.from_round)
    for c in range(q):
        for a in range(q):
            frame.root[c, a] = turned[c, a]
            frame.whitener[c, a] = dot(rounded[c], frame.to_round[a]) / noise[c]
        frame.stretch[c] = math.exp(mean_log) / noise[c] if fixed_shape and q > 1 else 1.0


@kernel
def combined(weights: Floats, rows: Floats) -> Floats:
    """The product of a small square matrix and ``rows``."""
    result = np.zeros(rows.shape)
    for c in range(len(rows)):
        for a in range(len(rows)):
            add_scaled(result[c], weights[c, a], rows[a])
    return result


@kernel
def prior_squares(frame: Frame, noise: Noise) -> float:
    """What Sigma's prior adds to a whitened sum of squares: tr(scale Sigma^-1)."""
    total = 0.0
    for c in range(len(frame.root)):
        for a in range(len(frame.root)):
            total += frame.whitener[c, a] * dot(noise.scale[a], frame.whitener[c])
    return total


@kernel
def scale_shape(noise: Noise, q: int) -> float:
    """The shape of the inverse gamma posterior of a factor on all of Sigma."""
    return 0.5 * (noise.n + q + 2) * q


@kernel
def draw_size(rng: Generator, frame: Frame, noise: Noise, squares: float) -> bool:
    """Multiply Sigma by a factor from its posterior, given the whitened sum of ``squares``."""
    q = len(frame.root)
    total = squares + prior_squares(frame, noise)
    if not total > 0.0:
        return False
    factor = math.sqrt(0.5 * total / rng.standard_gamma(scale_shape(noise, q)))
    for c in range(q):
        for a in range(q):
            frame.root[c, a] *= factor
            frame.whitener[c, a] /= factor
    return True


@kernel
def _bartlett(rng: Generator, upper: Floats, chi_squares: Floats) -> Floats:
    """The Cholesky factor of an inverse Wishart whose scatter is U'U, given Bartlett's diagonal.

    With A upper triangular such that A A' is a standard Wishart, it is A^-1 U.
    """
    q = len(upper)
    root = np.zeros((q, q))
    for c in range(q - 1, -1, -1):
        assign(root[c, c:], upper[c, c:])
        for later in range(c + 1, q):
            add_scaled(root[c], -rng.standard_normal(), root[later])
        for b in range(c, q):
            root[c, b] /= math.sqrt(chi_squares[c])
    return root


@kernel
def draw_sigma(rng: Generator, frame: Frame, noise: Noise, scatter: Floats) -> bool:
    """Under the paper's slab, from its inverse Wishart given the variances. False if there is none."""
    q = len(scatter)
    chi_squares = np.empty(q)
    for c in range(q):
        add_scaled(scatter[c], 1.0, noise.scale[c])
        chi_squares[c] = 2.0 * rng.standard_gamma(0.5 * (noise.n + 3 + c))
    if not cholesky(scatter):
        return False
    set_frame(frame, _bartlett(rng, scatter, chi_squares), False)
    return True


@lean_kernel
def _log_gain(step: float, df: float, chi_square: float, squares: float, q: int) -> float:
    """In the density of the log of one of Bartlett's chi-squares, for that step."""
    return 0.5 * (df * step - chi_square * math.expm1(step) - squares * math.expm1(step / q))


@lean_kernel
def _slice_step(rng: Generator, df: float, chi_square: float, squares: float, q: int) -> float:
    """Neal's (2003) slice sampler, which steps out. The density is log-concave."""
    level = -rng.standard_exponential()
    width = SLICE_WIDTH / math.sqrt(df)
    low = -width * rng.random()
    high = low + width
    while _log_gain(low, df, chi_square, squares, q) > level:
        low -= width
    while _log_gain(high, df, chi_square, squares, q) > level:
        high += width
    while True:
        step = low + (high - low) * rng.random()
        if not _log_gain(step, df, chi_square, squares, q) <= level:
            return step
        if step < 0.0:
            low = step
        else:
            high = step


@kernel
def cholesky_root(frame: Frame, root: Floats) -> bool:
    """Fill ``root`` with Sigma's upper triangular one."""
    q = len(root)
    for a in range(q):
        for b in range(q):
            root[a, b] = 0.0
            for c in range(q if b >= a else 0):
                root[a, b] += frame.root[c, a] * frame.root[c, b]
    return cholesky(root)


@kernel
def _scatter(frame: Frame, noise: Noise, residual: Floats, unshrunk: Floats, variance: Floats) -> Floats:
    """Of all that Sigma scales itself: the whitened residual, the whitened unshrunk rows, and its prior."""
    q = len(frame.root)
    whitened = products(residual, residual)
    for k in range(len(unshrunk)):
        for c in range(q):
            add_scaled(whitened[c], unshrunk[k, c] / variance[k], unshrunk[k])
    half = combined(whitened, frame.root)
    scatter = noise.scale.copy()
    for a in range(q):
        for c in range(q):
            add_scaled(scatter[a], frame.root[c, a], half[c])
    return scatter


@kernel
def draw_shape(
    rng: Generator,
    frame: Frame,
    noise: Noise,
    residual: Floats,
    white: Floats,
    variance: Floats,
    active: Ints,
    p: int,
) -> None:
    """Under a slab of fixed shape, move Sigma given the coefficients.

    Its density is an inverse Wishart's times the slab's, which sees only the determinant. So of Bartlett's
    factors only the chi-squares are changed by it. Each is moved in turn, and the rest are drawn exactly.
    """
    q = len(frame.root)
    upper = _scatter(frame, noise, residual, white[p:], variance[p:])
    old_root = frame.root.copy()
    triangle = np.empty((q, q))
    if not (cholesky(upper) and cholesky_root(frame, triangle)):
        return
    squares = 0.0
    for j in active:
        for c in range(q if j < p else 0):
            squares += white[j, c] ** 2 / (variance[j] * frame.stretch[c])
    chi_squares = np.empty(q)
    for c in range(q):
        chi_squares[c] = (upper[c, c] / triangle[c, c]) ** 2
        step = _slice_step(rng, noise.n + 3.0 + c + len(active), chi_squares[c], squares, q)
        chi_squares[c] *= math.exp(step)
        squares *= math.exp(step / q)
    set_frame(frame, _bartlett(rng, upper, chi_squares), True)
    to_new = products(frame.whitener, old_root)
    row = np.empty(q)
    for j in active:
        assign(row, white[j])
        for c in range(q):
            white[j, c] = dot(to_new[c], row)


@kernel
def impute(rng: Generator, missing: Bools, frame: Frame, target: Floats, residual: Floats) -> None:
    """Redraw each row's missing entries jointly, given its others. ``residual`` is whitened."""
    q = len(frame.root)
    inverse = frame.whitener
    gaps = np.empty(q, dtype=np.int64)
    step = np.empty(q)
    for i in range(target.shape[1]):
        size = 0
        for c in range(q):
            if missing[c, i]:
                gaps[size] = c
                size += 1
        if size == 0:
            continue
        precision = np.zeros((size, size))
        for a in range(size):
            step[a] = 0.0
            for c in range(q):
                step[a] -= inverse[c, gaps[a]] * residual[c, i]
                for b in range(size):
                    precision[a, b] += inverse[c, gaps[a]] * inverse[c, gaps[b]]
        cholesky(precision)
        solve_transposed(precision, step[:size])
        for a in range(size - 1, -1, -1):
            step[a] += rng.standard_normal()
            for b in range(a + 1, size):
                step[a] -= precision[a, b] * step[b]
            step[a] /= precision[a, a]
            target[gaps[a], i] += step[a]
            for c in range(q):
                residual[c, i] += inverse[c, gaps[a]] * step[a]


@vector_kernel
def products(left: Floats, right: Floats) -> Floats:
    """left right'. For the few rows met here, loops beat a call to BLAS."""
    result = np.empty((len(left), len(right)))
    for b in range(len(right)):
        for a in range(len(left)):
            total = 0.0
            for i in range(left.shape[1]):
                total += left[a, i] * right[b, i]
            result[a, b] = total
    return result
