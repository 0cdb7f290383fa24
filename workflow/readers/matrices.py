"""A matrix of numbers: as text, with labels or without, whole or as a lower triangle; or as binary."""

import io
import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.inputs import listed, repeats
from shrinkzoo.readers.cells import Cells, as_label, note, read_bytes, read_cells
from shrinkzoo.readers.numbers import as_number, as_numbers, find_decimal
from shrinkzoo.readers.tables import is_footer

NUMPY_MARK = b"\x93NUMPY"


@dataclass(frozen=True)
class Matrix:
    """Without labels, it is square. A missing entry is NaN."""

    values: Floats
    rows: pd.Index | None = None
    columns: pd.Index | None = None


def beside(path: Path, *suffixes: str) -> Path | None:
    """The first file named as ``path`` is, but with one of the suffixes after it or in place of its own."""
    stems = [path]
    while stems[-1].suffix:
        stems.append(stems[-1].with_suffix(""))
    found = (Path(f"{stem}{suffix}") for stem in stems for suffix in suffixes)
    return next((file for file in found if file != path and file.is_file()), None)


def read_matrix(path: Path, encoding: str | None, decimal: str | None, sheet: str | None = None) -> Matrix:
    data = read_bytes(path)
    if data.startswith(NUMPY_MARK):
        return Matrix(_from_numpy(path, data))
    if decimal != "," and (plain := _plain_square(data)) is not None:
        return Matrix(plain)
    return _from_cells(_trimmed(read_cells(path, data, encoding, sheet)), decimal)


def read_binary(path: Path, size: int, source: Path) -> Matrix:
    """Single or double precision, square or a lower triangle. ``source`` is the file that gave its size."""
    data = read_bytes(path)
    triangle = size * (size + 1) // 2
    for dtype in map(np.dtype, ["<f4", "<f8"]):
        if len(data) == size * size * dtype.itemsize:
            return Matrix(np.frombuffer(data, dtype).reshape(size, size).astype(float))
        if len(data) == triangle * dtype.itemsize:
            return Matrix(_mirrored(np.frombuffer(data, dtype), size))
    raise ValueError(
        f"{path} has {len(data):,} bytes, which is no square or triangle of numbers for the {size} lines of "
        f"{source}. Check that both come from one run, and that it finished."
    )


def read_numbered_pairs(path: Path) -> Matrix:
    """GCTA's text, with a line for each entry of the lower triangle: row, column, a count, and the value."""
    data = read_bytes(path)
    try:
        rows, columns, _, values = np.loadtxt(io.BytesIO(data), ndmin=2, unpack=True)
    except ValueError as error:
        raise ValueError(f"{path} needs four numbers on each line, as GCTA writes it: {error}") from error
    size = math.isqrt(2 * len(values))
    if not np.array_equal([rows - 1, columns - 1], np.tril_indices(size)):
        raise ValueError(f"{path} does not list every pair in order, as GCTA does. Check that it is whole.")
    return Matrix(_mirrored(values, size))


def _from_numpy(path: Path, data: bytes) -> Floats:
    try:
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, OSError) as error:
        raise ValueError(f"{path} cannot be read as a NumPy array of numbers: {error}") from error
    if values.dtype.kind not in "iuf" or values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"{path} holds {values.dtype} of shape {values.shape}, not a square of numbers.")
    return values.astype(float, copy=False)


def _plain_square(data: bytes) -> Floats | None:
    """What programs write, read without a Python object for each entry. None if it is anything else."""
    with suppress(ValueError):
        lines = data.splitlines()
        if lines and all(len(lines[k].split()) == k + 1 for k in (0, len(lines) - 1)):
            rows = [np.array(line.split(), dtype=float) for line in lines]
            is_triangle = all(len(row) == k + 1 for k, row in enumerate(rows))
            return _mirrored(np.concatenate(rows), len(rows)) if is_triangle else None
        if lines and len(lines[0].split()) == len(lines):
            values = np.loadtxt(lines, comments=None, ndmin=2)
            return values if values.shape[0] == values.shape[1] else None
    return None


def _mirrored(lower: Floats, size: int) -> Floats:
    """From the lower triangle, row by row."""
    values = np.empty((size, size))
    below = np.tri(size, dtype=bool)
    values[below] = lower
    values.T[below] = lower
    return values


