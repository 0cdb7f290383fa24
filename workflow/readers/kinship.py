"""A relationship matrix, as PLINK, GCTA and GEMMA write it or as a labelled table."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.readers.cells import as_label, read_cells
from shrinkzoo.readers.fileset import Fileset
from shrinkzoo.readers.matrices import Matrix, dense, read_binary, read_matrix, read_pairs, read_sparse_pairs
from shrinkzoo.readers.people import naming_columns, person_labels
from shrinkzoo.readers.text import note

SUFFIXES = (".grm.bin", ".rel", ".rel.bin", ".rel.gz", ".grm.gz", ".grm", ".grm.sp")
"""What follows the prefix that was given to GCTA or PLINK."""


def read_kinship(
    path: str | os.PathLike[str],
    fileset: str | os.PathLike[str] | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A relationship matrix labelled by person, for a factory's or ``predict``'s ``background=``.

    Parameters
    ----------
    path
        A labelled table; PLINK's .rel or .rel.bin, with its .rel.id; GCTA's .grm.bin, .grm.gz, .grm or
        .grm.sp, with its .grm.id; or a matrix with no labels, such as GEMMA's .cXX.txt or a .npy file.
    fileset
        Its people are labelled as the rows of ``read_plink(fileset)``. A matrix with no labels is taken to be
        in their order, and without a fileset its rows are numbered from 0.
    encoding, decimal
        For a file that leaves them open.
    """
    people = None if fileset is None else Fileset.named(fileset).people(encoding)
    kinship = Kinship.read(Path(path).expanduser(), people, encoding, decimal)
    return pd.DataFrame(
        dense(kinship.values, kinship.path), _labels(kinship.rows, people), _labels(kinship.columns, people)
    )


@dataclass(frozen=True)
class Kinship:
    """``rows`` and ``columns`` are tables of people: the column IID, and perhaps FID."""

    path: Path
    values: Any
    """An array, dense or sparse."""
    rows: pd.DataFrame
    columns: pd.DataFrame
    has_labels: bool = True

    @classmethod
    def read(
        cls, path: Path, people: pd.DataFrame | None, encoding: str | None, decimal: str | None
    ) -> "Kinship":
        """``people`` stand for the labels of a matrix that has none."""
        path, id_file = kinship_files(path)
        ids = None if id_file is None else _read_ids(id_file, encoding)
        size = 0 if ids is None else len(ids)
        name = path.name.removesuffix(".gz")
        if name.endswith(".grm.sp"):
            matrix = read_sparse_pairs(path, encoding, decimal)
        elif name.endswith(".grm") and read_cells(path, encoding).head[0][1][:2] == ["1", "1"]:
            matrix = read_pairs(path, size, encoding, decimal)
        elif path.suffix != ".bin":
            matrix = read_matrix(path, size, encoding, decimal)
        elif ids is None or id_file is None:
            raise FileNotFoundError(f"There is no file {path.with_suffix('.id')} to say who is in {path}.")
        else:
            matrix = read_binary(path, size, id_file)
        if matrix.rows is not None:
            return cls(path, matrix.values, _as_people(matrix.rows), _as_people(matrix.columns))
        if ids is None:
            ids = _in_order(matrix, people, path)
            return cls(path, matrix.values, ids, ids, has_labels=False)
        if len(ids) != matrix.values.shape[0]:
            raise ValueError(
                f"{path} has {matrix.values.shape[0]} rows, but {id_file} names {len(ids)} people."
            )
        return cls(path, matrix.values, ids, ids)

    def between(self, these: pd.DataFrame, those: pd.DataFrame, advice: str) -> Floats:
        """The entries for two tables of people. ``advice`` ends the error if anyone is absent."""
        places = []
        for wanted, given in (these, self.rows), (those, self.columns):
            found = _locate(wanted, given)
            if (found < 0).any():
                raise ValueError(
                    f"{self.path} lacks {(found < 0).sum()} of {len(found)} people: "
                    f"{listed(wanted['IID'][found < 0], 3)}. It has {listed(given['IID'], 3)}. {advice}"
                )
            places.append(found)
        values = dense(self.values[np.ix_(*places)], self.path)
        if not np.isfinite(values).all():
            i, j = np.argwhere(~np.isfinite(values))[0]
            pair = [these["IID"].iloc[i], those["IID"].iloc[j]]
            raise ValueError(f"{self.path} has no finite value for the pair {listed(pair)}.")
        return values


def kinship_files(path: Path) -> tuple[Path, Path | None]:
    """The matrix and any file of its IDs, from the name of either or from their prefix."""
    stem = path.with_suffix("") if path.suffix == ".id" else path
    endings = ["", ".bin", *SUFFIXES]
    matrix = next((file for each in endings if (file := Path(f"{stem}{each}")).is_file()), stem)
    ids = Path(re.sub(r"(\.bin|\.sp)?(\.gz)?$", "", str(matrix)) + ".id")
    return matrix, ids if ids.is_file() else None


def _read_ids(path: Path, encoding: str | None) -> pd.DataFrame:
    # PLINK does not tell tabs from spaces.
    rows = {line: " ".join(map(as_label, row)).split() for line, row in read_cells(path, encoding)}
    first = min(rows)
    if "IID" in naming_columns(rows[first]):
        header = [name.lstrip("#").upper() for name in rows.pop(first)]
    else:
        header = ["FID", "IID"][-len(rows[first]) :]
    for number, row in rows.items():
        if len(row) < len(header):
            raise ValueError(f"{path}, line {number}: each line needs {' and '.join(header)}.")
    table = pd.DataFrame([row[: len(header)] for row in rows.values()], list(rows), header)
    table = table.filter(["FID", "IID"])
    if (again := table.duplicated()).any():
        raise ValueError(f"{path}, line {again.idxmax()}: {' '.join(table[again].iloc[0])!r} comes twice.")
    return table


def _as_people(labels: pd.Index | None) -> pd.DataFrame:
    return pd.DataFrame({"IID": labels})


def _in_order(matrix: Matrix, people: pd.DataFrame | None, path: Path) -> pd.DataFrame:
    size = matrix.values.shape[0]
    if people is None:
        return _as_people(pd.RangeIndex(size))
    if len(people) != size:
        raise ValueError(
            f"{path} has no labels, so it needs a row for each of the data's {len(people)}, in their order. "
            f"It has {size}. Label its rows and columns, or list their FID and IID in {path.name}.id."
        )
    note(f"{path} has no labels, so its rows were taken to be in the order of the data's.")
    return people.filter(["FID", "IID"])


def _locate(wanted: pd.DataFrame, given: pd.DataFrame) -> Ints:
    """Each wanted person's row of ``given``, or -1. They are matched on both IDs where that finds anyone."""
    for ours in _spellings(wanted):
        for theirs in _spellings(given):
            if ours.is_unique and theirs.is_unique and (found := theirs.get_indexer(ours)).max() >= 0:
                return found
    return np.full(len(wanted), -1)


def _spellings(people: pd.DataFrame) -> list[pd.Index]:
    alone = pd.Index(people["IID"].map(str))
    return [pd.Index(people["FID"] + ":" + people["IID"]), alone] if "FID" in people else [alone]


def _labels(ids: pd.DataFrame, people: pd.DataFrame | None) -> pd.Index:
    labels = person_labels(ids).to_numpy(copy=True)
    if people is not None:
        found = _locate(people, ids)
        labels[found[found >= 0]] = people.index[found >= 0]
    return pd.Index(labels)
