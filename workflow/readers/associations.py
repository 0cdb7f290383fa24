"""A table of each variant's association with a trait, as the programs that test them write it."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from shrinkzoo.models.columns.provenance import UNKNOWN_ALLELE
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.association_columns import Chosen, Columns
from shrinkzoo.readers.cells import read_cells
from shrinkzoo.readers.columns import not_a_number, read_columns
from shrinkzoo.readers.effects import effects
from shrinkzoo.readers.layout import note_footers
from shrinkzoo.readers.regions import Region, around
from shrinkzoo.readers.text import note
from shrinkzoo.readers.variants import ALLELES, PLACE, UNNAMED, in_one_spelling, variant_names

ADDITIVE = r"ADD(-(WGR|LR|LOG|FIRTH|SPA|POISSON|COX))*"
"""The test of a variant's count, with REGENIE's method. Other rows are of covariates or other codings."""
BESIDE_ADDITIVE = r"ADDX.+|DOMDEV"
"""PLINK's terms that change what ADD means: an interaction, and a dominance deviation."""
NUMBERS = ("position", "z", "beta", "ratio", "se", "minus_log10_p", "n", "cases", "controls")
"""The p value is read as text, since it may be too small for a float."""
VARIANT_BYTES = 600
"""What reading one takes, at the peak."""


