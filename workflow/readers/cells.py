"""From a file to rows of trimmed cells. The format is told from the contents, not the name."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from pyarrow import ArrowException, parquet

from shrinkzoo.models.inputs.limits import refuse_beyond_memory
from shrinkzoo.models.inputs.tables import whole_as_int
from shrinkzoo.readers.text import Lines, begins_with, estimate_lines, open_bytes, tidy

Row = tuple[int, list[Any]]
"""The line on which it begins, and its cells: text, or a spreadsheet's own numbers."""
Item = TypeVar("Item")

DELIMITERS = "\t;|, "
"""In order of preference, where two split the lines equally well."""
DECLARED = re.compile('"?sep=(.)"?\n')
"""The line by which Excel is told the delimiter."""
CELL_BYTES = 16
"""A float, and its copy."""
SMALLER = "Write a table of just the rows and columns that are needed."
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Cells:
    """The rows that are not blank. They are read afresh each time, so that a long file takes no memory."""

    path: Path
    rows: Callable[[], Iterable[Row]]
    delimiter: str = ""
    """None for a workbook or Parquet."""

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows())

    @cached_property
    def head(self) -> list[Row]:
        """The first rows, from which the layout is found."""
        return _first(self, lambda row: row[1])

    def require_memory(self, row_bytes: int, remedy: str) -> None:
        """Text is judged by its size. Other formats are in memory already."""
        if self.delimiter:
            rows = estimate_lines(self.path)
            refuse_beyond_memory(rows * row_bytes, f"{self.path}, with about {rows:,} rows,", remedy)

    def through(self, change: Callable[[Iterator[Row]], Iterable[Row]]) -> "Cells":
        return replace(self, rows=lambda: change(iter(self)))

    def under(self, header: Row, skip: int = 0) -> "Cells":
        """With that row in place of the first ``skip``."""
        return self.through(lambda rows: chain([header], islice(rows, skip, None)))

    def unindented(self) -> "Cells":
        """Without the empty columns at the left."""
        indents = (next(k for k, cell in enumerate(row) if cell != "") for _, row in self)
        indent = min(indents) if all(row[0] == "" for _, row in self.head) else 0
        return self.through(lambda rows: ((line, row[indent:]) for line, row in rows))


def _first(items: Iterable[Item], parts: Callable[[Item], Sized]) -> list[Item]:
    """200 of them, or as few as 10 if they are long."""
    taken, size = [], 0
    for item in islice(items, 200):
        taken.append(item)
        size += len(parts(item))
        if size > 20_000 and len(taken) >= 10:
            break
    return taken


def as_label(cell: Any) -> str:
    return str(whole_as_int(cell))


def read_cells(path: Path, encoding: str | None, sheet: str | None = None, *, ragged: bool = False) -> Cells:
    """``ragged`` is for GMT: tabs between any number of cells, in which a quotation mark may stand alone."""
    if (frame := read_parquet(path)) is not None:
        cells = Cells(path, lambda: _from_frame(chain([frame.columns], frame.itertuples(index=False))))
    elif begins_with(path, *WORKBOOK_MARKS):
        cells = Cells(path, partial(_from_frame, _read_sheet(path, sheet).to_numpy()))
    else:
        lines = Lines.of(path, encoding)
        sample = _first(filter(str.strip, lines), str)
        declared = DECLARED.fullmatch(sample[0]) if sample else None
        delimiter = declared[1] if declared else _find_delimiter(sample, ragged)
        quotes = not (ragged and delimiter == "\t") or _quotes_enclose_cells(lines)
        cells = Cells(path, lambda: islice(_split(lines, delimiter, quotes), bool(declared), None), delimiter)
    if not cells.head:
        raise ValueError(f"{path} is empty.")
    return cells


def read_parquet(path: Path) -> pd.DataFrame | None:
    """None if it is not Parquet. An index that does more than count the rows becomes the first columns."""
    if not begins_with(path, b"PAR1"):
        return None
    try:
        with open_bytes(path) as file:
            shape = parquet.read_metadata(file)
            size = f"{path}, with {shape.num_rows:,} rows and {shape.num_columns:,} columns,"
            refuse_beyond_memory(CELL_BYTES * shape.num_rows * shape.num_columns, size, SMALLER)
            frame = pd.read_parquet(file)
    except (ArrowException, OSError) as error:
        raise ValueError(f"{path} cannot be read as Parquet: {error}") from error
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        index = frame.index.to_frame(index=False).set_axis([name or "" for name in frame.index.names], axis=1)
        frame = pd.concat(
            [index.drop(columns=frame.columns, errors="ignore"), frame.set_axis(index.index)], axis=1
        )
    decimals = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "decimal"]
    return frame.astype(dict.fromkeys(decimals, float)).rename(columns=lambda name: tidy(str(name)))


def _read_sheet(path: Path, sheet: str | None) -> pd.DataFrame:
    try:
        with open_bytes(path) as file, warnings.catch_warnings(action="ignore"):
            sheets = pd.read_excel(file, None, header=None, dtype=object, keep_default_na=False)
    except Exception as error:
        raise ValueError(f"{path} cannot be read as an Excel workbook: {error}") from error
    filled = [name for name, frame in sheets.items() if not frame.empty]
    if sheet is None and len(filled) <= 1:
        return sheets[filled[0]] if filled else pd.DataFrame()
    if sheet not in filled:
        raise ValueError(f"{path} has the sheets {', '.join(map(repr, filled))}. Choose one with --sheet.")
    return sheets[sheet]


def _from_frame(rows: Iterable[Iterable[Any]]) -> Iterator[Row]:
    for line, row in enumerate(rows, 1):
        cells = [
            tidy(cell) if isinstance(cell, str) else "" if pd.isna(cell) is True else cell for cell in row
        ]
        if any(cell != "" for cell in cells):
            yield line, cells


def _find_delimiter(sample: list[str], ragged: bool) -> str:
    if ragged and 2 * sum("\t" in line for line in sample) >= len(sample):
        return "\t"
    lines = [re.sub('"[^"]*"', "q", line) for line in sample]

    def evenness(delimiter: str) -> float:
        counts = Counter(len(line.split() if delimiter == " " else line.split(delimiter)) for line in lines)
        if ragged:
            return len(sample) - counts[1]
        alike = max([times for fields, times in counts.items() if fields > 1], default=0)
        return alike / 3 if delimiter == " " else alike  # Spaces pad other delimiters, so they come last.

    best = max(DELIMITERS, key=evenness)
    return best if evenness(best) else ","


def _split(lines: Lines, delimiter: str, quotes: bool = True) -> Iterator[Row]:
    separator = None if delimiter == " " else delimiter
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if quotes and '"' in line:
            try:
                cells = _unquoted(chain([line], (later for _, later in numbered)), delimiter)
            except csv.Error as error:
                raise ValueError(
                    f"{lines.path}, line {number}: a quotation mark is misplaced or never closed ({error})."
                ) from None
        else:
            cells = line.split(separator)
        if any(cells := list(map(str.strip, cells))):
            yield number, cells


def _quotes_enclose_cells(lines: Lines) -> bool:
    """GMT has no quoting of its own, but a spreadsheet that saves one adds it."""
    try:
        return not any("\t" in cell for _, row in _split(lines, "\t") for cell in row)
    except ValueError:
        return False


def _unquoted(lines: Iterator[str], delimiter: str) -> list[str]:
    """The cells of the row that begins on the first line."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    else:
        lines = (re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', line) for line in lines)
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
