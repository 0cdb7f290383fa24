"""Numbers as people write them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from shrinkzoo.models.numerics.arrays import Bools, Floats

MISSING = {"", ".", "-", "?", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "null"}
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


def as_numbers(cells: Iterable[Any], decimal: str) -> tuple[Floats, Bools]:
    """The values, and which of the cells are not numbers."""
    values = [as_number(cell, decimal) for cell in cells]
    return np.array(values, dtype=float), np.array([value is None for value in values], dtype=bool)


def is_number(cell: Any) -> bool:
    """Under either decimal mark. A missing value counts."""
    return any(as_number(cell, mark) is not None for mark in ".,")
