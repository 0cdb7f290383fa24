"""A study's table and its variants' correlations, read together."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.readers.association_columns import Chosen
from shrinkzoo.readers.associations import read_study
from shrinkzoo.readers.ld import LD, read_for
from shrinkzoo.readers.text import note
from shrinkzoo.readers.variants import ALLELES, PLACE, map_order


def read_summary_statistics(
    path: str | os.PathLike[str],
    ld: str | os.PathLike[str],
    *,
    n: int | None = None,
    region: str | None = None,
    columns: Chosen | None = None,
    drop: Iterable[str] = (),
    panel_size: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> tuple[SummaryStatistics, pd.DataFrame]:
    """What a Gaussian factory takes in place of X and y; and the variants' places, alleles and ``z``.

    Variants whose places are known come in map order.

    Parameters
    ----------
    path, ld
        The files of ``read_associations`` and ``read_ld``.
    n
        The study's sample size. By default, the table's own.
    region, columns
        As in ``read_associations``.
    drop
        Variants to leave out.
    panel_size
        How many people the correlations are from, if not the study's own. A fileset gives it, unless it has
        just as many as the study.
    encoding, decimal, sheet
        For a file that leaves them open.
    """
    path = Path(path).expanduser()
    ld = Path(ld).expanduser()
    study, every = read_study(path, region, columns, encoding, decimal, sheet)
    return with_correlations(study, every, path, ld, n, drop, panel_size, encoding, decimal)


def with_correlations(
    study: pd.DataFrame,
    every: pd.DataFrame,
    path: Path,
    ld: Path,
    n: int | None,
    drop: Iterable[str],
    panel_size: int | None,
    encoding: str | None,
    decimal: str | None,
) -> tuple[SummaryStatistics, pd.DataFrame]:
    """The same, from what ``read_study`` gave."""
    orders = [every.index, every.index[every["z"].notna()], study.index]
    if isinstance(every.index, pd.RangeIndex):  # Nothing names them, so only their order can match.
        reference, study = _by_position(read_for(ld, None, orders, encoding, decimal), every, study, path, ld)
    else:
        reference = read_for(ld, study, orders, encoding, decimal)
    drop = list(drop)
    if absent := [name for name in drop if name not in every.index and name not in study.index]:
        raise ValueError(f"{path} has no variant {listed(absent)}.")
    study = study[study.index.isin(reference.R.index) & ~study.index.isin(drop)]
    theirs = study[[]] if reference.variants is None else reference.variants.loc[study.index]
    places = (study if PLACE[0] in study else theirs).filter(PLACE)
    if places.size:
        study, theirs = (table.iloc[map_order(places)] for table in (study, theirs))
    sizes = _sample_sizes(study, n, path)
    if panel_size is None and reference.size != pd.Series(sizes).max():
        panel_size = reference.size

    alleles = [table[ALLELES] if ALLELES[0] in table else None for table in (study, theirs)]
    if unsaid := [str(file) for file, each in zip((path, ld), alleles, strict=True) if each is None]:
        note(f"There are no alleles for {' or '.join(unsaid)}, so both were taken to count the same ones.")
    effects = {"beta": study["beta"], "se": study["se"]} if "se" in study else {"z": study["z"]}
    try:
        statistics = SummaryStatistics(
            R=reference.R.loc[study.index, study.index],
            n=sizes,
            alleles=alleles[0],
            reference_alleles=None if unsaid else alleles[1],
            reference_size=panel_size,
            **effects,
        )
    except ValueError as error:
        raise ValueError(f"{path} with {ld} as R: {error}") from error
    genome = places.join(study.filter([*ALLELES, "z"]))
    return statistics, genome.loc[statistics.features]


def _by_position(
    reference: LD, every: pd.DataFrame, study: pd.DataFrame, path: Path, ld: Path
) -> tuple[LD, pd.DataFrame]:
    """The study under the reference's names, if that has any."""
    names = reference.R.index
    if names.dtype.kind == "i":
        return reference, study
    if len(names) != len(every):
        raise ValueError(
            f"{path} names no variants, so it needs a row for each of the {len(names)} in {ld}. It has "
            f"{len(every)}. Add a column of names, headed ID."
        )
    note(f"{path} names no variants, so they were taken to be in the order of {ld}.")
    return reference, study.set_axis(names[every.index.get_indexer(study.index)])


def _sample_sizes(study: pd.DataFrame, n: int | None, path: Path) -> Any:
    if n is not None:
        return n
    if "n" not in study or study["n"].isna().all():
        raise ValueError(f"{path} does not give the study's sample size. Give it with --n (n= in Python).")
    if (unknown := study["n"].isna()).any():
        note(f"{path} has no sample size for {listed(study.index[unknown], 3)}, so the median was used.")
    return study["n"].fillna(study["n"].median())
