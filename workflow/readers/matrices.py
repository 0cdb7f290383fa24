"""A matrix of numbers: as text, with labels or without, whole or as a lower triangle; or as binary."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from shrinkzoo.models.inputs.limits import MOST_MATRIX_ROWS, refuse_above, refuse_beyond_memory
from shrinkzoo.models.inputs.tables import listed, repeats
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.readers.cells import Cells, Row, as_label, read_cells
from shrinkzoo.readers.columns import read_columns
from shrinkzoo.readers.layout import above_footers, note_footers, without_empty_end
from shrinkzoo.readers.numbers import as_number, is_number
from shrinkzoo.readers.text import begins_with, open_bytes

NUMPY_MARK = b"\x93NUMPY"


@dataclass(frozen=True)
class Matrix:
    """Without labels, it is square. A missing entry is NaN."""

    values: Any
    """An array, which is sparse if the file is."""
    rows: pd.Index | None = None
    columns: pd.Index | None = None


def beside(path: Path, *suffixes: str) -> Path | None:
    """The first file named as ``path`` is, but with one of the suffixes after it or in place of its own."""
    stems = [path]
    while stems[-1].suffix:
        stems.append(stems[-1].with_suffix(""))
    found = (Path(f"{stem}{suffix}") for stem in stems for suffix in suffixes)
    return next((file for file in found if file != path and file.is_file()), None)


def _check_size(size: int, path: Path) -> None:
    """Reading takes up to three times the matrix's own size."""
    remedy = "Write one of fewer people or variants."
    refuse_above(MOST_MATRIX_ROWS, size, f"The matrix in {path} has at least {{}} rows", remedy)
    refuse_beyond_memory(3 * 8 * size**2, f"The {size:,} rows of the matrix in {path}", remedy)


def dense(values: Any, path: Path) -> Floats:
    _check_size(max(values.shape), path)
    return values.toarray() if sparse.issparse(values) else values


def read_matrix(path: Path, size: int, encoding: str | None, decimal: str | None) -> Matrix:
    """``size`` is what a list of its people promises, or 0. A triangle's own shows only at its end."""
    _check_size(size, path)
    if begins_with(path, NUMPY_MARK):
        return Matrix(_whole(_from_numpy(path)))
    cells = read_cells(path, encoding).unindented()
    width = max(len(without_empty_end(row)) for _, row in cells.head)
    _check_size(width - 1, path)
    footers: dict[int, Any] = {}
    matrix = _from_cells(
        cells.through(lambda rows: above_footers(_trimmed(rows, width), width, footers)), decimal
    )
    note_footers(footers, path)
    return matrix


def read_binary(path: Path, size: int, source: Path) -> Matrix:
    """Single or double precision, square or a lower triangle. ``source`` is the file that gave its size."""
    _check_size(size, path)
    with open_bytes(path) as file:
        data = file.read(8 * size * size + 1)
    for dtype in map(np.dtype, ["<f4", "<f8"]):
        if len(data) == size * size * dtype.itemsize:
            return Matrix(_whole(np.frombuffer(data, dtype).reshape(size, size).astype(float)))
        if len(data) == size * (size + 1) // 2 * dtype.itemsize:
            return Matrix(_from_triangle(np.frombuffer(data, dtype), size))
    raise ValueError(
        f"{path} has {path.stat().st_size:,} bytes, which is no square or triangle of numbers for the {size} "
        f"lines of {source}. Check that both come from one run, and that it finished."
    )


def read_pairs(path: Path, size: int, encoding: str | None, decimal: str | None) -> Matrix:
    """GCTA's text, with a line for each entry of the lower triangle: row, column, a count, and the value."""
    _check_size(size, path)
    rows, columns, _, values = _listed_entries(path, 4, encoding, decimal)
    size = math.isqrt(2 * len(values))
    if not np.array_equal([rows - 1, columns - 1], np.tril_indices(size)):
        raise ValueError(f"{path} does not list every pair in order, as GCTA does. Check that it is whole.")
    return Matrix(_from_triangle(values, size))


def read_sparse_pairs(path: Path, encoding: str | None, decimal: str | None) -> Matrix:
    """GCTA's sparse text: row and column, counted from 0, and the value. Other entries are zero."""
    rows, columns, values = _listed_entries(path, 3, encoding, decimal)
    entries = pd.DataFrame({"row": np.maximum(rows, columns), "column": np.minimum(rows, columns)})
    diagonal = np.sort(rows[rows == columns])
    size = len(diagonal)
    if entries.duplicated().any() or not entries.isin(range(size)).all(axis=None):
        raise ValueError(
            f"{path} must list the whole diagonal, counted from 0, and no pair twice, as GCTA does."
        )
    lower = sparse.csr_array((values, entries.to_numpy(int).T), shape=(size, size))
    return Matrix(sparse.csr_array(lower + sparse.tril(lower, -1).T))


def _listed_entries(path: Path, width: int, encoding: str | None, decimal: str | None) -> Floats:
    """(the ``width`` columns, the lines)."""

    def checked(rows: Iterator[Row]) -> Iterator[Row]:
        for line, row in rows:
            if len(without_empty_end(row)) != width:
                raise ValueError(f"{path}, line {line}: each line needs {width} numbers, as GCTA writes it.")
            yield line, row

    return _numbers(read_cells(path, encoding).through(checked), width, decimal).T