def read_associations(
    path: str | os.PathLike[str],
    *,
    region: str | None = None,
    columns: Chosen | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Summary statistics by variant. The program that wrote them is recognised from the whole header.

    It has ``z``, and whichever the file gives of ``chromosome``, ``position``, ``counted_allele``,
    ``other_allele``, ``variant_id``, ``beta``, ``se`` and ``n``. An odds ratio becomes its logarithm.
    Variants with no result are left out, with a warning. It is an error if z, the effects and the p values
    disagree. The table serves as the plots' ``genome``.

    Parameters
    ----------
    region
        Keep one chromosome, as "6", or a part of it, as "6:25000000-34000000".
    columns
        By role, the heading of a column that is not recognised, as ``{"z": "STAT"}``; or None, to ignore one
        that is. The roles are in docs/association-files.md.
    encoding, decimal, sheet
        For a file that leaves them open.
    """
    return read_study(Path(path).expanduser(), region, columns, encoding, decimal, sheet)[0]


def read_study(
    path: Path,
    region: str | None,
    chosen: Chosen | None,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The region's variants that have a result; and all that were read, which others may follow in order."""
    columns = Columns.of(read_cells(path, encoding, sheet), chosen or {})
    regions = [] if region is None else [Region.parse(region, columns)]
    every = _every_variant(_by_role(columns, regions, decimal), columns)
    return with_results(regions[0].select(every) if regions else every, path), every


def read_parts(
    path: Path,
    regions: Iterable[str],
    chosen: Chosen | None,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> Iterator[pd.DataFrame]:
    """All the variants of each region, from one reading of the file. A region may have none."""
    columns = Columns.of(read_cells(path, encoding, sheet), chosen or {})
    parsed = [Region.parse(region, columns) for region in regions]
    every = _every_variant(_by_role(columns, parsed, decimal), columns)
    return (every[region.holds(every)] for region in parsed)


def _by_role(columns: Columns, regions: list[Region], decimal: str | None) -> pd.DataFrame:
    """The columns that are of use, named for their roles and indexed by line."""
    layout, path = columns.layout, columns.path
    roles = list(columns.headings)
    places = list(map(columns.place, roles))
    if not regions:
        layout.cells.require_memory(VARIANT_BYTES, "Choose a part of it with --region (region= in Python).")
    rows = around(regions, layout.body) if regions else layout.body
    rows = rows.through(lambda rows: ((line, [row[k] for k in places]) for line, row in rows))
    if not rows.head:
        raise ValueError(f"{path} has a header but no rows.")
    table, words = read_columns(
        rows, len(roles), decimal, [k for k, role in enumerate(roles) if role not in NUMBERS]
    )
    note_footers(layout.footers, path)
    for place, is_word in words.items():
        raise not_a_number(table[place], is_word, columns.headings[roles[place]], path)
    return table.set_axis(roles, axis=1).astype({role: object for role in roles if role not in NUMBERS})


def _every_variant(given: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """In the file's order, with NaN as the ``z`` of those that have no result."""
    path = columns.path
    if "trait" in given and given["trait"].nunique() > 1:
        raise ValueError(
            f"{path} holds the traits {listed(given['trait'].unique(), 3)}. Give each its own file."
        )
    given = _additive(given, path)
    table = pd.concat([_places(given, columns), _alleles(given, path), effects(given, columns)], axis=1)
    table = table.assign(**given.filter(["variant_id", "n"]))
    if "n" not in given and {"cases", "controls"} <= set(given):
        table["n"] = given["cases"] + given["controls"].fillna(0)
    names = _names(given, table, path)
    if "error" in given and (doubtful := given["error"].notna() & table["z"].notna()).any():
        codes = listed(given["error"][doubtful].unique())
        note(f"{path} has results with the error codes {codes}, which were kept: {listed(names[doubtful])}.")
    return table.set_axis(names.rename("feature"))


def with_results(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    lacking = table["z"].isna()
    if lacking.all():
        raise ValueError(f"No variant in {path} has a z score, or an effect with its standard error.")
    if lacking.any():
        names = listed(table.index[lacking], 3)
        note(f"{lacking.sum()} variants in {path} have no result, and were left out: {names}.")
    return table[~lacking]


def _additive(given: pd.DataFrame, path: Path) -> pd.DataFrame:
    if "test" not in given:
        return given
    tests = given["test"].map(str).str.upper()
    if (beside := tests.str.fullmatch(BESIDE_ADDITIVE)).any():
        raise ValueError(
            f"{path} has rows whose TEST is {listed(given['test'][beside].unique(), 3)}. Beside an "
            "interaction or a dominance term, ADD is not the variant's own test. Run the study without them."
        )
    additive = tests.str.fullmatch(ADDITIVE)
    if not additive.any():
        raise ValueError(f"{path} has no row whose TEST is ADD, only {listed(given['test'].unique())}.")
    keys = [given[role].map(str) for role in given.filter(["name", *PLACE])]
    if keys and not (is_tested := additive.groupby(keys).transform("any")).all():
        line = is_tested.idxmin()
        note(f"Some variants in {path} have no row whose TEST is ADD, and were left out: first, line {line}.")
    return given[additive]


def _places(given: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """PLINK's 0 stands for an unknown chromosome or position."""
    if not set(PLACE) <= set(given):
        return given[[]]
    position = given["position"].fillna(0)
    if (wrong := position % 1 != 0).any():
        line = wrong.idxmax()
        raise ValueError(f"{columns.path}, line {line}: {position[line]:g} is not a base-pair position.")
    codes = given["chromosome"].fillna("0")
    chromosome = in_one_spelling(
        codes.map({code: columns.format.chromosome(code) for code in codes.unique()})
    )
    return pd.DataFrame({"chromosome": chromosome, "position": position.astype(int)})


def _alleles(given: pd.DataFrame, path: Path) -> pd.DataFrame:
    spelt = {
        role: given[role].fillna(UNKNOWN_ALLELE).str.upper()
        for role in given.filter([*ALLELES, "ref", "alt"])
    }
    has_both = "ref" in spelt and "alt" in spelt
    if "counted_allele" not in spelt:
        if not has_both:
            return given[[]]
        note(f"{path} names no effect allele, so it was taken to be ALT.")
        spelt["counted_allele"] = spelt["alt"]
    if "other_allele" not in spelt and has_both:
        spelt["other_allele"] = spelt["ref"].where(spelt["counted_allele"] != spelt["ref"], spelt["alt"])
    alleles = pd.DataFrame({role: spelt.get(role, UNKNOWN_ALLELE) for role in ALLELES})
    alleles.loc[alleles["other_allele"] == alleles["counted_allele"], "other_allele"] = UNKNOWN_ALLELE
    return alleles


def _names(given: pd.DataFrame, table: pd.DataFrame, path: Path) -> pd.Index:
    """As ``read_plink`` gives them. A file that names no variant has them numbered from 1."""
    known = given.reindex(columns=["name", "variant_id"]).astype(object)
    names = known["name"].where(known["name"].notna(), known["variant_id"])
    names = names.map(lambda name: name.partition(",rs")[0], na_action="ignore")  # FinnGen lists every rsID.
    has_names = given.filter(["name", "variant_id"]).size
    if "position" in table and (ALLELES[0] in table or (has_names and (table["position"] > 0).any())):
        spelt = table.reindex(columns=[*PLACE, *ALLELES], fill_value=UNKNOWN_ALLELE)
        return variant_names(spelt.set_axis(pd.Index(names.fillna(UNNAMED))), path)
    if names.isna().all():
        return pd.RangeIndex(1, len(names) + 1)
    if (again := names.notna() & names.duplicated()).any():
        line = again.idxmax()
        raise ValueError(
            f"{path}, line {line}: {names[line]!r} comes twice. Give each variant one row and its own name."
        )
    return pd.Index([f"line {line}" if pd.isna(name) else name for line, name in names.items()])
