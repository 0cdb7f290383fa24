"""Levels of a text column that may be one level, spelled in two ways."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from shrinkzoo.readers.text import note

MOST_NOTES = 3
"""For one column. Free text could give hundreds."""


def bare(name: str) -> str:
    """Without case, width, punctuation or spaces, but for a mark between digits: 1.11 is not 11.1."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<!\d)[\W_]|[\W_](?!\d)", lambda mark: _unless_punctuation(mark[0]), folded)


def _unless_punctuation(character: str) -> str:
    return "" if unicodedata.category(character)[0] in "PZ" else character


def alike(names: Iterable[str], key: Callable[[str], str] = bare) -> list[list[str]]:
    """The sets of names that share a key."""
    sets = defaultdict(list)
    for name in names:
        sets[key(name)].append(name)
    return [each for each in sets.values() if len(each) > 1]


def note_stray_levels(column: pd.Series, path: Path) -> None:
    """Point out a level that one row has, where another level is nearly the same."""
    texts = column.dropna().map(str)
    counts = texts.value_counts()
    usual_first = sorted(counts.index, key=lambda level: (-counts[level], len(level.encode())))
    strays = [(level, each[0]) for each in alike(usual_first) for level in each[1:] if counts[level] == 1]
    for level, usual in strays[:MOST_NOTES]:
        note(
            f"{path}, {texts.index.name} {texts.index[texts == level][0]}: only this row has {level!r} in "
            f"{column.name!r}. It was kept apart from {usual!r}. If they are one level, correct it."
        )
