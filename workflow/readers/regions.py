"""A stretch of one chromosome, and a way to it through a table of the whole genome."""

import re
from collections.abc import Iterator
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

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        codes = table["chromosome"].unique()
        inside = table["chromosome"].isin(list(filter(self.is_on, codes))) & table["position"].between(
            self.first, self.last
        )
        if not inside.any():
            raise ValueError(
                f"{self.columns.path} has no variant in {self.text}. Its chromosomes are {listed(codes)}."
            )
        return table[inside]

    def around(self, body: Cells) -> Cells:
        """A long table without the rows that are plainly outside."""
        if not any(islice(body, LONG, None)):
            return body
        kept = list(self._not_outside(body))
        return body.through(lambda _: kept)

    def _not_outside(self, body: Cells) -> Iterator[Row]:
        """Each chromosome keeps its first row, so that an error can list them."""
        chromosome, position = (self.columns.place(role) for role in ("chromosome", "position"))
        is_wanted: dict[Any, bool] = {}
        for line, row in body:
            if (code := row[chromosome]) not in is_wanted:
                is_wanted[code] = self.is_on(code)
                yield line, row
            elif is_wanted[code]:
                place = as_label(row[position])
                if not place.isdecimal() or self.first <= int(place) <= self.last:
                    yield line, row
