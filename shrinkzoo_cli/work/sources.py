"""A command's data: one table, or a PLINK fileset with its files of phenotypes and covariates."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers import read_table
from shrinkzoo.readers.fileset import Fileset, is_fileset
from shrinkzoo.readers.phenotypes import fam_values, read_by_person
from shrinkzoo.readers.plink import read_genotypes
from shrinkzoo.readers.text import note, tidy


@dataclass(frozen=True)
class Rows:
    """What was read. For a fileset, ``table`` has what is known of its people, in the genotypes' order."""

    table: pd.DataFrame
    genotypes: pd.DataFrame | None = None
    """With NaN for a missing call."""
    genome: pd.DataFrame | None = None
    unvarying: Sequence[str] = ()
    """The variants that have no column."""
    covariates: Sequence[str] = ()
    """The columns that came from --covar."""
    phenotypes: Sequence[str] = ()
    """Those that came from --pheno, or else from the .fam file."""
    fam: pd.DataFrame | None = None

    @property
    def people(self) -> pd.DataFrame:
        """Each row's IID, and in a fileset its FID. A table's rows go by their labels."""
        if self.fam is not None:
            return self.fam[["FID", "IID"]]
        return pd.DataFrame({"IID": self.table.index.map(str)})


@dataclass(frozen=True, kw_only=True)
class Source:
    """The options that say where the data are, and how to read them."""

    data: Path
    pheno: Path | None
    covar: Path | None
    id: str | None
    encoding: str | None
    decimal: str | None
    sheet: str | None

    @property
    def files(self) -> list[Path | None]:
        own = Fileset.named(self.data).files if is_fileset(self.data) else [self.data]
        return [*own, self.pheno, self.covar]

    def read(self, keep: Any, drop: Any = (), text: Any = ()) -> Rows:
        """The arguments are ``read_table``'s."""
        reading: dict[str, Any] = {"encoding": self.encoding, "decimal": self.decimal, "sheet": self.sheet}
        if is_fileset(self.data):
            return self._read_fileset(list(drop), reading | {"text": text})
        if self.pheno or self.covar:
            raise ValueError(f"--pheno and --covar go with a PLINK fileset, and {self.data} is not one.")
        return Rows(read_table(self.data, id=self.id, keep=keep, drop=drop, text=text, **reading))

    def _read_fileset(self, drop: list[str], reading: dict[str, Any]) -> Rows:
        if self.id is not None:
            raise ValueError("--id has no use with a PLINK fileset, whose .fam file names the rows.")
        fileset = Fileset.named(self.data)
        fileset.require()
        people = fileset.people(self.encoding)
        phenotypes, covariates = (
            people[[]] if path is None else read_by_person(path, people, stem, **reading)
            for path, stem in [(self.pheno, "PHENO"), (self.covar, "COVAR")]
        )
        shared = phenotypes.columns.intersection(covariates.columns)
        if clashes := [name for name in shared if not phenotypes[name].equals(covariates[name])]:
            raise ValueError(f"{self.pheno} and {self.covar} disagree on {listed(clashes)}. Rename one.")
        table = pd.concat([phenotypes.drop(columns=shared), covariates], axis=1)
        replaced = {name.lower() for name in table}
        from_fam = fam_values(people)
        table = table.assign(**{k: v for k, v in from_fam.items() if k not in replaced})
        traits = list(phenotypes if self.pheno else from_fam.drop(columns="sex"))

        genotypes, genome, unvarying = read_genotypes(fileset, "keep", self.encoding)
        if absent := [name for name in drop if not (name in table or name in genotypes or name in unvarying)]:
            raise ValueError(f"{self.data} has no column or variant {listed(absent)}.")
        if variants := [name for name in drop if name in genotypes]:
            genotypes = genotypes.drop(columns=variants)
        table = table.drop(columns=drop, errors="ignore").rename_axis("IID")
        from_covar = [name for name in covariates if name in table]
        genotypes.index = table.index
        return Rows(table, genotypes, genome, unvarying, from_covar, traits, people)


def split_names(names: list[str]) -> list[str]:
    return [tidy(part) for name in names for part in name.split(",")]


def find_columns(table: pd.DataFrame, names: list[str], path: Path) -> list[str]:
    """The columns that an option names. It may join them with commas, and get their case wrong."""
    parts = ([tidy(name)] if tidy(name) in table else split_names([name]) for name in names)
    return [_find_column(table, name, path) for part in parts for name in part]


def _find_column(table: pd.DataFrame, name: str, path: Path) -> str:
    if name in table:
        return name
    alike = [column for column in table if column.lower() == name.lower()]
    if len(alike) == 1:
        return alike[0]
    close = alike or difflib.get_close_matches(name, table.columns, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"It has {listed(table.columns, 8)}."
    raise ValueError(f"{path} has no column {name!r}. {hint}")


def first_place(table: pd.DataFrame, rows: Any, path: Path) -> str:
    return f"{path}, {table.index.name} {table.index[rows][0]}"


def refuse_gaps(table: pd.DataFrame, path: Path, remedy: str, allowed: Any = ()) -> None:
    """An infinite value is refused even in the columns where a gap is ``allowed``."""
    gaps = table.isna().to_numpy(bool) & ~table.columns.isin(list(allowed))
    numeric = np.array([dtype.kind == "f" for dtype in table.dtypes], dtype=bool)
    if numeric.any():
        gaps[:, numeric] |= np.isinf(table.loc[:, numeric].to_numpy())
    if (rows := gaps.any(axis=1)).any():
        column = table.columns[gaps[rows.argmax()].argmax()]
        raise ValueError(f"{first_place(table, rows, path)}: {column!r} is missing or infinite. {remedy}.")


def count_gaps(table: pd.DataFrame) -> pd.Series:
    """By column, with no copy of a large table."""
    counts = [table.iloc[:, block].isna().sum() for block in blocks(*table.shape[::-1])]
    return pd.concat(counts) if counts else pd.Series(dtype=int)


def note_filled(tables: list[pd.DataFrame], means: str) -> None:
    gaps = pd.concat([count_gaps(table) for table in tables])
    if gaps.any():
        note(
            f"{gaps.sum():.0f} missing values were filled with {means}, in {listed(gaps.index[gaps > 0], 3)}."
        )
