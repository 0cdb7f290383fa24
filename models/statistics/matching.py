"""Match a study's variants to a correlation matrix: by name, and then by allele."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.alleles import Alignment, align
from shrinkzoo.models.columns.provenance import UNKNOWN_ALLELE
from shrinkzoo.models.inputs.limits import refuse_to_decompose
from shrinkzoo.models.inputs.tables import is_positional, is_reordering, listed, repeats, to_pandas_or_array
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.statistics.study import Study

ALLELE_COLUMNS = ["counted_allele", "other_allele"]
LEAST_SHARE_OF_N = 2 / 3
"""Of the median. Taking a variant to have the median n then overstates its z by at most 22%."""


@dataclass(frozen=True, eq=False)
class Matched:
    given: pd.Index
    """All the study's variants."""
    positions: Ints
    """Of those in use."""
    R: Floats
    """Between those in use, with the signs of the study's alleles."""
    signs: Floats
    """-1 for those whose signs in R were reversed."""
    alleles: pd.DataFrame | None
    unsure: Bools
    """Which variants in use may be on either strand."""
    notes: list[str] = field(default_factory=list)
    """What the user should be warned of."""


def match(study: Study, R: Any, alleles: Any, reference_alleles: Any) -> Matched:
    matrix, panel = _as_square(R)
    if (study.variants is None or panel is None) and len(matrix) != len(study.n):
        raise ValueError(
            f"R has {len(matrix)} variants and the study {len(study.n)}. To match them by name, give the "
            "study's numbers as a Series and R as a DataFrame."
        )
    unnamed = pd.RangeIndex(len(matrix))
    given = next(names for names in (study.variants, panel, unnamed) if names is not None)
    for name, names, table in (
        ("the study's numbers", study.variants, alleles),
        ("R", panel, reference_alleles),
    ):
        if names is None and isinstance(table, pd.DataFrame) and is_reordering(table.index, given):
            raise ValueError(
                f"The alleles of {name} list the variants in another order than the other side, and there "
                f"are no names on {name} to say which is right. Give them the variants' names."
            )
    panel = given if panel is None else panel
    if not given.isin(panel).any():
        raise ValueError(
            f"The study and R have no variant in common: one has {listed(given, 3)}, and the other "
            f"{listed(panel, 3)}. Name them in the same way."
        )

    used = given.isin(panel)
    remedy = "Fit the genome region by region, with fit_many."
    refuse_to_decompose(int(used.sum()), "R has {} of the study's variants", remedy)
    notes = _left_out(given[~used], "are not in R") + _left_out(panel[~panel.isin(given)], "are only in R")
    blank = used.copy()
    blank[used] = _blank_rows(_among(matrix, panel.get_indexer(given[used])))
    if np.array_equal(blank, used):
        raise ValueError("R has only missing values (NaN) or zeros for the study's variants.")
    notes += _left_out(given[blank], "have no correlations in R, as if they did not vary in the panel")
    used &= ~blank
    n = study.among(np.flatnonzero(used), given[used]).n
    few = used & (study.n < LEAST_SHARE_OF_N * np.median(n))
    notes += _left_out(given[few], "have less than two thirds of the median n")
    positions = np.flatnonzero(used & ~few)

    ours = _as_alleles(alleles, "alleles", given, positions)
    theirs = _as_alleles(reference_alleles, "reference_alleles", panel, panel.get_indexer(given[positions]))
    signs = np.ones(len(positions))
    unsure = np.zeros(len(positions), dtype=bool)
    if ours is not None and theirs is not None:
        alignment = align(ours.to_numpy(), theirs.to_numpy())
        signs = alignment.signs
        unsure = alignment.ambiguous & alignment.mixes_strands
        if not signs.any():
            raise ValueError("No variant has the same alleles in the study and in R. Check the genome build.")
        notes += _left_out(ours.index[signs == 0], "have other alleles in the study than in R")
        notes += _strand_notes(alignment, ours.index[alignment.ambiguous])
    elif theirs is not None:
        notes.append("reference_alleles was given without the study's alleles, so nothing was aligned.")

    matches = signs != 0
    places = panel.get_indexer(given[positions[matches]])
    aligned = _among(matrix, places) * np.outer(signs[matches], signs[matches])
    ours = None if ours is None else ours[matches]
    return Matched(given, positions[matches], aligned, signs[matches], ours, unsure[matches], notes)


