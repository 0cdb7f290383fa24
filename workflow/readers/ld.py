"""Linkage disequilibrium: a matrix of the correlations between variants, or a panel to compute it from."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed, repeats
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.readers.fileset import Fileset, is_fileset
from shrinkzoo.readers.matrices import Matrix, beside, read_binary, read_matrix
from shrinkzoo.readers.panel import correlations, study_names
from shrinkzoo.readers.text import Lines, note, open_bytes
from shrinkzoo.readers.variants import variant_names

PAIR_HEADINGS = (b"SNP_A", b"ID_A")
"""Of PLINK's default output, which lists only the pairs within a window."""
HEADER_BYTES = 200


@dataclass(frozen=True, eq=False)
class LD:
    """What ``read_ld`` gives.

    Attributes
    ----------
    R
        The correlations, labelled by variant on both axes.
    variants
        From a .bim file, each one's place and, if they set the signs of ``R``, its alleles. Otherwise None.
    size
        The number of people in a panel. None for a matrix.
    """

    R: pd.DataFrame
    variants: pd.DataFrame | None = None
    size: int | None = None


def read_ld(
    path: str | os.PathLike[str],
    study: pd.DataFrame | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> LD:
    """Signed correlations between variants. Those that have none, as they never vary, are left out.

    Parameters
    ----------
    path
        A labelled table; a square or triangle with no labels, as text, .npy or PLINK's binary, whose
        variants a .vars, .snplist or .bim file beside it may name; or a PLINK fileset.
    study
        A table from ``read_associations``. Only its variants are kept, and under its names. A matrix that
        nothing names is taken to be in its order.
    encoding, decimal
        For a file that leaves them open.
    """
    orders = [] if study is None else [study.index]
    return read_for(Path(path).expanduser(), study, orders, encoding, decimal)


def read_for(
    path: Path,
    study: pd.DataFrame | None,
    orders: Sequence[pd.Index],
    encoding: str | None,
    decimal: str | None,
) -> LD:
    """A matrix that nothing names has the first of the ``orders`` that is of its size."""
    if is_fileset(path):
        fileset = Fileset.named(path)
        fileset.require()
        size = len(fileset.people(encoding))
        variants = _read_bim(fileset.file(".bim"), encoding)
        chosen, shared = _shared(variants, study, path)
        values = correlations(fileset, size, len(variants), chosen)
    else:
        size = None
        values, variants = _named_matrix(path, orders, encoding, decimal)
        chosen, shared = _shared(variants, study, path)
        values = values if len(chosen) == len(values) else values[np.ix_(chosen, chosen)]
    unknown = np.isnan(values).sum(axis=0) >= max(len(values) - 1, 1)
    if unknown.all():
        raise ValueError(f"{path} has no correlations for the variants {listed(shared.index)}.")
    if unknown.any():
        names = listed(shared.index[unknown], 3)
        note(f"{unknown.sum()} variants have no correlations in {path}, and were left out: {names}.")
        values = values[np.ix_(~unknown, ~unknown)]
        shared = shared[~unknown]
    R = pd.DataFrame(values, shared.index, shared.index, copy=False)
    return LD(R, shared if len(shared.columns) else None, size)


def _shared(
    variants: pd.DataFrame, study: pd.DataFrame | None, path: Path
) -> tuple[np.ndarray, pd.DataFrame]:
    """The places of the study's variants, and their rows under its names."""
    if study is None:
        return np.arange(len(variants)), variants
    names = study_names(variants.set_axis(variants.index.map(str)), study)
    chosen = np.flatnonzero(names.notna())
    if not len(chosen):
        raise ValueError(
            f"{path} has none of the study's variants: it has {listed(variants.index, 3)}, and the study "
            f"{listed(study.index, 3)}. Check that both name them alike, or use one genome build."
        )
    if lacking := len(study) - len(chosen):
        absent = listed(study.index[~study.index.isin(names)], 3)
        note(f"{path} lacks {lacking} of the study's {len(study)} variants, which were left out: {absent}.")
    return chosen, variants.iloc[chosen].set_axis(pd.Index(names.iloc[chosen].tolist(), name="feature"))


def _named_matrix(
    path: Path, orders: Sequence[pd.Index], encoding: str | None, decimal: str | None
) -> tuple[Floats, pd.DataFrame]:
    _refuse_other_outputs(path)
    listing = beside(path, ".vars", ".snplist", ".bim")
    if path.suffix != ".bin":
        matrix = read_matrix(path, 0, encoding, decimal)
    elif listing is None:
        raise FileNotFoundError(f"There is no .vars, .snplist or .bim file to name the variants of {path}.")
    else:
        matrix = read_binary(path, len(_read_listing(listing, encoding)), listing)
    if matrix.rows is not None:
        return _in_row_order(matrix, path), pd.DataFrame(index=matrix.rows)

    size = len(matrix.values)
    counts = [f"the study has {len(order)}" for order in orders[:1]]
    if listing is not None:
        variants = _read_listing(listing, encoding)
        if len(variants) == size:
            return matrix.values, _with_trusted_alleles(variants, path, listing)
        counts.append(f"{listing} lists {len(variants)}")
    if listing is None or listing.suffix == ".bim":  # A .bim may be of more than the matrix is.
        for order in orders or [pd.RangeIndex(size)]:
            if len(order) == size:
                note(f"{path} names no variants, so they were taken to be in the order of the study's.")
                return matrix.values, pd.DataFrame(index=order)
    raise ValueError(
        f"{path} has {size} variants and no names for them, but {' and '.join(counts)}. List its own, one "
        f"to a line, in {path.name}.vars."
    )


def _refuse_other_outputs(path: Path) -> None:
    if ".vcor2" in path.suffixes:
        raise ValueError(f"{path} holds r-squared, which has no signs. Write it with --r-unphased square.")
    if path.is_file():
        with open_bytes(path) as file:
            words = file.read(HEADER_BYTES).split()
        if any(heading in words for heading in PAIR_HEADINGS):
            raise ValueError(
                f"{path} lists pairs of variants, and leaves some out. Write the whole matrix, with PLINK's "
                "--r square, or give the fileset itself."
            )


def _in_row_order(matrix: Matrix, path: Path) -> Floats:
    assert matrix.rows is not None
    assert matrix.columns is not None
    if matrix.rows.equals(matrix.columns):
        return matrix.values
    if len(odd := matrix.rows.symmetric_difference(matrix.columns, sort=False)):
        raise ValueError(f"The rows and columns of {path} name different variants: {listed(odd)}.")
    return matrix.values[:, matrix.columns.get_indexer(matrix.rows)]


def _read_listing(path: Path, encoding: str | None) -> pd.DataFrame:
    if path.suffix == ".bim":
        return _read_bim(path, encoding)
    names = pd.Index("".join(Lines.of(path, encoding)).split())
    if names.has_duplicates:
        raise ValueError(f"{path} repeats the variants {listed(repeats(names))}. Give each its own name.")
    return pd.DataFrame(index=names)


def _read_bim(path: Path, encoding: str | None) -> pd.DataFrame:
    variants = Fileset.named(path).variants(encoding)
    return variants.set_axis(variant_names(variants, path))


def _with_trusted_alleles(variants: pd.DataFrame, path: Path, listing: Path) -> pd.DataFrame:
    """PLINK 2 signs a correlation by the commoner alleles, which a .bim file does not show."""
    if "counted_allele" not in variants or ".vcor1" in path.suffixes:
        return variants.filter(["chromosome", "position"])
    note(
        f"{path} was taken to count the first alleles of {listing}. PLINK 1.9 makes sure of that only with "
        "--keep-allele-order."
    )
    return variants
