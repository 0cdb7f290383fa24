"""PLINK's binary genotypes, through the ``plink`` extra."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from shrinkzoo.models.columns import blocks
from shrinkzoo.models.inputs import as_choice, listed
from shrinkzoo.readers.cells import note

MISSING = -127


def read_plink(path: str | os.PathLike[str], *, missing: str = "error") -> tuple[pd.DataFrame, pd.DataFrame]:
    """X as int8 counts of the first allele, by individual and variant; and the variants' map.

    ``path`` is the .bed file, with its .bim and .fam beside it. A missing call is an "error", or is filled
    with the variant's commonest genotype ("mode") or its "mean", which makes X float32. Variants that
    never vary are left out, with a warning. The map suits ``graphs.chain`` and the plots.
    """
    try:
        from bed_reader import open_bed
    except ImportError as error:
        raise ImportError("Reading PLINK files needs bed-reader: pip install 'shrinkzoo[plink]'.") from error
    path, missing = Path(path).expanduser(), as_choice(missing, "missing", ["error", "mode", "mean"])
    for suffix in ".bed", ".bim", ".fam":
        if not path.with_suffix(suffix).is_file():
            raise FileNotFoundError(f"There is no file {path.with_suffix(suffix)}.")
    try:
        with open_bed(path.with_suffix(".bed")) as bed:
            calls = bed.read(dtype="int8", order="F")
            genome = pd.DataFrame({"chromosome": bed.chromosome, "position": bed.bp_position}, bed.sid)
            people = pd.Index(bed.iid if len(set(bed.iid)) == len(bed.iid) else bed.fid + ":" + bed.iid)
    except Exception as error:
        raise ValueError(f"{path} cannot be read as PLINK: {error}") from error
    if genome.index.has_duplicates:
        raise ValueError(
            f"{path} repeats the variant names {listed(genome.index[genome.index.duplicated()].unique())}."
        )

    X, varies = calls.astype(np.float32) if missing == "mean" else calls, np.empty(len(genome), dtype=bool)
    for block in blocks(*calls.shape[::-1]):
        counts, gaps = (
            np.array([(calls[:, block] == k).sum(axis=0) for k in range(3)]),
            calls[:, block] == MISSING,
        )
        if missing == "error" and gaps.any():
            i, j = np.argwhere(gaps)[0]
            where = f"{listed([genome.index[block][j]])} in {listed([people[i]])}"
            raise ValueError(f'{path} has no call for {where}. Impute, or pass missing="mode" or "mean".')
        fill = (
            counts.argmax(axis=0)
            if missing != "mean"
            else np.arange(3) @ counts / np.maximum(counts.sum(axis=0), 1)
        )
        X[:, block], varies[block] = np.where(gaps, fill, X[:, block]), np.count_nonzero(counts, axis=0) > 1
    if not varies.all():
        note(
            f"{np.sum(~varies)} variants in {path} never vary, and were left out: "
            f"{listed(genome.index[~varies], 3)}."
        )
        X, genome = X[:, varies], genome[varies]
    return pd.DataFrame(X, people, genome.index, copy=False), genome.rename_axis("feature")