def _blank_rows(R: Floats) -> Bools:
    """Programs write NaN or zeros for a variant that does not vary. Some still put 1 on the diagonal."""
    known = ~np.isnan(R)
    itself = np.diag(known)
    is_alone = known.sum(axis=0) + known.sum(axis=1) == 2 * itself
    is_zero = (np.diag(R) == 0) & ~R.any(axis=1)
    return (~itself if is_alone.all() and len(R) <= 2 else is_alone) | is_zero


def _left_out(variants: pd.Index, reason: str) -> list[str]:
    return [f"The variants {listed(variants)} {reason}, and are left out."] if len(variants) else []


def _as_square(R: Any) -> tuple[Any, pd.Index | None]:
    """The matrix, with its columns in the order of its rows, and their names if it has any."""
    if R is None:
        raise TypeError("SummaryStatistics needs R, the matrix of correlations between the variants.")
    R = to_pandas_or_array(R, "R")
    if R.ndim != 2 or R.shape[0] != R.shape[1]:
        raise ValueError(f"R must be a square matrix of correlations, but its shape is {R.shape}.")
    names = None
    if isinstance(R, pd.DataFrame):
        axes = [axis.to_flat_index().rename(None) for axis in R.axes]
        axes = [axis for axis in axes if not axis.equals(pd.RangeIndex(len(R)))]
        for axis in axes:
            if axis.has_duplicates:
                raise ValueError(f"R repeats the variants {listed(repeats(axis))}. Keep one of each.")
        if len(axes) == 2 and not axes[0].equals(axes[1]):
            if len(odd := axes[0].symmetric_difference(axes[1], sort=False)):
                raise ValueError(f"R's rows and columns name different variants: {listed(odd)}.")
            R = R.iloc[:, axes[1].get_indexer(axes[0])]
        names = axes[0] if axes else None
    return np.asarray(R), names


def _among(matrix: Any, places: Ints) -> Floats:
    try:
        return np.asarray(matrix[np.ix_(places, places)], dtype=float)
    except (TypeError, ValueError):
        raise TypeError("R has values that are not numbers. Make the variants' names its index.") from None


def _as_alleles(table: Any, name: str, variants: pd.Index, used: Ints) -> pd.DataFrame | None:
    """A row for each variant in use."""
    if table is None:
        return None
    if not isinstance(table, pd.DataFrame) or not set(ALLELE_COLUMNS) <= set(table.columns):
        raise TypeError(f"{name} must be a DataFrame with the columns {listed(ALLELE_COLUMNS)}.")
    if is_positional(table.index, variants):
        table = table.set_axis(variants)
    wanted = variants[used]
    table = table.loc[table.index.isin(wanted), ALLELE_COLUMNS]
    if table.index.has_duplicates:
        raise ValueError(f"{name} repeats the variants {listed(repeats(table.index))}. Keep one of each.")
    if len(table) < len(wanted):
        raise ValueError(f"{name} has no row for the variants {listed(wanted[~wanted.isin(table.index)])}.")
    return table.loc[wanted].astype(object).fillna(UNKNOWN_ALLELE).astype(str)


def _strand_notes(alignment: Alignment, ambiguous: pd.Index) -> list[str]:
    """What became of the ambiguous variants, unless all the others show that the strands agree."""
    if alignment.mixes_strands:
        finding = "The study and R mix strands"
        action = "Each was given the sign that better fits its neighbours' z."
    elif alignment.restranded.any():
        finding = "The study and R are on opposite strands"
        action = "They were taken to follow the others."
    elif not alignment.same_strand.any():
        finding = "The study and R may be on opposite strands"
        action = "No other variant does, so the strands were taken to be the same."
    else:
        return []
    note = f"{finding}, which the alleles of {listed(ambiguous)} cannot show, as with A/T or C/G. {action}"
    return [note] if len(ambiguous) else []
