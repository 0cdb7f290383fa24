"""Reduce z and R to a regression with no more rows than R has dimensions."""

from dataclasses import dataclass

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.statistics.mismatch import NOTABLE, Explanation, Search
from shrinkzoo.models.statistics.panel import LEAST_UNEXPLAINED, Panel
from shrinkzoo.models.statistics.sample_size import refuse_small_n

MOST_STRETCH = 0.5
"""Making room for z may add this much to a variant's variance. It usually adds a few times 1 / n."""
ROUNDING = 1e-6
"""How far a perfect fit may seem to explain more than all the variance."""
GROSS_ERROR = 0.5
"""Of the mean square of z. Beyond it, z is taken to be shuffled or unaligned. Less is allowed for."""
LEAST_GROSS_ERROR = 1.5
"""With no effects, a fair panel may miss most of a score's variance, which is then only 1."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """Rows in which X'X is ``root' root`` and X'y is ``root' target``, where R and 1 are X'X and y'y."""

    root: Floats
    target: Floats
    rest: float
    """The sum of squares of y in the directions that no column has."""

    @property
    def information(self) -> float:
        """A typical variant's, as a share of what it would be with the study's own R."""
        return float(np.einsum("ij,ij", self.root, self.root) / self.root.shape[1])


def exact(search: Search, found: Explanation, n: int) -> Reduction | None:
    """From the study's own R. None if no rows have these statistics."""
    spectrum, signs = search.spectrum, search.signs(found.moves)
    target = (search.z * signs) @ spectrum.vectors / np.sqrt(spectrum.values * (n - 1))
    rest = 1 - float(target @ target)
    return Reduction(spectrum.factor.T * signs, target, max(rest, 0.0)) if rest > -ROUNDING else None


def allowing(search: Search, found: Explanation, n: int, reference_size: int | None) -> Reduction:
    """From another R. Each row is divided by its own error, so that sigma keeps its meaning."""
    if search.error(found) > max(GROSS_ERROR * np.mean(search.z**2), LEAST_GROSS_ERROR):
        raise ValueError(
            "R does not describe these z: variants that it calls close have unrelated scores. Check that "
            "they are in the same order, that both count the same alleles (pass alleles= and "
            "reference_alleles=), and that the panel is of the study's ancestry."
        )
    signs = search.signs(found.moves)
    values, vectors = search.spectrum.values, search.spectrum.vectors * signs[:, None]
    gaps = search.gaps(found)
    outliers = [j for j in found.moves.outliers if abs(gaps[j]) > NOTABLE]
    mended = search.z.copy()
    mended[outliers] -= (gaps * signs)[outliers]

    panel = Panel(mended, values, vectors, n, 0.0 if reference_size is None else 1 / reference_size)
    error = panel.error()
    refuse_small_n(panel, error)
    spread = np.sqrt(error.variances)
    rows = np.column_stack([(vectors * values).T, mended @ vectors / np.sqrt(n - 1)]) / spread[:, None]
    if outliers:
        rows = _discounted(rows, _doubt(search, found, outliers) / spread)
    rows *= np.sqrt(error.unexplained)
    return _with_residual(rows[:, :-1], rows[:, -1], error.effects, error.unexplained)


def _doubt(search: Search, found: Explanation, outliers: list[int]) -> Floats:
    """A matrix D for which D'D is the covariance that the outliers' errors add, along the eigenvectors.

    Where R has no variance, z shows those errors alone. That much of them is known.
    """
    inside = search.spectrum.all_values > 0
    errors = search.spectrum.of_variants(outliers)
    seen = errors[:, ~inside]
    precision = seen @ seen.T / found.nugget + np.eye(len(seen)) / search.reach**2
    return np.linalg.solve(np.linalg.cholesky(precision), errors[:, inside])


def _discounted(rows: Floats, doubt: Floats) -> Floats:
    """Whiten rows whose covariance is I + doubt' doubt."""
    _, sizes, directions = np.linalg.svd(doubt, full_matrices=False)
    return rows - directions.T * (1 - 1 / np.sqrt(1 + sizes**2)) @ (directions @ rows)


def _with_residual(root: Floats, target: Floats, effects: list[int], unexplained: float) -> Reduction:
    """Complete y so that the clear ``effects`` leave that much of it ``unexplained``.

    If R has more dimensions than the study has rows, the scores alone leave more. A new row then takes over
    part of their residual. It keeps X'y and the fit of those effects, and changes X'X as little as can be.
    """
    fitted = root[:, effects] @ np.linalg.lstsq(root[:, effects], target)[0]
    residual = target - fitted
    room = (1 - LEAST_UNEXPLAINED) * unexplained
    if residual @ residual <= room:
        return Reduction(root, target, unexplained - float(residual @ residual))
    kept = room / (residual @ residual)
    moved = np.sqrt(room * (1 - kept))
    row = (1 - kept) * (residual @ root) / moved
    if np.max(row**2) > MOST_STRETCH:
        raise ValueError(
            "These z are too large for n and R: together the variants would explain more than all of the "
            "trait's variance. Check n, and that R is for these variants."
        )
    return Reduction(np.vstack([root, row]), np.r_[fitted + kept * residual, moved], unexplained - room)