def _from_numpy(path: Path) -> Floats:
    try:
        with open_bytes(path) as file:
            is_first = np.lib.format.read_magic(file) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
            shape, _, dtype = header(file)
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as a NumPy array of numbers: {error}") from error
    if dtype.kind not in "iuf" or len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{path} holds {dtype} of shape {shape}, not a square of numbers.")
    _check_size(shape[0], path)
    with open_bytes(path) as file:
        try:
            return np.load(file, allow_pickle=False).astype(float, copy=False)
        except ValueError as error:
            raise ValueError(f"{path} is an unfinished NumPy array: {error}") from error


def _from_triangle(lower: Floats, size: int) -> Floats:
    """From the lower triangle, row by row."""
    values = np.zeros((size, size))
    values[np.tri(size, dtype=bool)] = lower
    return _mirrored(values)


def _mirrored(values: Floats) -> Floats:
    for k in range(len(values)):
        values[k, k + 1 :] = values[k + 1 :, k]
    return values


def _whole(values: Floats) -> Floats:
    """PLINK's ``square0`` has zeros above the diagonal."""
    return values if any(row[k + 1 :].any() for k, row in enumerate(values)) else _mirrored(values)


def _trimmed(rows: Iterator[Row], width: int) -> Iterator[Row]:
    """Without titles, comments, repeated headers, and empty cells at the right."""
    rows = ((line, without_empty_end(row)) for line, row in rows)
    header = None
    for place, (line, row) in enumerate(
        dropwhile(lambda each: len(each[1]) < width - 1 and not _is_number(each[1][0]), rows)
    ):
        if row != header:
            yield line, row
        if not place and not _is_number(row[-1]):
            header = row


def _is_number(cell: Any) -> bool:
    return cell != "" and is_number(cell)


def _from_cells(cells: Cells, decimal: str | None) -> Matrix:
    path = cells.path
    starts, lengths = {}, {}
    for line, row in cells:
        starts[line], lengths[line] = row[0], len(row)
    height = len(starts)
    if not any(length > 1 or _is_number(starts[line]) for line, length in lengths.items()):
        raise ValueError(f"{path} has no rows of numbers.")
    if list(lengths.values()) == list(range(1, height + 1)):
        _check_size(height, path)
        return Matrix(_mirrored(_numbers(cells, height, decimal)))

    counts = Counter(list(lengths.values())[height > 1 :])
    width = max(counts, key=lambda length: (counts[length], length))
    top, first = cells.head[0]
    named_rows = not _is_number(starts[max(starts)])
    if has_header := _has_header(first, height, width, named_rows):
        del starts[top]
    if not starts:
        raise ValueError(f"{path} has a header but no rows.")
    has_labels = named_rows or (has_header and (len(first) < width or len(starts) != width))
    for line, start in starts.items():
        if lengths[line] != width:
            raise ValueError(f"{path}, line {line}: there are {lengths[line]} cells, but most have {width}.")
        if has_labels and start == "":
            raise ValueError(f"{path}, line {line}: the row has no label.")
    row_labels = _labels(starts.values(), path) if has_labels else None
    column_labels = _labels(first[has_labels - width :], path) if has_header else None
    body = cells.through(lambda rows: ((line, row[has_labels:]) for line, row in rows if line in starts))
    values = _numbers(body, width - has_labels, decimal)
    if row_labels is not None and column_labels is not None and not row_labels.equals(column_labels):
        return Matrix(values, row_labels, column_labels)
    if values.shape[0] != values.shape[1]:
        raise ValueError(
            f"{path} has {values.shape[0]} rows of {values.shape[1]} numbers. Without labels on both its "
            "rows and its columns, it must be square."
        )
    labels = column_labels if row_labels is None else row_labels
    return Matrix(_whole(values), labels, labels)


def _has_header(first: list[Any], height: int, width: int, named_rows: bool) -> bool:
    """Labels may be numbers. Then only the corner, or the shape, shows that they are labels."""
    if not named_rows and any(map(_is_no_label, first)):
        return False
    has_words = not all(map(_is_number, first[named_rows:]))
    return has_words or first[0] == "" or len(first) == width - 1 or height > width


def _is_no_label(cell: Any) -> bool:
    """Nobody is numbered -1 or 0.5."""
    numbers = (as_number(cell, mark) for mark in ".,")
    return any(number is not None and number < 1 and number != 0 for number in numbers)


def _labels(cells: Iterable[Any], path: Path) -> pd.Index:
    labels = pd.Index([as_label(cell) for cell in cells])
    if labels.has_duplicates:
        raise ValueError(f"{path} repeats the labels {listed(repeats(labels))}. Give each its own.")
    return labels


def _numbers(cells: Cells, width: int, decimal: str | None) -> Floats:
    table, words = read_columns(cells, width, decimal, ())
    if words.size:
        line = words.any(axis=1).idxmax()
        raise ValueError(
            f"{cells.path}, line {line}: {table[words.loc[line].idxmax()][line]!r} is not a number."
        )
    return np.require(table.to_numpy(float), requirements="W")
