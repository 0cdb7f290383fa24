"""Estimate how far a correlation matrix is from the study's own, and find the variants that fit neither.

With the study's own R, the scores are z ~ N(R b, R) for sparse effects b. With another, they are taken as

    z ~ N(R b, noise R + blur R^(1/2) + nugget I + background R^2).

The nugget is that of Zou et al. (2022), PLoS Genetics 18:e1010299. It covers the haplotypes that the panel
never saw, and ``blur`` those that it saw too seldom, whose eigenvalues are too small. A panel of m
individuals also errs in R b, with a covariance of about (b'R b / m) R, so ``noise`` grows with the signal.
``background`` stands for effects too small to find, which would otherwise pass for a mismatch.

A greedy search adds effects, flips signs and sets variants aside, for as long as that raises the marginal
likelihood by more than the choice of a variant costs. It serves only to judge R and single variants.
What a panel's error then costs the effects is for ``panel.py`` to say.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.statistics.panel import MOST_EFFECTS
from shrinkzoo.models.statistics.spectrum import NEGLIGIBLE, Spectrum

SMALLEST_PANEL = 25
"""No panel is taken to err more than one of this size would."""
MISMATCH_EVIDENCE = 7.0
"""R is taken for the study's own, and the largest z for right, unless the log likelihood says this much."""
FLIP_COST = 3.0
OUTLIER_COST = 3.0
"""In log likelihood, beyond the log of the number of variants that every move costs."""
NOTABLE = 2.0
"""A gap between z and what its neighbours imply. Smaller ones are part of any panel's error."""
LEAST_NUGGET = 1e-3
"""Of a mismatch. Identical variants agree exactly, and would make the others' rounding look gross."""
OWN_NUGGET = 1e-7
"""With the study's own R: about what three decimals leave in z."""
MOST_MOVES = 200
ITERATIONS = 40
SETTLED = 1e-2
"""The variances are fitted until the log likelihood moves by less than this."""


@dataclass(frozen=True)
class Moves:
    """Positions of variants."""

    effects: tuple[int, ...] = ()
    flipped: tuple[int, ...] = ()
    outliers: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Explanation:
    """Some moves, and the variances that then fit best."""

    moves: Moves
    blur: float
    nugget: float
    score: float
    """The log marginal likelihood, less what the moves cost."""
    coef: Floats
    """Of the effects, and then of the outliers."""
    weight: Floats
    """The precision along each eigenvector."""
    absorbed: Floats
    """A matrix A for which P = diag(weight) - A A' is the precision with the coefficients integrated out."""
    pull: Floats
    """P z, along the eigenvectors."""


