"""From rows of cells to columns of numbers or text. pandas parses, and we read the numbers that it cannot."""

import csv
import io
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.scalars import as_choice
from shrinkzoo.readers.cells import Cells, Row, as_label
from shrinkzoo.readers.numbers import GROUPED, MISSING, as_number, as_numbers, is_missing

OTHER_MARK = {".": ",", ",": "."}
SWAP_MARKS = str.maketrans(OTHER_MARK)
UNIT, RECORD = "\x1f", "\x1e"
"""ASCII's separators, which need no quoting."""
EXACT = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}
"""Later versions of pandas read every digit unasked."""


def read_columns(
    body: Cells, width: int, decimal: str | None, text: Collection[int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns by place, indexed by line; and for each that is text unasked, which cells are no numbers.

    A column is of floats, unless it is among ``text`` or holds a word. Short rows end in NaN.
    """
    parsed = cache(lambda mark: _parse(body, width, mark, set(text)))
    mark = _find_decimal(body, parsed) if decimal is None else as_choice(decimal, "decimal", ".,")
    numbers, texts = parsed(mark)
    columns, words = {}, {}
    for place, column in texts.items():
        codes, distinct = pd.factorize(column.to_numpy(), use_na_sentinel=False)
        columns[place] = np.array([np.nan if is_missing(cell) else cell for cell in distinct], object)[codes]
        if place not in text:
            values, is_word = as_numbers(distinct, mark)
            if is_word.any():
                words[place] = is_word[codes]
            else:
                columns[place] = values[codes]
    if columns:
        numbers = pd.concat([numbers, pd.DataFrame(columns, texts.index)], axis=1).sort_index(axis=1)
    return numbers, pd.DataFrame(words, texts.index)


def not_a_number(column: pd.Series, is_word: pd.Series, name: str, path: Path) -> ValueError:
    line = is_word.idxmax()
    return ValueError(
        f"{path}, line {line}: {column[line]!r} in column {name!r} is not a number. Correct it, or write NA."
    )


class _Stream(io.TextIOBase):
    """Text that is made as it is read."""

    def __init__(self, pieces: Iterator[str], at_once: int) -> None:
        self.pieces = pieces
        self.at_once = at_once

    def read(self, size: int | None = -1) -> str:
        return "".join(islice(self.pieces, self.at_once))


def _parse(body: Cells, width: int, mark: str, text: set[int]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns of plain numbers, and the others as they were written."""
    lines = []

    def records() -> Iterator[str]:
        for line, row in body:
            lines.append(line)
            if not body.delimiter:
                row = [cell if isinstance(cell, str) else _written(cell, mark) for cell in row]
            record = UNIT.join(row[:width]) + RECORD
            yield record.translate(SWAP_MARKS) if mark == "," else record

    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        frame = pd.read_csv(
            _Stream(records(), 1 + 10_000 // (1 + width)),
            sep=UNIT,
            lineterminator=RECORD,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            names=range(width),
            dtype=dict.fromkeys(text, object) or None,
            na_values=[spelt(word) for word in MISSING for spelt in (str, str.upper)],
            keep_default_na=False,
            **EXACT,
        ).set_axis(pd.Index(lines, name="line"))
    is_plain = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])
    texts = frame.loc[:, ~is_plain].astype(object)
    # pandas takes a long file in parts, and may have made numbers of some of a column's labels.
    if mixed := {place for place in texts if pd.api.types.infer_dtype(texts[place]) != "string"} - text:
        return _parse(body, width, mark, text | mixed)
    if mark == ",":
        texts = texts.map(lambda cell: cell.translate(SWAP_MARKS), na_action="ignore").astype(object)
    numbers = frame.loc[:, is_plain] if texts.size else frame
    return pd.DataFrame(numbers.to_numpy(float), numbers.index, numbers.columns, copy=False), texts


def _written(cell: Any, mark: str) -> str:
    """A spreadsheet's own number or date."""
    return as_label(cell).replace(".", mark) if isinstance(cell, float | np.floating) else str(cell)


def _find_decimal(body: Cells, parsed: Callable[[str], tuple[pd.DataFrame, pd.DataFrame]]) -> str:
    """It is an error if the rows leave it open."""

    def left_as_text(mark: str) -> Iterator[Row]:
        for _, column in parsed(mark)[1].items():
            yield from ((line, [cell]) for line, cell in column.drop_duplicates().items())

    def having(mark: str) -> Iterable[tuple[int, str]]:
        rows = chain(body.head, left_as_text(OTHER_MARK[mark]))
        return ((line, cell) for line, row in rows for cell in row if isinstance(cell, str) and mark in cell)

    def proof(mark: str) -> tuple[int, str] | None:
        numbers = (each for each in having(mark) if as_number(each[1], mark) is not None)
        return next((each for each in numbers if as_number(each[1], OTHER_MARK[mark]) is None), None)

    if comma := proof(","):
        if point := proof("."):
            raise ValueError(
                f"{body.path} mixes decimal marks: {comma[1]!r} on line {comma[0]}, and {point[1]!r} on line "
                f"{point[0]}. Use one throughout."
            )
        return ","
    either = next((each for each in having(",") if GROUPED[","].fullmatch(each[1])), None)
    if either is None or proof("."):
        return "."
    if body.delimiter == ";":
        return ","
    raise ValueError(
        f"{body.path}, line {either[0]}: the comma in {either[1]!r} may mark decimals or thousands. "
        "Give the decimal mark with --decimal."
    )
