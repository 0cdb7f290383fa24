"""Reduce z and R to a regression with no more rows than R has dimensions."""

from dataclasses import dataclass

import numpy as np

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.statistics.mismatch import Explanation, Search
from shrinkzoo.models.data.statistics.spectrum import NEGLIGIBLE

LEAST_UNEXPLAINED = 0.02
"""Under a mismatch, the share of y, and of its noise, that no effects may explain, however many they are."""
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
        return float(np.sum(self.root**2) / self.root.shape[1])


def exact(search: Search, found: Explanation, n: int) -> Reduction | None:
    """From the study's own R. None if no rows have these statistics."""
    root, target = _whitened(search, found, n, search.spectrum.values)
    rest = 1 - float(target @ target)
    return Reduction(root, target, max(rest, 0.0)) if rest > -ROUNDING else None


def allowing(search: Search, found: Explanation, n: int, reference_size: int | None) -> Reduction:
    """From another R. Each row is divided by its own error, so that sigma keeps its meaning."""
    if search.error(found) > max(GROSS_ERROR * np.mean(search.z**2), LEAST_GROSS_ERROR):
        raise ValueError(
            "R does not describe these z: variants that it calls close have unrelated scores. Check that "
            "they are in the same order, that both count the same alleles (pass alleles= and "
            "reference_alleles=), and that the panel is of the study's ancestry."
        )
    values = search.spectrum.values
    effects = list(found.moves.effects)
    signal = float((found.coef[: len(effects)] @ search.spectrum.vectors[effects]) ** 2 @ values)
    unexplained = max(1 - signal / (n - 1), LEAST_UNEXPLAINED)
    noise = max(found.noise, unexplained + (0.0 if reference_size is None else signal / reference_size))
    variances = noise * values + found.blur * np.sqrt(values) + found.nugget
    root, target = _whitened(search, found, n, variances / unexplained)
    return _with_residual(root, target, effects, unexplained)


def _whitened(search: Search, found: Explanation, n: int, variances: Floats) -> tuple[Floats, Floats]:
    """Along an eigenvector with value d, z has the mean d b and one of those ``variances``, over sigma's."""
    signs = search.signs(found.moves)
    inside = search.spectrum.values > 0
    vectors = search.spectrum.vectors
    spread = np.sqrt(np.maximum(variances, NEGLIGIBLE))
    root = (vectors * (search.spectrum.values / spread))[:, inside].T * signs
    target = (search.z * signs) @ vectors / spread
    if not found.moves.outliers:
        return root, target[inside] / np.sqrt(n - 1)

    # An outlier's error is integrated out. Where R has no variance, z shows that error alone.
    errors = vectors[list(found.moves.outliers)] / spread
    seen = errors[:, ~inside]
    precision = seen @ seen.T + np.eye(len(seen)) / search.reach**2
    target = target[inside] - np.linalg.solve(precision, seen @ target[~inside]) @ errors[:, inside]
    doubt = np.linalg.solve(np.linalg.cholesky(precision), errors[:, inside])
    _, sizes, directions = np.linalg.svd(doubt, full_matrices=False)
    removed = directions.T * (1 - 1 / np.sqrt(1 + sizes**2))
    return root - removed @ (directions @ root), (target - removed @ (directions @ target)) / np.sqrt(n - 1)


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