@dataclass(frozen=True, eq=False)
class Search:
    z: Floats
    spectrum: Spectrum
    unsure: Bools
    """The variants whose sign is as likely wrong as right."""
    allows_mismatch: bool = True
    spared: tuple[int, ...] = ()
    """Those that may not be set aside."""

    def best(self, start: Moves) -> Explanation:
        current = self.explain(start)
        for _ in range(MOST_MOVES):
            rivals = [self.explain(moves) for moves in self._proposals(current)]
            rival = max(rivals, key=lambda each: each.score, default=current)
            if rival.score <= current.score:
                break
            current = rival
        return current

    def error(self, found: Explanation) -> float:
        """The variance of a typical score that does not follow R."""
        return float(found.blur * np.sqrt(self.spectrum.values).sum() / len(self.z) + found.nugget)

    def signs(self, moves: Moves) -> Floats:
        signs = np.ones(len(self.z))
        signs[list(moves.flipped)] = -1
        return signs

    def explain(self, moves: Moves) -> Explanation:
        spectrum = self.spectrum
        rotated = self._rotated - 2 * self.z[list(moves.flipped)] @ spectrum.of_variants(moves.flipped)
        rows = np.vstack(
            [spectrum.of_effects(moves.effects), spectrum.of_variants(moves.outliers), rotated]
        ).T
        variances, log_likelihood = self._variances(rows)
        weight = 1 / (variances @ _shapes(spectrum.all_values))
        triangle = self._triangle(rows, weight)
        inverse = np.linalg.inv(triangle[:-1, :-1])
        coef = inverse @ triangle[:-1, -1]
        absorbed = weight[:, None] * (rows[:, :-1] @ inverse)
        pull = weight * (rotated - rows[:, :-1] @ coef)
        score = log_likelihood - self._cost(moves)
        return Explanation(moves, variances[1], variances[2], score, coef, weight, absorbed, pull)

    def _triangle(self, rows: Floats, weight: Floats) -> Floats:
        """Of the weighted columns under their prior. The last pivot is what they leave of z."""
        count = rows.shape[1]
        stacked = np.zeros((len(rows) + count, count), order="F")
        np.multiply(rows, np.sqrt(weight)[:, None], out=stacked[count:])
        np.fill_diagonal(stacked[:, :-1], 1 / self.reach)
        return np.triu(scipy.linalg.lapack.dgeqrf(stacked, overwrite_a=True)[0][:count])

    def _variances(self, rows: Floats) -> tuple[Floats, float]:
        """By a fixed point of the restricted likelihood's score equations, and that log likelihood."""
        spectrum = self.spectrum
        count = rows.shape[1]
        # All of the null space has one variance, so a few rows with the same products can stand for it.
        few = np.linalg.qr(rows[spectrum.null], mode="r") if spectrum.null.stop else rows[:0]
        rows = np.vstack([few, rows[spectrum.null.stop :]])
        shapes = _shapes(np.r_[np.zeros(len(few)), spectrum.values])
        dimensions = np.ones(len(rows))
        dimensions[: len(few)] = (len(self.z) - len(spectrum.values)) / max(len(few), 1)
        highest = np.array([1.0, NEGLIGIBLE, OWN_NUGGET, np.inf])
        if self.allows_mismatch:
            highest = np.array([1 + self._strongest / SMALLEST_PANEL, np.inf, np.inf, np.inf])
        lowest = np.array([NEGLIGIBLE, NEGLIGIBLE, min(LEAST_NUGGET, highest[2]), NEGLIGIBLE])
        variances = np.minimum([1.0, 0.01, 0.01, 0.01], highest)
        log_likelihood = -np.inf
        for turn in range(ITERATIONS):
            weight = 1 / (variances @ shapes)
            triangle = self._triangle(rows, weight)
            *pivots, left = np.abs(triangle.diagonal())
            previous = log_likelihood
            log_likelihood = 0.5 * (dimensions @ np.log(weight) - left**2) - sum(map(math.log, pivots))
            log_likelihood -= (count - 1) * math.log(self.reach)
            if abs(log_likelihood - previous) < SETTLED or turn == ITERATIONS - 1:
                break
            triangle[-1, -1] = 1.0  # Its inverse then gives the residual too.
            squares = (weight[:, None] * (rows @ scipy.linalg.lapack.dtrtri(triangle)[0])) ** 2
            seen = shapes @ squares
            whole = shapes @ (dimensions * weight)
            expected = np.maximum(whole - seen[:, :-1].sum(axis=1), NEGLIGIBLE * whole)
            variances = np.minimum(np.maximum(variances * seen[:, -1] / expected, lowest), highest)
        return variances, float(log_likelihood)

    def surprise(self, current: Explanation, along: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """The log likelihood's slope and curvature in a shift of each z or, along the eigenvalues, each b."""
        alone = self.spectrum.diagonal(current.weight * along**2)
        slope, *absorbed = self.spectrum.back((np.vstack([current.pull, current.absorbed.T]) * along).T).T
        curvature = alone - sum(each**2 for each in absorbed)
        return slope, np.maximum(curvature, NEGLIGIBLE * alone + NEGLIGIBLE)

    def gaps(self, found: Explanation) -> Floats:
        """Each z, with any flip undone, less what the other variants imply."""
        slope, curvature = self.surprise(found)
        gaps = slope / curvature
        gaps[list(found.moves.outliers)] = found.coef[len(found.moves.effects) :]
        return gaps

    def _proposals(self, current: Explanation) -> Iterator[Moves]:
        """The most promising move of each kind, with the variances as they are."""
        moves = current.moves
        if len(moves.effects) < MOST_EFFECTS:
            slope, curvature = self.surprise(current, self.spectrum.all_values)
            for j in _top(slope**2 / curvature, moves.effects + moves.outliers):
                yield replace(moves, effects=(*moves.effects, j))
        if not self.allows_mismatch:
            return
        slope, curvature = self.surprise(current)
        z = self.z * self.signs(moves)
        for j in _top(
            2 * z * slope - 2 * z**2 * curvature - self._flip_costs, moves.flipped + moves.outliers
        ):
            yield replace(moves, flipped=(*moves.flipped, j))
        for j in _top(slope**2 / curvature, (*moves.outliers, *moves.effects, *self.spared)):
            yield replace(moves, outliers=(*moves.outliers, j))

    def _cost(self, moves: Moves) -> float:
        choice = np.log(len(self.z))
        flips = self._flip_costs[list(moves.flipped)].sum()
        return float(choice * len(moves.effects) + (choice + OUTLIER_COST) * len(moves.outliers) + flips)

    @cached_property
    def _flip_costs(self) -> Floats:
        return np.where(self.unsure, SETTLED, np.log(len(self.z)) + FLIP_COST)

    @cached_property
    def _rotated(self) -> Floats:
        return self.spectrum.rotate(self.z)

    @cached_property
    def _strongest(self) -> float:
        return float(np.max(self.z**2))

    @cached_property
    def reach(self) -> float:
        """The prior standard deviation of an effect, or of an outlier's error."""
        return float(np.sqrt(1 + self._strongest))


def _shapes(values: Floats) -> Floats:
    """What the noise, the blur, the nugget and the background each add along those eigenvectors."""
    return np.array([values, np.sqrt(values), np.ones(len(values)), values**2])


def _top(gain: Floats, barred: tuple[int, ...]) -> list[int]:
    allowed = np.delete(np.arange(len(gain)), barred) if barred else np.arange(len(gain))
    return [int(allowed[gain[allowed].argmax()])] if len(allowed) else []


def judge(search: Search, *, is_panel: bool) -> tuple[Explanation, bool]:
    """The best explanation of z, and whether it takes R for the study's own, but for any flipped signs."""
    # One wrong z can pass for effects that cancel, and a true one for an error. So both are tried.
    strongest = (int(np.abs(search.z).argmax()),)
    trusting = replace(search, spared=strongest).best(Moves())
    doubting = search.best(Moves(outliers=strongest))
    loose = doubting if doubting.score > trusting.score + MISMATCH_EVIDENCE else trusting
    if is_panel:
        return loose, False
    strict = replace(search, allows_mismatch=False)
    # Copies have the same z whatever the panel, so their agreement says nothing for R.
    unearned = search.spectrum.copies * np.log(LEAST_NUGGET / OWN_NUGGET) / 2
    for flipped in dict.fromkeys([(), loose.moves.flipped]):
        own = strict.best(Moves(flipped=flipped))
        if own.score - unearned > loose.score - MISMATCH_EVIDENCE:
            return own, True
    return loose, False
