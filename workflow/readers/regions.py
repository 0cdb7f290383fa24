"""A stretch of one chromosome, and a way to it through a table of the whole genome."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.association_columns import Columns
from shrinkzoo.readers.cells import Cells, Row, as_label
from shrinkzoo.readers.variants import chromosome_number, plain_chromosome

SPELLING = re.compile(r"(?P<chromosome>[^:]+)(:(?P<first>\d+)-(?P<last>\d+))?")
LONG = 50_000
"""Rows. No matrix has so many variants, so none can depend on the order of all a longer table's."""
LAST_POSITION = 2**62


@dataclass(frozen=True)
class Region:
    """In the table that ``columns`` describes."""

    text: str
    columns: Columns
    chromosome: str
    first: int
    last: int

    @classmethod
    def parse(cls, text: str, columns: Columns) -> "Region":
        parts = SPELLING.fullmatch(re.sub(r"[,_\s]", "", str(text)))
        if parts is None:
            raise ValueError(f"A region is a chromosome, or a part of one such as 6:2500-3400, not {text!r}.")
        first = int(parts["first"] or 0)
        last = int(parts["last"] or LAST_POSITION)
        if last < first:
            raise ValueError(f"The region {text} ends before it begins.")
        if not {"chromosome", "position"} <= columns.headings.keys():
            raise ValueError(
                f"{columns.path} gives no chromosomes and positions, so no region can be chosen in it."
            )
        return cls(text, columns, plain_chromosome(parts["chromosome"]), first, last)

    def is_on(self, code: Any) -> bool:
        ours, theirs = (self.columns.format.chromosome(each) for each in (self.chromosome, as_label(code)))
        return chromosome_number(ours) == chromosome_number(theirs)

    def holds(self, table: pd.DataFrame) -> pd.Series:
        ours = list(filter(self.is_on, table["chromosome"].unique()))
        return table["chromosome"].isin(ours) & table["position"].between(self.first, self.last)

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        if not (inside := self.holds(table)).any():
            codes = listed(table["chromosome"].unique())
            raise ValueError(
                f"{self.columns.path} has no variant in {self.text}. Its chromosomes are {codes}."
            )
        return table[inside]


def around(regions: Sequence[Region], body: Cells) -> Cells:
    """A long table without the rows that are plainly outside them all."""
    if not any(islice(body, LONG, None)):
        return body
    kept = list(_not_outside(regions, body))
    return body.through(lambda _: kept)


def _not_outside(regions: Sequence[Region], body: Cells) -> Iterator[Row]:
    """Each chromosome keeps its first row, so that an error can list them."""
    chromosome, position = (regions[0].columns.place(role) for role in ("chromosome", "position"))
    stretches: dict[Any, list[range]] = {}
    for line, row in body:
        if (code := row[chromosome]) not in stretches:
            stretches[code] = [range(each.first, each.last + 1) for each in regions if each.is_on(code)]
            yield line, row
        elif wanted := stretches[code]:
            place = as_label(row[position])
            if not place.isdecimal() or any(int(place) in each for each in wanted):
                yield line, row
