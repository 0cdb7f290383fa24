"""Check a correlation matrix, and find its eigenvectors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats

ROUNDING = 0.011
"""How far an entry may be from what it should be: a unit in the second decimal."""
NEGLIGIBLE = 1e-10
"""An eigenvalue below this is zero but for floating-point error."""
MOST_NEGATIVE = 0.2
"""Of the trace, in negative eigenvalues. Two decimals leave up to 0.12 among 10,000 variants."""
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
    """R is ``vectors @ diag(values) @ vectors.T``, but for its errors."""

    values: Floats
    vectors: Floats
    copies: int
    """The number of variants that repeat an earlier one, but for its sign."""

    @classmethod
    def of(cls, R: Floats, variants: pd.Index) -> "Spectrum":
        """Errors in the entries spread eigenvalues evenly about zero, so any within that spread is zeroed."""
        _check_entries(R, variants)
        values, vectors = scipy.linalg.eigh((R + R.T) / 2, overwrite_a=True, check_finite=False, driver="evd")
        if -values[values < 0].sum() > MOST_NEGATIVE * len(R):
            raise ValueError(
                f"R is far from any correlation matrix: it has the eigenvalue {values[0]:.3g}. Rounding does "
                "not explain that. Compute all of it from one set of individuals, with no window or cut-off."
            )
        copies = np.count_nonzero(np.tril(np.abs(R) > 1 - NEGLIGIBLE, -1).any(axis=1))
        return cls(np.where(values > max(-values[0], NEGLIGIBLE), values, 0.0), vectors, int(copies))

    @cached_property
    def squares(self) -> Floats:
        """Of the vectors' entries."""
        return self.vectors**2

    @property
    def positive(self) -> tuple[Floats, Floats]:
        """The values above zero, rising, and their vectors."""
        first = np.count_nonzero(self.values == 0)
        return self.values[first:], self.vectors[:, first:]

    @property
    def factor(self) -> Floats:
        """(variants, rank): a square root of R."""
        values, vectors = self.positive
        return vectors * np.sqrt(values)


def _check_entries(R: Floats, variants: pd.Index) -> None:
    gaps = (~np.isfinite(R)).sum(axis=1)
    if gaps.any():
        raise ValueError(
            f"R has missing values (NaN), most of all for the variants {listed(variants[gaps == gaps.max()])}"
            ". Compute every pair, with no window or cut-off, or drop those variants from R."
        )
    if (wrong := np.abs(np.diag(R) - 1) > ROUNDING).any():
        raise ValueError(
            f"R must have 1 on its diagonal, but has {np.diag(R)[wrong][0]:.3g} for "
            f"{listed(variants[wrong][:1])}. Give correlations, not covariances."
        )
    for excess, complaint in (
        (np.abs(R) - 1, "R has a correlation beyond -1 or 1"),
        (np.abs(R - R.T), "R is not symmetric (give both triangles)"),
    ):
        if excess.max() > ROUNDING:
            pair = np.unravel_index(excess.argmax(), R.shape)
            raise ValueError(f"{complaint}: see the variants {listed(variants[list(pair)])}.")


def refuse_squared(R: Floats, z: Floats) -> None:
    """``R`` has the signs that it was given. Squares have a higher rank, so may seem to fit z."""
    if R.min() >= 0 and len(R) > 1 and (_has_lost_signs(R) or _favours_root(R, z)):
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
