"""PLINK's phenotypes and covariates, in the order of a fileset's people."""

import os
from collections import Counter
from collections.abc import Iterable
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.cells import Cells, as_label, read_cells
from shrinkzoo.readers.fileset import Fileset
from shrinkzoo.readers.layout import Layout
from shrinkzoo.readers.numbers import as_numbers, is_number
from shrinkzoo.readers.people import IDS, MISSING_CODE, naming_columns, without_missing_code
from shrinkzoo.readers.text import note
from shrinkzoo.readers.unnamed_rows import has_no_ids, in_fam_order

CONTROL = 1
CASE = 2
SEXES = {"1": 1.0, "M": 1.0, "2": 2.0, "F": 2.0}
HEADER_SEARCH = 10
"""How many rows may stand above the header, as a title or comments."""


def read_phenotypes(
    fileset: str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A column for each phenotype, with the rows of ``read_plink(fileset)``.

    -9 and the category NONE are missing, as is anyone whom the file lacks. A phenotype of just 0, 1 and 2 is
    case/control: it comes back as 1 for a case (2), 0 for a control (1) and NaN for 0. One of just 0 and 1 is
    left as it is.

    Parameters
    ----------
    path
        As for PLINK's ``--pheno``: FID, IID, and then phenotypes. Without a header they are ``PHENO1``,
        ``PHENO2`` and so on. A file with no IDs, as GEMMA's, is in the order of the .fam file. By default,
        ``phenotype`` comes from the .fam file, with ``phenotype2`` and so on if it has further columns.
    encoding, decimal, sheet
        For a file that leaves them open.
    """
    people = Fileset.named(fileset).people(encoding)
    if path is None:
        table = fam_values(people).drop(columns="sex")
    else:
        table = read_by_person(path, people, "PHENO", encoding, decimal, sheet)
    if coded := [name for name in table if is_case_control(table[name])]:
        note(f"In {listed(coded)}, cases (2) became 1, controls (1) became 0, and any 0 is missing.")
    return table.assign(**{name: table[name].map({CONTROL: 0.0, CASE: 1.0}) for name in coded})


def read_covariates(
    fileset: str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """As ``read_phenotypes``, for PLINK's ``--covar``: -9 is missing, but 0, 1 and 2 are just numbers.

    Without a header the columns are ``COVAR1``, ``COVAR2`` and so on. By default, the one column ``sex``
    comes from the .fam file: 1 for male, 2 for female, and NaN if it is unknown.
    """
    people = Fileset.named(fileset).people(encoding)
    if path is None:
        return fam_values(people)[["sex"]]
    return read_by_person(path, people, "COVAR", encoding, decimal, sheet)


def is_case_control(values: pd.Series) -> bool:
    seen = set(values.dropna())
    return CASE in seen and seen <= {0, CONTROL, CASE}


def fam_values(people: pd.DataFrame) -> pd.DataFrame:
    """The phenotypes and sex, as numbers."""
    names = list(people.filter(like="phenotype")) or ["phenotype"]
    phenotypes = {name: _as_phenotype(tuple(people.get(name, [""] * len(people)))) for name in names}
    return pd.DataFrame(phenotypes | {"sex": people["sex"].str.upper().map(SEXES).astype(float)})


def _as_phenotype(cells: tuple[str, ...]) -> Any:
    """PLINK takes one that is not a number as missing."""
    phenotype, is_word = as_numbers(cells, "," if any("," in cell for cell in cells) else ".")
    if is_word.any():
        note(f"The .fam file's phenotypes {listed(set(compress(cells, is_word)))} were taken as missing.")
    return np.where(phenotype == MISSING_CODE, np.nan, phenotype)


def read_by_person(
    path: str | os.PathLike[str],
    people: pd.DataFrame,
    stem: str,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """A file's other columns, for each of the .fam file's ``people``. ``stem`` names them if it does not."""
    path = Path(path).expanduser()
    cells = _split_on_blanks(read_cells(path, encoding, sheet))
    if has_no_ids(cells, set(people["IID"])):
        table = Layout.of(in_fam_order(cells, len(people), stem)).table(decimal, set(text))
        return without_missing_code(table, path).set_axis(people.index)
    layout = Layout.of(_with_header(cells, people, stem))
    naming = naming_columns(layout.names)
    table = layout.table(decimal, {*naming.values(), *text})
    table = table.rename(columns={name: role for role, name in naming.items()})
    rows = _rows_of(people, table.filter(IDS).fillna(""), path)
    values = without_missing_code(table.drop(columns=[*naming, ""], errors="ignore"), path)
    if values.columns.empty:
        raise ValueError(f"{path} has no column after FID and IID.")
    return values.reset_index(drop=True).reindex(rows).set_axis(people.index)


def _split_on_blanks(cells: Cells) -> Cells:
    """PLINK does not tell tabs from spaces, so a file may mix them."""
    split = cells.through(lambda rows: ((line, " ".join(row).split()) for line, row in rows))
    return split if cells.delimiter == "\t" and len({len(row) for _, row in split}) == 1 else cells


def _with_header(cells: Cells, people: pd.DataFrame, stem: str) -> Cells:
    """The rows from the header on. One is made up if the file begins with people."""
    for top, (line, row) in enumerate(cells.head[:HEADER_SEARCH]):
        if "IID" in naming_columns(row):
            return cells.under((line, row), top + 1)
    known = set(people["IID"])
    found = Counter(
        place for _, row in cells for place, cell in enumerate(row[:2]) if as_label(cell) in known
    )
    ids = ["IID"] if found[0] > found[1] else IDS
    line, first = cells.head[0]
    rest = first[len(ids) :]
    # A header may have other names for the IDs.
    if rest and not any(map(is_number, rest)) and as_label(first[len(ids) - 1]) not in known:
        return cells.under((line, [*ids, *rest]), 1)
    return cells.under((0, [*ids, *(f"{stem}{k + 1}" for k in range(len(rest)))]))


def _rows_of(people: pd.DataFrame, ids: pd.DataFrame, path: Path) -> list[int]:
    """Each person's row of ``ids``, or -1."""
    rows = _match(people, ids, path)
    if max(rows) < 0 and "FID" in ids and ids["IID"].is_unique and people["IID"].is_unique:
        rows = _match(people, ids[["IID"]], path)
        if max(rows) >= 0:
            note(f"No FID in {path} is as in the .fam file, so people were matched by IID alone.")
    if max(rows) < 0:
        raise ValueError(
            f"{path} has none of the .fam file's people: its IIDs are {listed(ids['IID'], 3)}, and theirs "
            f"{listed(people['IID'], 3)}. It must begin with the columns FID and IID."
        )
    if absent := [person for person, row in zip(people.index, rows, strict=True) if row < 0]:
        note(
            f"{path} lacks {len(absent)} of the {len(rows)} people, who have no values: {listed(absent, 3)}."
        )
    return rows


def _match(people: pd.DataFrame, ids: pd.DataFrame, path: Path) -> list[int]:
    wanted = pd.MultiIndex.from_frame(people[list(ids)])
    given = pd.MultiIndex.from_frame(ids)
    if (again := given.duplicated() & given.isin(wanted)).any():
        person = " ".join(given[again][0])
        raise ValueError(
            f"{path}, line {ids.index[again][0]}: {person!r} comes twice. Give each person one row."
        )
    if (shared := wanted.duplicated() & wanted.isin(given)).any():
        person = " ".join(wanted[shared][0])
        raise ValueError(
            f"Several people in the .fam file are {person!r}, so {path} cannot be matched to them. Give each "
            "person a pair of FID and IID of their own, in both files."
        )
    places = {person: row for row, person in enumerate(given)}
    return [places.get(person, -1) for person in wanted]
