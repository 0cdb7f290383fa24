"""Numbers as people write them."""

import re
from typing import Any

import numpy as np

from shrinkzoo.models.arrays import Floats
from shrinkzoo.readers.cells import Cells

MISSING = {"", ".", "-", "?", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null"}
TRUTH = {"true": 1.0, "false": 0.0}
TO_ASCII = {0x2212: "-"} | {0xFEE0 + ord(each): each for each in "0123456789+-."}
"""The minus sign, and the full-width forms of East Asian keyboards."""
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
"""What may be a whole number with its thousands marked off."""
PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def as_number(cell: Any, decimal: str) -> float | None:
    """NaN if it is missing, and None if it is not a number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | np.number) else None
    if is_missing(cell) or cell.lower() in TRUTH:
        return TRUTH.get(cell.lower(), np.nan)
    whole, mark, fraction = cell.translate(TO_ASCII).partition(decimal)
    other = "," if decimal == "." else "."
    marked = re.sub("[ '\u2019]", other, whole)
    if GROUPED[other].fullmatch(marked):
        whole = marked.replace(other, "")
    text = whole + ("." if mark else "") + fraction
    return float(text) if other not in whole + fraction and PLAIN.fullmatch(text) else None


def as_numbers(cells: tuple[Any, ...], decimal: str) -> tuple[Floats, list[int]]:
    """The values, and the places of the cells that are not numbers."""
    try:
        if decimal == "." and "_" not in "".join(cells):  # Python reads 1_2 as 12.
            return np.array(cells, dtype=float), []
    except (TypeError, ValueError):
        pass
    values = [as_number(cell, decimal) for cell in cells]
    return np.array(values, dtype=float), [i for i, value in enumerate(values) if value is None]


def find_decimal(cells: Cells, first: int) -> str:
    """The decimal mark of the rows from ``first`` on. It is an error if they leave that open."""

    def texts(mark: str) -> Any:
        rows = zip(cells.lines[first:], cells.rows[first:], strict=True)
        return ((line, cell) for line, row in rows for cell in row if isinstance(cell, str) and mark in cell)

    def proof(mark: str, other: str) -> tuple[int, str] | None:
        only = (each for each in texts(mark) if as_number(each[1], other) is None)
        return next((each for each in only if as_number(each[1], mark) is not None), None)

    either = next((each for each in texts(",") if GROUPED[","].fullmatch(each[1])), None)
    comma = proof(",", ".")
    if comma is None and either is None:
        return "."
    point = proof(".", ",")
    if comma and point:
        raise ValueError(
            f"{cells.path} mixes decimal marks: {comma[1]!r} on line {comma[0]}, and {point[1]!r} on line "
            f"{point[0]}. Use one throughout."
        )
    if comma or point or either is None or cells.delimiter == ";":
        return "." if point else ","
    raise ValueError(
        f"{cells.path}, line {either[0]}: the comma in {either[1]!r} may mark decimals or thousands. "
        "Give the decimal mark with --decimal."
    )
