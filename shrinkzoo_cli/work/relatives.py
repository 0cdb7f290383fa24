"""--kinship: the part of a relationship matrix that a fit or a prediction needs."""

from pathlib import Path
from typing import Any

import pandas as pd

from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.readers.kinship import Kinship
from shrinkzoo.readers.people import person_labels
from shrinkzoo_cli.work.problem import Request
from shrinkzoo_cli.work.sources import Rows, Source

UNNAMED_ROWS = ("line", "row")
"""What a table's index is called if no column names its rows."""
People = dict[str, list[str]]
"""The IIDs, and any FIDs, as a result keeps them."""


def fitted_kinship(request: Request, rows: Rows, used: Bools) -> tuple[pd.DataFrame, People | None]:
    """The matrix among the rows that are ``used``, and who they are if they have names."""
    assert request.kinship is not None
    source = request.source
    labels = rows.table.index[used].rename(None)
    if labels.has_duplicates:
        again = labels[labels.duplicated()][0]
        raise ValueError(f"{source.data} has several rows for {again!r}. --kinship needs a name for each.")
    kinship = Kinship.read(request.kinship, rows.people, source.encoding, source.decimal)
    people = rows.people[used]
    is_named = rows.table.index.name not in UNNAMED_ROWS
    if kinship.has_labels and not is_named:
        raise ValueError(
            f"{kinship.path} is labelled. Give --id, the column of {source.data} to match it on."
        )
    values = kinship.between(people, people, "It must hold everyone who has a response.")
    return pd.DataFrame(values, labels, labels), people.to_dict("list") if is_named else None


def new_kinship(
    path: Path | None, source: Source, rows: Rows, coding: dict[str, Any]
) -> Floats | pd.DataFrame:
    """(new rows, fitted rows), for a result that was fitted with a matrix."""
    if path is None:
        raise ValueError(
            "This result was fitted with a relationship matrix. Give --kinship, a matrix that holds both the "
            "fitted people and the new ones."
        )
    if coding.get("people", True) is None or rows.table.index.name in UNNAMED_ROWS:
        raise ValueError("To predict with --kinship, the fitted rows and the new need names. Give both --id.")
    kinship = Kinship.read(path, rows.people, source.encoding, source.decimal)
    advice = "It must hold both the fitted people and the new ones."
    if "people" in coding:
        return kinship.between(rows.people, pd.DataFrame(coding["people"]), advice)
    # It was fitted in Python, and predict will pick out the fitted rows by their labels.
    values = kinship.between(rows.people, kinship.columns, advice)
    return pd.DataFrame(values, rows.table.index, person_labels(kinship.columns))
