"""Files of groups and of edges, matched to a table's features."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.cells import as_label, read_cells
from shrinkzoo.readers.levels import alike
from shrinkzoo.readers.numbers import as_number, is_missing
from shrinkzoo.readers.text import note

GROUP_HEADINGS = ("feature|gene|marker|snp|variable|predictor|column", "group|pathway|set|chr|chromosome")
EDGE_HEADINGS = ("source|from|node_?1", "target|to|node_?2", "weight")
Rows = list[tuple[int, list[str]]]
"""Each row's line, and its cells."""


def _by_heading(rows: Rows, headings: tuple[str, ...]) -> Rows:
    """If a header names the first two columns wanted, just the named ones, in that order."""
    for at, (_, header) in enumerate(rows[:5]):
        found = [[i for i, cell in enumerate(header) if re.fullmatch(each, cell, re.I)] for each in headings]
        if len(found[0]) == len(found[1]) == 1:
            places = [each[0] for each in found if each]
            places += [2] if len(headings) == len(header) == 3 and places == [0, 1] else []
            return [(line, [row[i] if i < len(row) else "" for i in places]) for line, row in rows[at:]]
    return rows


def _rows(path: Path, encoding: str | None, *, ragged: bool = False) -> Rows:
    cells = read_cells(path, encoding, ragged=ragged).unindented()
    return [(line, list(map(as_label, row))) for line, row in cells]


def _heading(path: Path, above: Rows) -> tuple[list[str], bool]:
    """From the rows above the first that names a feature: the header, and whether the rows are numbered."""
    full = [(line, row) for line, row in above if sum(map(bool, row)) > 1 and not row[0].startswith("#")]
    if len(full) > 1:
        note(
            f"{path}, lines {full[0][0]} to {full[-1][0]}: these were taken for a header, as they do not "
            f"begin with a feature. The last has {listed(filter(None, full[-1][1]))}."
        )
    # R and pandas write the row numbers as a first column with no name.
    numbered = any(len(row) > 2 and row[0] == "" and all(row[1:3]) for _, row in full)
    return above[-1][1] if above else [], numbered


def read_groups(
    path: str | os.PathLike[str], features: Iterable[Any], *, encoding: str | None = None
) -> dict[str, list[Any]]:
    """A mapping from group to members, from a GMT file or from two columns, feature and group.

    The columns may come in either order, with or without a header. Members that are not among
    ``features`` are left out, with a warning.
    """
    path = Path(path).expanduser()
    known = {str(name): name for name in features}
    if ".gmt" in path.name.lower():
        rows = _rows(path, encoding, ragged=True)
        sets = [row for _, row in rows if any(row[2:])]
        times = Counter(row[0] for row in sets)
        if repeated := [name for name, count in times.most_common() if count > 1]:
            raise ValueError(
                f"{path} has more than one line for {listed(repeated)}. Give each set its own name."
            )
        pairs = [(member, row[0]) for row in sets for member in row[2:] if member]
    else:
        pairs = _two_columns(path, _by_heading(_rows(path, encoding), GROUP_HEADINGS), known)
    groups: dict[str, dict[Any, None]] = {}
    for member, group in pairs:
        if member in known and not is_missing(group):
            groups.setdefault(group, {})[known[member]] = None
    if not groups:
        raise ValueError(f"{path} puts none of the features in a group. They are {listed(known)}.")
    if absent := dict.fromkeys(member for member, _ in pairs if member not in known):
        note(
            f"{path} lists {len(absent)} members that are not features, and were left out: "
            f"{listed(absent, 3)}."
        )
    if close := [name for names in alike(groups) for name in names]:
        note(f"{path} has groups whose names differ only in spelling, and were kept apart: {listed(close)}.")
    return {name: list(members) for name, members in groups.items()}


def _two_columns(path: Path, rows: Rows, known: dict[str, Any]) -> list[tuple[str, str]]:
    first = next((i for i, (_, row) in enumerate(rows) if known.keys() & set(row)), len(rows))
    heading, numbered = _heading(path, rows[:first])
    rows = [(line, [*row[numbered:], ""]) for line, row in rows[first:] if row != heading]
    for line, row in rows:
        if any(row[2:]):
            raise ValueError(
                f"{path}, line {line}: there are more than two cells. A file of groups has the columns "
                "feature and group, or is GMT and has a name that ends in .gmt."
            )
    hits = [len({row[side] for _, row in rows} & known.keys()) for side in (0, 1)]
    side = int(hits[1] > hits[0])
    return [(row[side], row[1 - side]) for _, row in rows if row[side]]


def read_graph(
    path: str | os.PathLike[str],
    features: Iterable[Any],
    *,
    base: int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """An edge list, from rows of two nodes and perhaps a weight. The second cell may list several nodes.

    Nodes are the names of ``features``, or their places counted from ``base``, 0 or 1. That is needed
    only if neither the first nor the last feature has an edge. An edge to any other name is left out, with
    a warning.
    """
    path = Path(path).expanduser()
    names = list(features)
    known = {str(name): name for name in names}
    rows = _by_heading(_rows(path, encoding), EDGE_HEADINGS)
    first = next((i for i, (_, row) in enumerate(rows) if row[0] in known or row[0].isdecimal()), None)
    if first is None:
        raise ValueError(f"{path} names none of the features. They are {listed(known)}.")
    heading, numbered = _heading(path, rows[:first])
    edges = []
    weighted = any(any(row[2 + numbered :]) for _, row in rows[first:])
    for line, row in rows[first:]:
        if row == heading or (row[0].startswith("#") and row[0] not in known):
            continue
        source, targets, weight, *more = [*row[numbered:], "", ""]
        number = as_number(weight, "," if "," in weight else ".") if weighted else 1.0
        if any(more) or number is None or not np.isfinite(number):
            raise ValueError(
                f"{path}, line {line}: an edge is two nodes and perhaps a numeric weight, not {row}."
            )
        ends = [targets] if targets in known else [end.strip() for end in re.split("[;,|]", targets)]
        edges += [(source, end, number) for end in ends if end in known or not is_missing(end)]
    nodes = dict.fromkeys(node for edge in edges for node in edge[:2])
    all_numbers = nodes and all(node.isdecimal() for node in nodes)
    if all_numbers and (base is not None or nodes.keys() - known):
        known = _by_place(path, {node: int(node) for node in nodes}, names, base)
    kept = [(known[a], known[b], weight) for a, b, weight in edges if a in known and b in known]
    if not kept:
        raise ValueError(f"{path} has no edge between two of the features. They are {listed(names)}.")
    if absent := [node for node in nodes if node not in known]:
        note(
            f"{path} has {len(absent)} nodes that are not features, and their edges were left out: "
            f"{listed(absent, 3)}."
        )
    return pd.DataFrame(kept, columns=["source", "target", "weight"])


def _by_place(path: Path, places: dict[str, int], names: list[Any], base: int | None) -> dict[str, Any]:
    low, high = min(places.values()), max(places.values())
    possible = [each for each in (0, 1) if each <= low and high - each < len(names) and base in (None, each)]
    if not possible:
        raise ValueError(
            f"{path} numbers its nodes from {low} to {high}, but there are {len(names)} features."
        )
    if len(possible) > 1:
        raise ValueError(f"{path} may count the features from 0 or from 1. Say which with --graph-base.")
    return {node: names[place - possible[0]] for node, place in places.items()}
