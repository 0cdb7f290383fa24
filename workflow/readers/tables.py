"""A data table: its header, its identifier column, and each column's type."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed, whole_as_int
from shrinkzoo.readers.cells import as_label, read_cells, read_parquet
from shrinkzoo.readers.layout import Layout, refuse_repeats
from shrinkzoo.readers.levels import note_stray_levels
from shrinkzoo.readers.people import by_person, naming_columns
from shrinkzoo.readers.text import note

IDENTIFIER = re.compile(
    r"(?i:|#?[fi]?id|index|row(name)?s?|unnamed: 0|(sample|subject|patient|row)(id)?|.*[_. ]id)"
)


def read_table(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    keep: Any = (),
    drop: Any = (),
    text: Any = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, gzip, Parquet or Excel. Each column is float, or text with NaN where missing.

    Parameters
    ----------
    id
        The column that names the rows, or "" for none. By default it is found: see docs/command-line.md.
        Without one, rows are labelled by their line in the file.
    keep, drop
        Columns that are not to be taken for identifiers or left out for being empty, and ones to leave out
        unread.
    text
        Columns to read as text, even if they hold numbers.
    encoding, decimal, sheet
        For a file that leaves them open.
    """
    path = Path(path).expanduser()
    frame = read_parquet(path)
    if frame is None:
        layout = Layout.of(read_cells(path, encoding, sheet))
        people = _person_columns(layout.names, id, keep)
        frame = layout.table(
            decimal, {*drop, *text, *people, id}, set(filter(IDENTIFIER.fullmatch, layout.names))
        )
    else:
        refuse_repeats(list(frame.columns), path)
        frame = _from_parquet(frame, {*text, *_person_columns(frame.columns, id, keep)})
    if absent := [name for name in [*drop, *([id] if id else [])] if name not in frame]:
        raise ValueError(f"{path} has no column {listed(absent)}. It has {listed(frame.columns, 8)}.")
    frame = frame.drop(columns=list(drop))
    if empty := [name for name in frame.columns[frame.isna().all()] if name not in keep and name != id]:
        note(f"These columns of {path} are empty, and were left out: {listed(empty)}.")
    frame = _with_row_names(frame.drop(columns=empty), path, id, keep)
    for name in frame.select_dtypes(exclude="float"):
        note_stray_levels(frame[name], path)
    return frame


def _from_parquet(frame: pd.DataFrame, text: set[Any]) -> pd.DataFrame:
    """An index of whole numbers with no name is what filtering a table leaves."""
    if "" in frame and frame[""].dtype.kind in "iu":
        frame = frame.drop(columns="")

    def typed(column: pd.Series) -> pd.Series:
        if column.name in text:
            return column.astype(object).map(as_label, na_action="ignore").astype(object)
        return column.astype(float if column.dtype.kind in "biuf" else object)

    return (
        frame.rename(columns={"": "index"})
        .apply(typed)
        .set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
    )


def _person_columns(names: Any, id: str | None, keep: Any) -> list[str]:
    """In a table of PLINK's, the columns that name people, unless the caller has other plans for them."""
    naming = naming_columns(names)
    is_plinks = {"FID", "IID"} <= naming.keys() or naming.get("IID") == "#IID"
    return list(naming.values()) if is_plinks and id is None and not {*naming.values()} & {*keep} else []


def _with_row_names(frame: pd.DataFrame, path: Path, id: str | None, keep: Any) -> pd.DataFrame:
    if _person_columns(frame.columns, id, keep):
        return by_person(frame, path)
    if id is None:
        found = [
            name for place, name in enumerate(frame) if name not in keep and _identifies(frame[name], place)
        ]
        if found:
            note(
                f"{listed(found)} in {path} names the rows, so it is not a feature. To say otherwise, "
                "give --id."
            )
            frame = frame.drop(columns=found[1:])
            id = found[0]
    if id is None or id not in frame:
        return frame
    labels = [whole_as_int(label) for label in frame[id]]
    return frame.drop(columns=id).set_axis(pd.Index(labels, name=id or "id"))


def _identifies(column: pd.Series, place: int) -> bool:
    named = IDENTIFIER.fullmatch(str(column.name)) is not None
    if column.dtype.kind != "f":
        return column.is_unique and (named or len(column) > 3)
    if not named and place > 0:
        return False
    values = column.to_numpy()
    counts_up = len(values) > 5 and bool((np.diff(values) == 1).all())
    return bool((values == np.round(values)).all()) and column.is_unique and (named or counts_up)
