"""Check a correlation matrix, and find its eigenvectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats

ROUNDING = 0.011
"""How far an entry may be from what it should be: a unit in the second decimal."""
NEGLIGIBLE = 1e-10
"""An eigenvalue below this is zero but for floating-point error."""
MOST_NEGATIVE = 0.2
"""Of the trace, in negative eigenvalues. Two decimals leave up to 0.12 among 10,000 variants."""
NARROW = 0.8
"""Below this rank over the number of variants, it pays to find the eigenvectors through a square root."""
FEWEST_NARROW = 100
FINE_ROUNDING = 2e-4
"""Entries with no more error than this leave the range all but whole."""
STRIP = 32
"""Rows that are checked at once, which stay in the cache."""
UNLINKED_PAIRS = 20
"""So many sample correlations near zero are never all positive by chance."""
LOST_SIGNS = 0.3
"""A negative eigenvalue of this size is more than rounding leaves in the root of a formula's matrix."""
PAIR_NOISE = 0.01
"""A variance that keeps a pair of perfect proxies from having no spread at all."""
PAIR_VOTE = 3.0
SQUARED_VOTES = 15.0
"""In log likelihood: the most that one pair may say for R being squared, and what all must say together."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """R is ``vectors @ diag(values) @ vectors.T``, but for its errors.

    Its null space is given no basis, which could take far longer to find. A rotated vector holds its own
    projection on that space, and then its lengths along ``vectors``.
    """

    values: Floats
    """Those above zero, rising."""
    vectors: Floats
    copies: int
    """The number of variants that repeat an earlier one, but for its sign."""

    @classmethod
    def of(cls, R: Floats, variants: pd.Index) -> "Spectrum":
        """Errors in the entries spread eigenvalues evenly about zero, so any within that spread is zeroed."""
        symmetric, copies = _checked(R, variants)
        values, vectors, spread = _leading(symmetric) or _whole(symmetric)
        first = np.searchsorted(values, max(spread, NEGLIGIBLE), side="right")
        return cls(values[first:], np.ascontiguousarray(vectors[:, first:]), copies)

    @property
    def factor(self) -> Floats:
        """(variants, rank): a square root of R."""
        return self.vectors * np.sqrt(self.values)

    @property
    def null(self) -> slice:
        """Where a rotated vector has its projection."""
        p, rank = self.vectors.shape
        return slice(0, p if rank < p else 0)

    @cached_property
    def all_values(self) -> Floats:
        """For each entry of a rotated vector."""
        return np.r_[np.zeros(self.null.stop), self.values]

    def rotate(self, vector: Floats) -> Floats:
        inside = vector @ self.vectors
        return np.r_[(vector - self.vectors @ inside)[self.null], inside]

    def of_variants(self, variants: Sequence[int]) -> Floats:
        """A row for each: its unit vector, rotated."""
        for j in set(variants) - self._units.keys():
            outside = -(self.vectors[self.null] @ self.vectors[j])
            outside[j : j + 1] += 1
            self._units[j] = np.r_[outside, self.vectors[j]]
        return np.reshape([self._units[j] for j in variants], (len(variants), len(self.all_values)))

    def of_effects(self, variants: Sequence[int]) -> Floats:
        """A row for each: its column of R, rotated."""
        return np.pad(self.vectors[list(variants)] * self.values, ((0, 0), (self.null.stop, 0)))

    def back(self, rotated: Floats) -> Floats:
        """The inverse of ``rotate``, for each column."""
        result = self.vectors @ rotated[self.null.stop :]
        result[self.null] += rotated[self.null]
        return result

    def diagonal(self, weight: Floats) -> Floats:
        """Of the matrix that multiplies a rotated vector by ``weight``."""
        of_null = weight[0] if self.null.stop else 0.0
        return self._squares @ weight[self.null.stop :] + of_null * self._outside

    @cached_property
    def _units(self) -> dict[int, Floats]:
        return {}

    @cached_property
    def _squares(self) -> Floats:
        return self.vectors**2

    @cached_property
    def _outside(self) -> Floats:
        return np.maximum(1 - self._squares.sum(axis=1), 0)


def _eigenvectors(matrix: Floats) -> tuple[Floats, Floats]:
    return scipy.linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")


def _whole(R: Floats) -> tuple[Floats, Floats, float]:
    """The eigenvalues, their vectors, and how far errors spread them."""
    values, vectors = _eigenvectors(R)
    if -values[values < 0].sum() > MOST_NEGATIVE * len(R):
        raise ValueError(
            f"R is far from any correlation matrix: it has the eigenvalue {values[0]:.3g}. Rounding does "
            "not explain that. Compute all of it from one set of individuals, with no window or cut-off."
        )
    return values, vectors, -values[0]


def _leading(R: Floats) -> tuple[Floats, Floats, float] | None:
    """The same at a fraction of the cost, if R has a low rank but for rounding, as from a small panel.

    A pivoted Cholesky factorisation finds its range, and a step of subspace iteration takes out the rounding.
    """
    triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(R.T, tol=NEGLIGIBLE / len(R), lower=True)
    if rank > NARROW * len(R) or len(R) < FEWEST_NARROW:
        return None
    root = np.empty((len(R), rank))
    root[order - 1] = np.tril(triangle[:, :rank])
    probe = np.random.default_rng(0).standard_normal(len(R))
    if np.abs(R @ probe - root @ (probe @ root)).max() < NEGLIGIBLE:
        values, vectors = _eigenvectors(root.T @ root)
        return values, root @ (vectors / np.sqrt(np.maximum(values, NEGLIGIBLE))), 0.0
    basis = scipy.linalg.qr(R @ root, mode="economic", overwrite_a=True, check_finite=False)[0]
    values, vectors = _eigenvectors(basis.T @ R @ basis)
    vectors = basis @ vectors
    left = LinearOperator(R.shape, lambda x: R @ x - vectors @ (values * (x @ vectors)), dtype=float)
    (largest,) = eigsh(left, 1, v0=probe, tol=0.1, return_eigenvectors=False)
    spread = max(abs(largest), -values[0])
    return (values, vectors, spread) if spread < FINE_ROUNDING * np.sqrt(len(R)) else None


def _checked(R: Floats, variants: pd.Index) -> tuple[Floats, int]:
    """A symmetric copy, and the number of variants that repeat an earlier one."""
    if not np.isfinite(R.sum()) and (gaps := (~np.isfinite(R)).sum(axis=1)).any():
        raise ValueError(
            f"R has missing values (NaN), most of all for the variants {listed(variants[gaps == gaps.max()])}"
            ". Compute every pair, with no window or cut-off, or drop those variants from R."
        )
    if (wrong := np.abs(np.diag(R) - 1) > ROUNDING).any():
        raise ValueError(
            f"R must have 1 on its diagonal, but has {np.diag(R)[wrong][0]:.3g} for "
            f"{listed(variants[wrong][:1])}. Give correlations, not covariances."
        )
    symmetric = np.empty(R.shape)
    copies = 0
    for first in range(0, len(R), STRIP):
        at = slice(first, first + STRIP)
        rows, mirrored = R[at], R[:, at].T
        size = np.abs(rows)
        for excess, limit, complaint in (
            (size, 1 + ROUNDING, "R has a correlation beyond -1 or 1"),
            (np.abs(rows - mirrored), ROUNDING, "R is not symmetric (give both triangles)"),
        ):
            if excess.max() > limit:
                row, column = np.unravel_index(excess.argmax(), excess.shape)
                raise ValueError(f"{complaint}: see the variants {listed(variants[[first + row, column]])}.")
        copies += int(np.count_nonzero(np.tril(size > 1 - NEGLIGIBLE, first - 1).any(axis=1)))
        np.multiply(rows + mirrored, 0.5, out=symmetric[at])
    return symmetric, copies


def refuse_squared(R: Floats, z: Floats, signs: Floats) -> None:
    """Squares have a higher rank, so may seem to fit z. ``signs`` restore R's own, and are 0 where unsure."""
    if any((row * signs * sign < 0).any() for row, sign in zip(R, signs, strict=True)):
        return
    sure = np.flatnonzero(signs)
    R, z = np.abs(R[np.ix_(sure, sure)]), z[sure] * signs[sure]
    if len(R) > 1 and (_has_lost_signs(R) or _favours_root(R, z)):
        raise ValueError(
            "R has no negative entry where some are to be expected: it seems to hold r-squared. Give the "
            "signed correlations, as from PLINK's --r rather than --r2."
        )


