"""What PLINK's tables of people have in common: the columns of IDs, and the codes for a missing value."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.text import note

MISSING_CODE = -9
MISSING_CATEGORY = "NONE"
IDS = ["FID", "IID"]
FURTHER_IDS = ["SID", "PAT", "MAT"]
"""Of the sample, the father and the mother."""


def naming_columns(names: Iterable[Any]) -> dict[str, str]:
    """How a header spells those that it has of the IDs."""
    spelling = {str(name).lstrip("#").upper(): name for name in names}
    ids = {role: spelling[role] for role in IDS if role in spelling}
    return ids | {role: role for role in FURTHER_IDS if spelling.get(role) == role}


def person_labels(table: pd.DataFrame) -> pd.Index:
    """The IID, or FID:IID if it takes both to tell people apart."""
    labels = (
        table["IID"] if table["IID"].is_unique or "FID" not in table else table["FID"] + ":" + table["IID"]
    )
    return pd.Index(labels).rename(None)


def by_person(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """A table of PLINK's, with its rows named as ``read_plink`` names them."""
    ids = naming_columns(table.columns)
    labels = person_labels(pd.DataFrame({role: table[name].map(str) for role, name in ids.items()}))
    naming = list(ids.values())
    note(f"{listed(naming)} in {path} name people, so they are not features. To say otherwise, give --id.")
    return without_missing_code(table.drop(columns=naming), path).set_axis(labels.rename("IID"))


def without_missing_code(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    for code in MISSING_CODE, MISSING_CATEGORY:
        if (coded := table.isin([code, str(code)])).any(axis=None):
            note(f"{code} in {path} is missing, as it is to PLINK: {listed(table.columns[coded.any()])}.")
            table = table.mask(coded)
    return table
