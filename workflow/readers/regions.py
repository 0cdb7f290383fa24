"""A stretch of one chromosome, and a quick way to it through a table of the whole genome."""

import gzip
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import pandas as pd

from shrinkzoo.models.data.inputs import listed
from shrinkzoo.readers.association_columns import find_roles, from_header, headings_of
from shrinkzoo.readers.cells import GZIP_MARK, Cells, read_bytes, read_cells
from shrinkzoo.readers.variants import chromosome_number

SPELLING = re.compile(r"(?P<chromosome>[^:]+)(:(?P<first>\d+)-(?P<last>\d+))?")
LONG = 50_000
"""Lines. No matrix has so many variants, so none can depend on the order of all a longer table's."""
HEAD = 200
"""The lines from which a long table's layout is found."""
LAST_POSITION = 2**62


@dataclass(frozen=True)
class Region:
    text: str
    chromosome: str
    first: int
    last: int

    @classmethod
    def parse(cls, text: str) -> "Region":
        parts = SPELLING.fullmatch(re.sub(r"[,_\s]", "", str(text)))
        if parts is None:
            raise ValueError(f"A region is a chromosome, or a part of one such as 6:2500-3400, not {text!r}.")
        first = int(parts["first"] or 0)
        last = int(parts["last"] or LAST_POSITION)
        if last < first:
            raise ValueError(f"The region {text} ends before it begins.")
        return cls(text, chromosome_number(parts["chromosome"]), first, last)

    def select(self, table: pd.DataFrame, path: Path) -> pd.DataFrame:
        if "position" not in table:
            raise ValueError(f"{path} gives no chromosomes and positions, so no region can be chosen in it.")
        codes = table["chromosome"].unique()
        wanted = [code for code in codes if chromosome_number(code) == self.chromosome]
        inside = table["chromosome"].isin(wanted) & table["position"].between(self.first, self.last)
        if not inside.any():
            raise ValueError(f"{path} has no variant in {self.text}. Its chromosomes are {listed(codes)}.")
        return table[inside]


def read_cells_around(path: Path, region: Region | None, encoding: str | None, sheet: str | None) -> Cells:
    """As ``read_cells``, but a long text may lack lines that are plainly outside the region."""
    if region is None or not _is_long_text(path):
        return read_cells(path, read_bytes(path), encoding, sheet)
    kept = dict(_lines_around(path, region, encoding))
    cells = read_cells(path, b"".join(kept.values()), encoding)
    numbers = list(kept)
    return replace(cells, lines=[numbers[min(line, len(numbers)) - 1] for line in cells.lines])


def _is_long_text(path: Path) -> bool:
    """Workbooks, Parquet and UTF-16 all have zero bytes."""
    lines = list(islice(_lines(path), LONG)) if path.is_file() else []
    return len(lines) == LONG and not any(b"\0" in line for line in lines[:HEAD])


def _lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        opener = gzip.open if file.read(2) == GZIP_MARK else open
    with opener(path, "rb") as file:
        try:
            yield from file
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged or unfinished gzip file: {error}.") from error


def _lines_around(path: Path, region: Region, encoding: str | None) -> Iterator[tuple[int, bytes]]:
    """By number. Each chromosome keeps its first line, so that an error can list them."""
    lines = enumerate(_lines(path), 1)
    head = dict(islice(lines, HEAD))
    yield from head.items()
    cells = read_cells(path, b"".join(head.values()), encoding)
    header = headings_of(from_header(cells))
    roles = find_roles(header, path)
    if "chromosome" not in roles or "position" not in roles:
        return
    chromosome = header.index(roles["chromosome"])
    position = header.index(roles["position"])
    delimiter = None if cells.delimiter == " " else cells.delimiter.encode()
    is_wanted: dict[bytes, bool] = {}
    for number, line in lines:
        fields = line.split(delimiter)
        place = fields[position].strip() if len(fields) == len(header) else b""
        if not place.isdigit():
            yield number, line
        elif (code := fields[chromosome]) not in is_wanted:
            spelt = code.decode("ascii", "ignore").strip().strip('"')
            is_wanted[code] = chromosome_number(spelt) == region.chromosome
            yield number, line
        elif is_wanted[code] and region.first <= int(place) <= region.last:
            yield number, line
