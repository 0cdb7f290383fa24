"""A text column as indicators, one for each level but the first."""

from pathlib import Path

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.levels import alike
from shrinkzoo.readers.text import note

Levels = dict[str, list[str]]
"""By text column."""


def find_levels(column: pd.Series, path: Path) -> list[str]:
    levels = sorted({str(value) for value in column.dropna()})
    if len(levels) > max(len(column) / 2, 2):
        raise ValueError(
            f"Column {column.name!r} of {path} holds text with {len(levels)} different values, such as "
            f"{levels[0]!r}. Write it as numbers, or give --drop or --id."
        )
    if clashes := [level for spellings in alike(levels, str.lower) for level in spellings]:
        raise ValueError(
            f"Column {column.name!r} of {path} has levels that differ only in case: {listed(clashes, 8)}. "
            "Spell each level in one way."
        )
    if len(levels) == 1:
        note(f"Column {column.name!r} is constant, and was left out.")
    else:
        note(f"Column {column.name!r} holds text, so each level is compared with {levels[0]!r}.")
    return levels


def indicators(name: str, levels: Levels) -> list[str]:
    """The columns that stand for this one."""
    return [f"{name}[{level}]" for level in levels[name][1:]] if name in levels else [name]


def coded(table: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    """A missing level is a gap in each of its column's indicators."""
    columns = {}
    for name in table.columns.intersection(list(levels)):
        texts = table[name].astype(str)
        for column, level in zip(indicators(name, levels), levels[name][1:], strict=True):
            columns[column] = np.where(table[name].isna(), np.nan, texts == level)
    whole = pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)
    return whole[[column for name in table for column in indicators(name, levels)]]
