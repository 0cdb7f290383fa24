"""Where a table lies among a file's rows: below any title and its header, and above any footer."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.cells import CELL_BYTES, SMALLER, Cells, Row, as_label
from shrinkzoo.readers.columns import not_a_number, read_columns
from shrinkzoo.readers.numbers import is_missing, is_number
from shrinkzoo.readers.text import note

TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class Layout:
    cells: Cells
    top: int
    """The header's place among the rows."""
    width: int
    """Of most rows, without the empty cells at their ends."""
    footers: dict[int, Any] = field(default_factory=dict)
    """By line, the first cells of those that were met."""

    @classmethod
    def of(cls, cells: Cells) -> "Layout":
        rows = [row for _, row in cells.head]
        lengths = Counter(len(without_empty_end(row)) for row in rows)
        width = max(lengths, key=lambda length: (lengths[length], length))
        for place, (row, following) in enumerate(pairwise(rows)):
            filled = _count_filled(row)
            remark = str(row[0]).startswith("#") and filled != _count_filled(following)
            full = len(row) >= width and row[width - 1] != ""
            from_r = len(row) == filled == width - 1 > 1
            nearly_full = from_r or 2 * filled > width > 3
            if not remark and (full or (nearly_full and _has_number(following))):
                return cls(cells, place, width)
        return cls(cells, len(rows) - 1, width)

    @cached_property
    def names(self) -> list[str]:
        """One for each column. R leaves that of the row names out."""
        header = [as_label(cell) for cell in self.cells.head[self.top][1]]
        return ["", *header] if len(header) == self.width - 1 else header

    @cached_property
    def body(self) -> Cells:
        """Without the footers, and the headers that joined files repeat."""
        return self.cells.through(self._body)

    def _body(self, rows: Iterator[Row]) -> Iterator[Row]:
        _, header = self.cells.head[self.top]
        size = len(self.names)
        below = (each for each in islice(rows, self.top + 1, None) if each[1] != header)
        for line, row in above_footers(below, self.width, self.footers):
            if len(row) != size and (_count_filled(row[size:]) or len(row) < min(self.width, size)):
                raise ValueError(
                    f"{self.cells.path}, line {line}: there are {len(row)} cells, but the header has {size}."
                )
            yield line, row if len(row) >= size else row + [""] * (size - len(row))

    def table(self, decimal: str | None, text: Collection[Any], labels: Collection[str] = ()) -> pd.DataFrame:
        """Indexed by line. The columns in ``text`` are never numbers, and ``labels`` may be mostly so."""
        path, names, body = self.cells.path, self.names, self.body
        where = f"{path}, line {self.cells.head[self.top][0]}"
        if any("." in name or "," in name for name in names) and all(_has_number([n]) for n in names if n):
            raise ValueError(f"{where}: the first row holds numbers. Add a row of column names.")
        if not body.head:
            raise ValueError(f"{path} has a header but no rows.")
        body.require_memory(CELL_BYTES * len(names), SMALLER)
        as_text = {place for place, name in enumerate(names) if name in text}
        table, words = read_columns(body, len(names), decimal, as_text)
        note_footers(self.footers, path)
        for place, is_word in words.items():
            if names[place] not in labels and 2 * is_word.sum() <= table[place].count():
                raise not_a_number(table[place], is_word, names[place], path)
        if empty := [place for place, name in enumerate(names) if not name and not table[place].count()]:
            table = table.drop(columns=empty)
        names = [names[place] for place in table]
        if "" in names[1:]:
            raise ValueError(f"{where}: column {names.index('', 1) + 1} has values but no name.")
        refuse_repeats(names, path)
        return table.set_axis(names, axis=1)


def above_footers(rows: Iterator[Row], width: int, footers: dict[int, Any]) -> Iterator[Row]:
    """The rows up to the last that is neither a total nor a lone remark. Those after it go in ``footers``."""
    held: list[Row] = []
    for line, row in rows:
        is_alone = width > 2 and (len(row) == 1 or row[1] == "") and not _count_filled(row[1:])
        if (is_alone and not is_number(row[0])) or str(row[0]).lower().rstrip(":") in TOTALS:
            held.append((line, row))
            continue
        if held:
            yield from held
            held.clear()
        yield line, row
    footers.update((line, row[0]) for line, row in held)


def note_footers(footers: dict[int, Any], path: Path) -> None:
    for line, words in footers.items():
        note(f"{path}, line {line}: {words!r} was taken for a footer, and left out.")


def refuse_repeats(names: list[str], path: Path) -> None:
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"{path} repeats the column names {listed(repeated)}. Give each column its own.")


def without_empty_end(row: list[Any]) -> list[Any]:
    end = len(row)
    while row[end - 1] == "":
        end -= 1
    return row[:end]


def _count_filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def _has_number(row: list[Any]) -> bool:
    return any(is_number(cell) and not is_missing(cell) for cell in row)