def _has_lost_signs(R: Floats) -> bool:
    """Sample correlations near zero fall on both sides of it, and their sizes alone are not definite.

    A matrix from a formula, with blocks or a steady decay, has a definite square root.
    """
    if np.count_nonzero((R > 0) & (R < ROUNDING)) < 2 * UNLINKED_PAIRS:
        return False
    return bool(scipy.linalg.eigvalsh(np.sqrt(R), subset_by_index=(0, 0))[0] < -LOST_SIGNS)


def _favours_root(R: Floats, z: Floats) -> bool:
    """Whether the z of each variant and its closest partner fit the square root better, of either sign.

    Only z of opposite signs count for it. Near a strong effect, like signs fit any larger correlation.
    """
    partner = (R - 2 * np.eye(len(R))).argmax(axis=1)
    first, second = np.unique(np.sort([np.arange(len(R)), partner], axis=0), axis=1)

    def log_density(r: Floats) -> Floats:
        determinant = (1 + PAIR_NOISE) ** 2 - r**2
        form = (1 + PAIR_NOISE) * (z[first] ** 2 + z[second] ** 2) - 2 * r * z[first] * z[second]
        return -0.5 * (form / determinant + np.log(determinant))

    entry = np.minimum(R[first, second], 1.0)
    either = np.logaddexp(log_density(np.sqrt(entry)), log_density(-np.sqrt(entry))) - np.log(2)
    most = np.where(z[first] * z[second] < 0, PAIR_VOTE, 0.0)
    votes = np.clip(either - log_density(entry), -PAIR_VOTE, most)
    return bool(votes.sum() > SQUARED_VOTES)
