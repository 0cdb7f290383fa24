"""A data table: its header, its identifier column, and each column's type."""

import os
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.data.inputs import listed, whole_as_int
from shrinkzoo.models.data.scalars import as_choice
from shrinkzoo.readers.cells import Cells, as_label, note, read_bytes, read_cells, read_parquet, tidy
from shrinkzoo.readers.levels import note_stray_levels
from shrinkzoo.readers.numbers import as_number, as_numbers, find_decimal, is_missing
from shrinkzoo.readers.people import PARENTS, by_person, id_columns

IDENTIFIER = re.compile(
    r"(?i:|#?[fi]?id|index|row(name)?s?|unnamed: 0|(sample|subject|patient|row)(id)?|.*[_. ]id)"
)
TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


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
    data = read_bytes(path)
    frame = read_parquet(path, data)
    if frame is None:
        cells = read_cells(path, data, encoding, sheet)
        people = _person_columns(cells.rows[header_row(cells)[0]], id, keep)
        frame = from_cells(cells, decimal, {*drop, *text, *people, id})
    else:
        unnamed = frame.index.names == [None] and frame.index.dtype.kind in "iu"
        frame = frame.reset_index(drop=unnamed).rename(columns=lambda name: tidy(str(name)))
        _refuse_repeats(path, list(frame.columns))
        frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
        people = _person_columns(frame.columns, id, keep)
        frame = frame.apply(lambda each: _from_parquet(each, each.name in {*text, *people}))
    if absent := [name for name in [*drop, *([id] if id else [])] if name not in frame]:
        raise ValueError(f"{path} has no column {listed(absent)}. It has {listed(frame.columns, 8)}.")
    frame = frame.drop(columns=list(drop))
    if empty := [name for name in frame.columns[frame.isna().all()] if name not in keep and name != id]:
        note(f"These columns of {path} are empty, and were left out: {listed(empty)}.")
    frame = _with_row_names(frame.drop(columns=empty), path, id, keep)
    for name in frame.select_dtypes(exclude="float"):
        note_stray_levels(frame[name], path)
    return frame


def _from_parquet(column: pd.Series, as_text: bool) -> pd.Series:
    if as_text:
        return column.astype(object).map(as_label, na_action="ignore").astype(object)
    return column.astype(float if column.dtype.kind in "biuf" else object)


def _person_columns(names: Any, id: str | None, keep: Any) -> list[str]:
    """In a table of PLINK's, the columns that name people, unless the caller has other plans for them."""
    ids = list(id_columns(names).values())
    return [*ids, *PARENTS] if len(ids) == 2 and id is None and not {*ids, *PARENTS} & {*keep} else []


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


def header_row(cells: Cells) -> tuple[int, int]:
    """Where the table begins, below any title, and how wide it is."""
    lengths = Counter(max(i + 1 for i, cell in enumerate(row) if cell != "") for row in cells.rows[:200])
    width = max(lengths, key=lambda length: (lengths[length], length))
    for place, (row, following) in enumerate(pairwise(cells.rows)):
        filled = _count_filled(row)
        remark = str(row[0]).startswith("#") and filled != _count_filled(following)
        full = len(row) >= width and row[width - 1] != ""
        from_r = len(row) == filled == width - 1 > 1  # R leaves the row names' column without a heading.
        nearly_full = from_r or 2 * filled > width > 3
        if not remark and (full or (nearly_full and _has_number(following))):
            return place, width
    return len(cells.rows) - 1, width


def _count_filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def _has_number(row: list[Any]) -> bool:
    return any(not is_missing(cell) and as_number(cell, mark) is not None for cell in row for mark in ".,")


def from_cells(cells: Cells, decimal: str | None, text: set[Any]) -> pd.DataFrame:
    """Indexed by line. The columns in ``text`` are not read as numbers."""
    path = cells.path
    top, width = header_row(cells)
    header = cells.rows[top]
    names = [as_label(cell) for cell in header]
    below = zip(cells.lines[top + 1 :], cells.rows[top + 1 :], strict=True)
    body = [(line, row) for line, row in below if row != header]
    while body and is_footer(body[-1][1], width):
        note(f"{path}, line {body[-1][0]}: {body.pop()[1][0]!r} was taken for a footer, and left out.")
    if not body:
        raise ValueError(f"{path} has a header but no rows.")
    has_mark = any("." in name or "," in name for name in names)
    if has_mark and all(_has_number([name]) for name in names if name):
        raise ValueError(
            f"{path}, line {cells.lines[top]}: the first row holds numbers. Add a row of column names."
        )
    if len(names) == width - 1:
        names = ["", *names]
    for line, row in body:
        if _count_filled(row[len(names) :]) or len(row) < min(width, len(names)):
            raise ValueError(
                f"{path}, line {line}: there are {len(row)} cells, but the header has {len(names)}."
            )
    lines = [line for line, _ in body]
    padded = (row[: len(names)] + [""] * (len(names) - len(row)) for _, row in body)
    columns = zip(*padded, strict=True)
    named = [
        (name, column) for name, column in zip(names, columns, strict=True) if name or set(column) != {""}
    ]
    if unnamed := [place + 1 for place, (name, _) in enumerate(named) if place and not name]:
        raise ValueError(f"{path}, line {cells.lines[top]}: column {unnamed[0]} has values but no name.")
    _refuse_repeats(path, [name for name, _ in named])
    mark = find_decimal(cells, top + 1) if decimal is None else as_choice(decimal, "decimal", ".,")
    values = {}
    for name, column in named:
        numbers, words = as_numbers(column, mark)
        labels = name in text or (IDENTIFIER.fullmatch(name) and words)
        if words and not labels and 2 * len(words) <= sum(not is_missing(cell) for cell in column):
            raise ValueError(
                f"{path}, line {lines[words[0]]}: {column[words[0]]!r} in column {name!r} is not a number, "
                "though most of that column's values are. Correct it, or write NA."
            )
        texts = (np.nan if is_missing(cell) else as_label(cell) for cell in column)
        values[name] = np.fromiter(texts, dtype=object) if words or labels else numbers
    return pd.DataFrame(values, index=pd.Index(lines, name="line"))


def is_footer(row: list[Any], width: int) -> bool:
    lone_words = width > 2 and not _count_filled(row[1:]) and as_number(row[0], ".") is None
    return (lone_words and not _has_number(row)) or str(row[0]).lower().rstrip(":") in TOTALS


def _refuse_repeats(path: Path, names: list[str]) -> None:
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"{path} repeats the column names {listed(repeated)}. Give each column its own.")


def _identifies(column: pd.Series, place: int) -> bool:
    named = IDENTIFIER.fullmatch(str(column.name)) is not None
    if column.dtype.kind != "f":
        return column.is_unique and (named or len(column) > 3)
    if not named and place > 0:
        return False
    values = column.to_numpy()
    counts_up = len(values) > 5 and bool((np.diff(values) == 1).all())
    return bool((values == np.round(values)).all()) and column.is_unique and (named or counts_up)
