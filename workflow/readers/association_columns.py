"""Which column of a table of associations plays which role."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.cells import Cells, as_label
from shrinkzoo.readers.formats import FORMATS, PLAIN, UNKNOWN, Format
from shrinkzoo.readers.layout import Layout, refuse_repeats
from shrinkzoo.readers.numbers import as_number, is_number

Chosen = Mapping[str, str | None]
"""By role, the user's heading for it, or None to do without."""

ROLE_OF = {heading: role for role, headings in PLAIN.items() for heading in [role, *headings.split()]}
OFFERED = (
    "name",
    "chromosome",
    "position",
    "counted_allele",
    "other_allele",
    "z",
    "beta",
    "odds_ratio",
    "se",
    "p",
    "minus_log10_p",
    "n",
)
BASES = re.compile("[ACGT]+", re.IGNORECASE)
ABOUT_A2 = re.compile("(a[cf]|fre?q)_?a?2|a2_?(a[cf]|fre?q)")
"""A program that gives A2's frequency may count it too."""
MOST_STUDIES = 100
"""A column N that never passes this may count the studies of a meta-analysis."""


@dataclass(frozen=True)
class Columns:
    layout: Layout
    format: Format
    headings: dict[str, str]
    """By role."""

    @classmethod
    def of(cls, cells: Cells, chosen: Chosen) -> "Columns":
        layout = Layout.of(_from_header(cells))
        spelling = {_plain(name): name for name in layout.names}
        format = next((each for each in FORMATS if spelling.keys() >= set(each.marks.split())), UNKNOWN)
        offered = {**PLAIN, **format.headings}
        if "n" not in format.headings and "n" in spelling and _counts_people(layout, spelling["n"]):
            offered["n"] += " n"
        if "allele0" in spelling:  # Only beside allele2 do programs differ on allele1.
            offered["counted_allele"] += " allele1"
        own = _by_role(chosen, layout)
        headings = {"name": ""} if layout.names[0] == "" else {}  # As R and pandas write row names.
        for role, names in offered.items():
            found = [spelling[name] for name in names.split() if name in spelling]
            if found := [name for name in found if name not in own.values()]:
                headings[role] = found[0]
        columns = cls(
            layout, format, {role: name for role, name in (headings | own).items() if name is not None}
        )
        refuse_repeats([name for name in layout.names if name in columns.headings.values()], cells.path)
        columns._require_effects()
        if "counted_allele" not in own:
            columns._require_counted_allele()
        if "name" not in own:
            columns._require_names()
        return columns

    @property
    def path(self) -> Path:
        return self.layout.cells.path

    def place(self, role: str) -> int:
        return self.layout.names.index(self.headings[role])

    def _require_effects(self) -> None:
        roles = self.headings.keys()
        if "z" not in roles and not (roles & {"beta", "ratio"} and roles & {"se", "p", "minus_log10_p"}):
            raise ValueError(
                f"{self.path} is not a table of summary statistics that can be read as it is. It "
                f"needs z, or else beta or an odds ratio with a standard error or p value. It has "
                f"{listed(self.layout.names, 16)}. {_remedy('z')}"
            )

    def _require_counted_allele(self) -> None:
        """If alleles went unread, or A1 or ALT were wrongly presumed, half the signs might be wrong."""
        counted = _plain(self.headings.get("counted_allele", ""))
        if "counted_allele" in self.format.headings or counted not in ("", "a1"):
            return
        alleles = [name for name in self.layout.names if _holds_alleles(_first_cells(self.layout, name))]
        alleles = [name for name in alleles if name != self.headings.get("name")]
        is_presumed = bool(counted) or {"ref", "alt"} <= self.headings.keys()
        has_rival = any(_plain(name) not in ROLE_OF for name in alleles)
        is_about_a2 = any(ABOUT_A2.fullmatch(_plain(name)) for name in self.layout.names)
        if alleles and (not is_presumed or has_rival or is_about_a2):
            raise ValueError(
                f"{self.path} does not say which of its alleles, {listed(alleles)}, the effects are for. "
                + _remedy("counted_allele")
            )

    def _require_names(self) -> None:
        """If names went unread, the variants would be matched by their order."""
        roles = self.headings.keys()
        if roles & {"name", "variant_id"} or ("position" in roles and roles & {"counted_allele", "alt"}):
            return
        for name in self.layout.names:
            cells = _first_cells(self.layout, name)
            if (
                len(set(cells)) == len(cells) > 1
                and not any(map(is_number, cells))
                and not _holds_alleles(cells)
            ):
                raise ValueError(
                    f"{self.path} has no known column of names, though {name!r} may be one. {_remedy('name')}"
                )


def _remedy(role: str) -> str:
    return (
        f'Say which column is which, as with --column {role}=HEADING (columns={{"{role}": ...}} in Python).'
    )


def _by_role(chosen: Chosen, layout: Layout) -> dict[str, str | None]:
    """A role may go by any of its plain headings."""
    exact = {name: name for name in layout.names}
    spelling = {_plain(name): name for name in layout.names} | exact
    headings = {}
    for role, name in chosen.items():
        if _plain(role) not in ROLE_OF:
            raise ValueError(
                f"{role!r} is not a role for a column. Write ROLE=HEADING, with one of {', '.join(OFFERED)}."
            )
        if name and name not in spelling and _plain(name) not in spelling:
            raise ValueError(
                f"{layout.cells.path} has no column {name!r}. It has {listed(layout.names, 16)}."
            )
        headings[ROLE_OF[_plain(role)]] = spelling.get(name) or spelling[_plain(name)] if name else None
    return headings


def _from_header(cells: Cells) -> Cells:
    """From PLINK 2's header on, without the # that makes it look like a comment."""
    starts = [str(row[0]).upper() in ("#CHROM", "#CHR", "#ID") for _, row in cells.head]
    if not any(starts):
        return cells
    line, header = cells.head[top := starts.index(True)]
    below = cells.under((line, [header[0].lstrip("#"), *header[1:]]), top + 1)
    return below.through(lambda rows: (each for each in rows if each[1] != header))  # Joined files repeat it.


def _first_cells(layout: Layout, heading: str) -> list[str]:
    place = layout.names.index(heading)
    return [as_label(row[place]) for _, row in layout.body.head]


def _holds_alleles(cells: list[str]) -> bool:
    return 2 * sum(BASES.fullmatch(cell) is not None for cell in cells) > len(cells)


def _counts_people(layout: Layout, heading: str) -> bool:
    sizes = (as_number(cell, mark) or 0 for cell in _first_cells(layout, heading) for mark in ".,")
    return any(size > MOST_STUDIES for size in sizes)


def _plain(heading: str) -> str:
    return re.sub("[-. ]", "_", heading.lstrip("#").lower())
