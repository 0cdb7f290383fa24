"""Summary statistics, which take the place of X and y."""

import warnings
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.kept import Kept
from shrinkzoo.models.inputs.scalars import as_count, as_number
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.statistics.matching import match
from shrinkzoo.models.statistics.mismatch import NOTABLE, Explanation, Search, judge
from shrinkzoo.models.statistics.reduction import allowing, exact
from shrinkzoo.models.statistics.spectrum import Spectrum, refuse_squared
from shrinkzoo.models.statistics.study import Study, as_z

ROUNDED = 0.005
ROUNDED_COST = 0.02
"""An error of less variance in z, which costs less of the information, is put down to rounding."""


class SummaryStatistics:
    """One region of an association study. A Gaussian factory takes it in place of both ``X`` and ``y``.

    With the study's own correlations, the posterior is that from the rows. With a reference panel's, the
    mismatch is estimated from ``z`` and ``R`` and allowed for.

    Parameters
    ----------
    z
        Each variant's effect over its standard error, from a regression on that variant alone. An array, or
        a Series by name. Effects then come out in standard deviations.
    R
        The variants' signed correlations: an array, or a DataFrame that names them on both axes. It may be
        singular or rounded. A variant whose row is NaN is left out.
    n
        The number of individuals. With one for each variant, the median is used, and a variant with less
        than two thirds of it is left out.
    beta, se
        In place of ``z``. Effects then come out in the units of ``beta``.
    alleles, reference_alleles
        Of the study and of ``R``: DataFrames by variant, with ``counted_allele`` and ``other_allele``.
        Effects are those of the study's counted allele.
    reference_size
        The number of individuals in the panel, if ``R`` is not the study's own. At least the error of such a
        panel is then allowed for, even where ``z`` does not show it.
    y_sd
        The trait's standard deviation, or else 1. It is the unit of ``sigma``, and of effects from ``z``
        alone. With ``se`` it gives the variants' scales, which ``standardize=False`` needs.

    Attributes
    ----------
    features
        The variants in use, in the study's order.
    mismatches
        Those whose ``z`` is far from the ``expected_z`` that their neighbours give. Where a ``flipped``
        allele explains that, the variant's signs in ``R`` are reversed. Otherwise its ``z`` is set aside,
        and it is judged by its neighbours'.
    in_sample
        Whether ``R`` passed for the study's own, but for rounding and once any flipped signs were reversed.
    effective_n
        ``n``, less what the panel's error costs.
    """

    def __init__(
        self,
        z: Any = None,
        R: Any = None,
        n: Any = None,
        *,
        beta: Any = None,
        se: Any = None,
        alleles: pd.DataFrame | None = None,
        reference_alleles: pd.DataFrame | None = None,
        reference_size: int | None = None,
        y_sd: float | None = None,
    ) -> None:
        study = Study.of(z, beta, se, n)
        if reference_size is not None:
            reference_size = as_count(reference_size, "reference_size", 2)
        self.y_sd = 1.0 if y_sd is None else as_number(y_sd, "y_sd")
        self.has_y_sd = y_sd is not None
        matched = match(study, R, alleles, reference_alleles)
        self.kept = Kept(matched.given, matched.positions)
        self.features = self.kept.names
        study = study.among(matched.positions, self.features)
        self.alleles = matched.alleles
        self.z = pd.Series(study.z, self.features, name="z")
        self.n = round(float(np.median(study.n)))
        self.scales = None if study.scales is None else study.scales * self.y_sd
        """Each variant's standard deviation, where ``se`` gives it."""

        scores = study.correlations * np.sqrt(self.n - 1)
        with one_thread():
            search = Search(scores, Spectrum.of(matched.R, self.features), matched.unsure)
            refuse_squared(matched.R, scores, np.where(matched.unsure, 0, matched.signs))
            found, is_own = judge(search, is_panel=reference_size is not None)
            reduction = exact(search, found, self.n) if is_own else None
            self.reduction = reduction or allowing(search, found, self.n, reference_size)
        is_rounded = search.error(found) < ROUNDED and self.reduction.information > 1 - ROUNDED_COST
        self.factor = search.spectrum.factor * search.signs(found.moves)[:, None]
        """A matrix F for which F F' is R, as it is used."""
        self.effective_n = min(round(self.n * self.reduction.information), self.n)
        self.mismatches = self._mismatches(search, found, least_gap=NOTABLE if reduction is None else 0.0)
        is_close = is_rounded and reference_size is None and bool(self.mismatches["flipped"].all())
        self.in_sample = reduction is not None or is_close
        for note in matched.notes + _mismatch_notes(self.mismatches):
            warnings.warn(note, stacklevel=2)

    def __repr__(self) -> str:
        source = "the study's own" if self.in_sample else f"allowed for as if n were {self.effective_n}"
        return (
            f"SummaryStatistics of {len(self.features)} variants in {self.n} individuals. R is {source}. "
            f"Mismatched variants: {len(self.mismatches)}."
        )

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "This needs individual rows, which summary statistics do not have. Give them to a factory in "
            "shrinkzoo.models, in place of X and y."
        )

    def _mismatches(self, search: Search, found: Explanation, least_gap: float) -> pd.DataFrame:
        moves = found.moves
        expected = search.z * search.signs(moves) - search.gaps(found)
        outliers = list(moves.outliers)
        flipped = [j for j in moves.flipped if not search.unsure[j]]
        named = np.unique(flipped + outliers).astype(int)
        named = named[np.abs(search.z - expected)[named] > least_gap]
        table = pd.DataFrame(
            {
                "z": self.z.to_numpy()[named],
                "expected_z": as_z(expected[named], self.n),
                "flipped": np.isin(named, flipped) & ~np.isin(named, outliers),
            },
            self.features[named].rename("variant"),
        )
        return table.iloc[np.argsort(-np.abs(table["z"] - table["expected_z"]).to_numpy(), kind="stable")]


def _mismatch_notes(table: pd.DataFrame) -> list[str]:
    flipped = table.index[table["flipped"]]
    others = table.index[~table["flipped"]]
    notes = []
    if len(flipped):
        notes.append(
            f"The z of {listed(flipped)} has the opposite sign to what its neighbours imply, as if the study "
            "and R counted different alleles. Its signs in R were reversed. See .mismatches."
        )
    if len(others):
        notes.append(
            f"The z of {listed(others)} disagrees with its neighbours', and was set aside. See .mismatches."
        )
    return notes
