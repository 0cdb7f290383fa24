"""PLINK's binary genotypes, through the ``plink`` extra."""

import gzip
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.provenance import VARIANTS
from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.inputs.limits import refuse_beyond_memory
from shrinkzoo.models.inputs.scalars import as_choice
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.readers.fileset import Fileset
from shrinkzoo.readers.text import note
from shrinkzoo.readers.variants import map_order, variant_names

NO_CALL = -127
"""As bed-reader gives it."""
SMALLER = "Write a fileset of one chromosome or region, with PLINK's --chr, --from-bp and --to-bp."


def read_plink(
    path: str | os.PathLike[str], *, missing: str = "error", encoding: str | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """X as int8 counts of the .bim file's first allele, by individual and variant; and the variants' map.

    X carries its alleles in ``attrs``. A result keeps them, and ``predict`` aligns another cohort on them.
    The variants are in map order. Those that never vary are left out, with a warning, though
    ``predict`` still knows their counts. The map has ``chromosome``, ``position``, ``counted_allele`` and
    ``other_allele``, and suits ``graphs.chain`` and the plots.

    Parameters
    ----------
    path
        The fileset's prefix, or its .bed, .bim or .fam file.
    missing
        A missing call is an "error"; or is filled with this cohort's commonest genotype ("mode") or its
        "mean"; or stays as NaN ("keep"), for a factory's ``missing="mean"`` and for ``predict``. Means and
        NaN make X float32.
    encoding
        Of the .bim and .fam files, if they leave it open.
    """
    missing = as_choice(missing, "missing", ["error", "mode", "mean", "keep"])
    X, genome, left_out = read_genotypes(Fileset.named(path), missing, encoding)
    if left_out:
        note(f"{len(left_out)} variants in {path} never vary, and were left out: {listed(left_out, 3)}.")
    return X, genome


def read_genotypes(
    fileset: Fileset, missing: str, encoding: str | None
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """As ``read_plink``, and the names of the variants that never vary."""
    fileset.require()
    people = fileset.people(encoding).index
    genome = fileset.variants(encoding)
    whole = f"The genotypes of {len(people):,} people at {len(genome):,} variants in {fileset.file('.bed')}"
    refuse_beyond_memory(len(people) * len(genome), whole, SMALLER)
    if (excluded := genome["position"].to_numpy() < 0).any():
        note(
            f"{excluded.sum()} variants in {fileset.file('.bim')} have a negative position, and were left "
            f"out, as PLINK leaves them: {listed(genome.index[excluded], 3)}."
        )
    order = map_order(genome)
    order = order[~excluded[order]]
    if (np.diff(order) < 0).any():
        note(f"The variants of {fileset.file('.bim')} are not in map order, and were sorted into it.")
    calls = read_calls(fileset, len(people), len(genome), order)
    genome = genome.iloc[order]
    genome = genome.set_axis(variant_names(genome, fileset.file(".bim")).rename("feature"))

    parts = list(blocks(*calls.shape[::-1]))
    counts = np.hstack([[(calls[:, part] == k).sum(axis=0) for k in range(3)] for part in parts])
    called = counts.sum(axis=0)
    has_gaps = called < len(people)
    if missing == "error" and has_gaps.any():
        j = has_gaps.argmax()
        where = f"{listed([genome.index[j]])} in {listed([people[np.argmax(calls[:, j] == NO_CALL)]])}"
        raise ValueError(
            f"{fileset.file('.bed')} has no call for {where}. "
            'Impute, or pass missing="mode", "mean" or "keep".'
        )
    commonest = counts.argmax(axis=0)
    fills = {"mean": np.arange(3) @ counts / np.maximum(called, 1), "keep": np.full(len(genome), np.nan)}
    fill = fills.get(missing, commonest)
    X = calls
    if missing == "mean" or (missing == "keep" and has_gaps.any()):
        refuse_beyond_memory(4 * calls.size, whole, SMALLER)
        X = calls.astype(np.float32)
    for part in parts:
        if has_gaps[part].any():
            X[:, part] = np.where(calls[:, part] == NO_CALL, fill[part], X[:, part])

    varies = np.count_nonzero(counts, axis=0) > 1
    if missing == "keep":  # One count could not say who has a gap.
        varies |= has_gaps & (called > 0)
    alleles = genome[["counted_allele", "other_allele"]].to_numpy().tolist()
    for j in np.flatnonzero(~varies):
        alleles[j].append(int(commonest[j]) if called[j] else np.nan)
    frame = pd.DataFrame(X if varies.all() else X[:, varies], people, genome.index[varies], copy=False)
    frame.columns.name = None
    frame.attrs[VARIANTS] = json.dumps(dict(zip(genome.index, alleles, strict=True)))
    return frame, genome[varies], list(genome.index[~varies])


def read_calls(fileset: Fileset, people: int, variants: int, chosen: Ints) -> Any:
    """(people, the ``chosen`` variants), as int8."""
    try:
        from bed_reader import open_bed
    except ImportError as error:
        raise ImportError("Reading PLINK files needs bed-reader: pip install 'shrinkzoo[plink]'.") from error
    try:
        with _unzipped(fileset.file(".bed")) as path, open_bed(path, people, variants) as bed:
            return bed.read(np.s_[:, chosen], dtype="int8", order="F")
    except Exception as error:
        raise ValueError(
            f"{fileset.file('.bed')} cannot be read as PLINK's genotypes for the {people} people of its .fam "
            f"and the {variants} variants of its .bim: {error}"
        ) from error


@contextmanager
def _unzipped(path: Path) -> Iterator[Path]:
    """bed-reader needs a file in which it can seek."""
    if path.suffix != ".gz":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.stem
        with gzip.open(path) as packed, copy.open("wb") as plain:
            shutil.copyfileobj(packed, plain)
        yield copy
