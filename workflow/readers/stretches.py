"""A list of stretches of the genome: a BED file, or a table like one."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from shrinkzoo.readers.cells import as_label, read_cells
from shrinkzoo.readers.variants import plain_chromosome

NUMBER = r"(\d{1,3}(?:,\d{3})+|\d+)"
SPELT = re.compile(rf"([^:,\s]+)\s*:\s*{NUMBER}\s*[-\u2013]\s*{NUMBER}(?:[,\s]+([^,]*).*)?")
BED_HEADERS = ("#", "track", "browser")
HEADINGS = ("chr|seqname|contig", "start|begin|from|first", "end|stop|to$|last", "name|id$|locus|gene|region")
"""What is found in the headings of the chromosome, the start, the end and the name."""


def read_stretches(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """By line: ``chromosome``, the ``first`` and ``last`` base pairs counted from 1, and any ``name``.

    A row is a chromosome, a start and an end, or all three as in 6:2500-3400. A name may follow, and a header
    may give another order. Only in a file called .bed does a start count from 0.
    """
    is_bed = ".bed" in (suffix.lower() for suffix in path.suffixes)
    found: dict[int, tuple[str, int, int, str]] = {}
    order: list[int] | None = None
    for line, cells in _rows(path, encoding):
        spelt = SPELT.fullmatch(",".join(cells))  # Commas between thousands may have split it.
        has_number = any(re.match(r"\d", each) for each in (cells[0].partition(":")[2], *cells[1:]))
        if not (found or spelt or has_number):
            order = _order_of(cells) or order  # A title or the header.
            continue
        if spelt:
            cells = list(spelt.groups(""))
        elif order is not None:
            cells = ["".join(cells[k : k + 1]) for k in order]
        chromosome, start, end, name = [*cells, "", "", ""][:4]
        ends = [_base_pair(start), _base_pair(end)]
        if ends[0] is None or ends[1] is None:
            raise ValueError(
                f"{path}, line {line}: expected a chromosome, a start and an end, as in 6:2500-3400."
            )
        if ends[1] < ends[0]:
            raise ValueError(f"{path}, line {line}: the stretch ends before it begins.")
        first = ends[0] + (is_bed and not spelt)
        found[line] = plain_chromosome(chromosome), first, ends[1], "" if name == "." else name
    if not found:
        raise ValueError(f"{path} lists no stretch of a chromosome.")
    return pd.DataFrame.from_dict(found, orient="index", columns=["chromosome", "first", "last", "name"])


def _order_of(header: list[str]) -> list[int] | None:
    """Where a header has the chromosome, the start, the end and any name. None unless it has all three."""
    free = {k: heading.lower() for k, heading in enumerate(header)}
    places = {}
    for role in 1, 2, 0, 3:  # So that chromStart is not taken for the chromosome.
        pattern = re.compile(rf"(_|\b|chrom)({HEADINGS[role]})")
        if matches := [k for k, heading in free.items() if pattern.search(heading)]:
            places[role] = matches[0]
            del free[matches[0]]
    return [places[role] for role in sorted(places)] if places.keys() >= {0, 1, 2} else None


def _rows(path: Path, encoding: str | None) -> Iterator[tuple[int, list[str]]]:
    for line, row in read_cells(path, encoding).unindented():
        cells = [as_label(cell) for cell in row]
        if not cells[0].startswith(BED_HEADERS):
            yield line, cells


def _base_pair(text: str) -> int | None:
    """R writes 100000 as 1e+05. A spreadsheet's 2.51E+07 has lost digits, and is not taken."""
    if re.fullmatch(r"\d+(\.0+)?|\d{1,3}(,\d{3})+|\d+(\.\d+)?e\+\d+", text):
        return round(float(text.replace(",", "")))
    return None