def _trimmed(cells: Cells) -> Cells:
    """Without titles, comments, footers, repeated headers, and empty columns at either side."""
    indent = min(next(k for k, cell in enumerate(row) if cell != "") for row in cells.rows)
    rows = [row[indent:] for row in cells.rows]
    for row in rows:
        while row[-1] == "":
            row.pop()
    width = max(map(len, rows))
    top = next((k for k, row in enumerate(rows) if not _is_remark(row, width)), 0)
    body = list(zip(cells.lines[top:], rows[top:], strict=True))
    if not _is_number(rows[top][-1]):
        body = body[:1] + [(line, row) for line, row in body[1:] if row != rows[top]]
    while len(body) > 1 and is_footer(body[-1][1], width):
        line, row = body.pop()
        note(f"{cells.path}, line {line}: {row[0]!r} was taken for a footer, and left out.")
    return replace(cells, rows=[row for _, row in body], lines=[line for line, _ in body])


def _is_remark(row: list[Any], width: int) -> bool:
    return len(row) < width - 1 and not _is_number(row[0])


def _is_number(cell: Any) -> bool:
    return cell != "" and any(as_number(cell, mark) is not None for mark in ".,")


def _from_cells(cells: Cells, decimal: str | None) -> Matrix:
    rows = cells.rows
    if all(len(row) == k + 1 for k, row in enumerate(rows)):
        return Matrix(_mirrored(np.concatenate(_numbers(cells, decimal)), len(rows)))
    lengths = Counter(map(len, rows[1:] or rows))
    width = max(lengths, key=lambda length: (lengths[length], length))
    named_rows = not _is_number(rows[-1][0])
    has_header = _has_header(rows, width, named_rows)
    body = replace(cells, rows=rows[has_header:], lines=cells.lines[has_header:])
    if not body.rows:
        raise ValueError(f"{cells.path} has a header but no rows.")
    for line, row in zip(body.lines, body.rows, strict=True):
        if len(row) != width:
            raise ValueError(f"{cells.path}, line {line}: there are {len(row)} cells, but most have {width}.")
    has_labels = named_rows or (has_header and (len(rows[0]) < width or len(body.rows) != width))
    if has_labels and (
        bare := [line for line, row in zip(body.lines, body.rows, strict=True) if row[0] == ""]
    ):
        raise ValueError(f"{cells.path}, line {bare[0]}: the row has no label.")
    row_labels = _labels([row[0] for row in body.rows], cells.path) if has_labels else None
    column_labels = _labels(rows[0][has_labels - width :], cells.path) if has_header else None
    values = np.array(_numbers(replace(body, rows=[row[has_labels:] for row in body.rows]), decimal))
    if row_labels is not None and column_labels is not None:
        return Matrix(values, row_labels, column_labels)
    if values.shape[0] != values.shape[1]:
        raise ValueError(
            f"{cells.path} has {values.shape[0]} rows of {values.shape[1]} numbers. Without labels on both "
            "its rows and its columns, it must be square."
        )
    labels = column_labels if row_labels is None else row_labels
    return Matrix(values, labels, labels)


def _has_header(rows: list[list[Any]], width: int, named_rows: bool) -> bool:
    """Labels may be numbers. Then only the corner, or the shape, shows that they are labels."""
    first = rows[0]
    if not named_rows and any(map(_is_no_label, first)):
        return False
    has_words = not all(map(_is_number, first[named_rows:]))
    return has_words or first[0] == "" or len(first) == width - 1 or len(rows) > width


def _is_no_label(cell: Any) -> bool:
    """Nobody is numbered -1 or 0.5."""
    numbers = (as_number(cell, mark) for mark in ".,")
    return any(number is not None and number < 1 and number != 0 for number in numbers)


def _labels(cells: list[Any], path: Path) -> pd.Index:
    labels = pd.Index([as_label(cell) for cell in cells])
    if labels.has_duplicates:
        raise ValueError(f"{path} repeats the labels {listed(repeats(labels))}. Give each its own.")
    return labels


def _numbers(cells: Cells, decimal: str | None) -> list[Floats]:
    mark = decimal or find_decimal(cells, 0)
    rows = []
    for line, row in zip(cells.lines, cells.rows, strict=True):
        values, words = as_numbers(tuple(row), mark)
        if words:
            raise ValueError(f"{cells.path}, line {line}: {row[words[0]]!r} is not a number.")
        rows.append(values)
    return rows
