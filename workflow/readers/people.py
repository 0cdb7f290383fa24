"""What PLINK's tables of people have in common: the columns FID and IID, and -9 for a missing value."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from shrinkzoo.models.data.inputs import listed
from shrinkzoo.readers.cells import note

MISSING_CODE = -9
PARENTS = ["PAT", "MAT"]
"""The IDs of father and mother, in a .raw or .psam file."""


def id_columns(names: Iterable[Any]) -> dict[str, str]:
    """How a header spells FID and IID, if it has them."""
    spelling = {str(name).lstrip("#").upper(): name for name in names}
    return {role: spelling[role] for role in ("FID", "IID") if role in spelling}


def person_labels(table: pd.DataFrame) -> pd.Index:
    """The IID, or FID:IID if it takes both to tell people apart."""
    labels = table["IID"] if table["IID"].is_unique else table["FID"] + ":" + table["IID"]
    return pd.Index(labels).rename(None)


def by_person(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """A table that has both FID and IID, with its rows named as ``read_plink`` names them."""
    ids = id_columns(table.columns)
    labels = person_labels(pd.DataFrame({role: table[name].map(str) for role, name in ids.items()}))
    naming = [*ids.values(), *table.columns.intersection(PARENTS)]
    note(f"{listed(naming)} in {path} name people, so they are not features. To say otherwise, give --id.")
    return without_missing_code(table.drop(columns=naming), path).set_axis(labels.rename("IID"))


def without_missing_code(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    coded = table.isin([MISSING_CODE, str(MISSING_CODE)])
    if not coded.any(axis=None):
        return table
    note(f"{MISSING_CODE} in {path} is missing, as it is to PLINK: {listed(table.columns[coded.any()])}.")
    return table.mask(coded)
