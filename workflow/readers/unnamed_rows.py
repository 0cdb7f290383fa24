"""GEMMA's files of phenotypes and covariates: no header and no IDs, and a row for each line of the .fam."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from shrinkzoo.readers.cells import Cells, Row, as_label
from shrinkzoo.readers.layout import without_empty_end
from shrinkzoo.readers.numbers import as_number, is_missing
from shrinkzoo.readers.text import note

MOST_DISTINCT = 0.5
"""Leading whole numbers that tell more than this share of the rows apart may be IDs."""


def has_no_ids(cells: Cells, known: set[str]) -> bool:
    """Whether the rows begin with numbers that cannot name people. ``known`` are the .fam file's IIDs."""
    if _number(cells.head[0][1][0]) is None:
        return False
    width = max(len(without_empty_end(row)) for _, row in cells.head)
    starts = [row[: min(2, width - 1)] for _, row in cells]  # An ID is followed by at least one value.
    named = {as_label(cell) for row in starts for cell in row} & known
    leading = [[_number(cell) for cell in row] for row in starts]
    if len(named) > MOST_DISTINCT * len(starts) or any(None in row for row in leading):
        return False
    for count in 1, 2:
        keys = [tuple(row[:count]) for row in leading]
        whole = {key for key in keys if key and all(float(each or 0).is_integer() for each in key)}
        if len(whole) > MOST_DISTINCT * len(keys):
            return False
    return True


def in_fam_order(cells: Cells, people: int, stem: str) -> Cells:
    """The rows under a header of ``stem`` and a number."""
    rows = list(cells)
    if len(rows) != people:
        raise ValueError(
            f"{cells.path} has no IDs, so it needs a row for each of the .fam file's {people} people, but it "
            f"has {len(rows)}. Write NA for a missing value, or begin each row with FID and IID."
        )
    note(f"{cells.path} has no IDs, so its rows were taken to be in the order of the .fam file.")
    rows = _before_any_damage(rows, cells.path)
    header = [f"{stem}{k + 1}" for k in range(max(len(without_empty_end(row)) for _, row in rows))]
    return replace(cells, rows=lambda: [(0, header), *rows])


def _before_any_damage(rows: list[Row], path: Path) -> list[Row]:
    """Where two numbers have run together, those that follow are out of place, but not those before."""
    trimmed = {line: without_empty_end(row) for line, row in rows}
    width = max(map(len, trimmed.values()))
    damage = []
    for line, row in trimmed.items():
        if len(row) < width:
            place = next((k for k, cell in enumerate(row) if _number(cell) is None), 0)
            damage.append((place, line, row[place]))
    if not damage or not min(damage)[0]:
        return rows
    place, line, cell = min(damage)
    note(
        f"{path}, line {line}: {cell!r} is not a number, and the row is short, as are "
        f"{len(damage) - 1} others. Only the {place} columns before it were read."
    )
    return [(line, row[:place]) for line, row in rows]


def _number(cell: Any) -> float | None:
    """Under either decimal mark. A missing value counts as a number that is not whole."""
    if is_missing(cell):
        return float("inf")
    with_point = as_number(cell, ".")
    return as_number(cell, ",") if with_point is None else with_point
