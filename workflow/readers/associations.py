"""A table of each variant's association with a trait, as PLINK and the GWAS Catalog write it."""

import os
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.provenance import UNKNOWN_ALLELE
from shrinkzoo.readers.association_columns import NUMBERS, find_roles, from_header, headings_of
from shrinkzoo.readers.cells import Cells, note
from shrinkzoo.readers.regions import Region, read_cells_around
from shrinkzoo.readers.tables import from_cells
from shrinkzoo.readers.variants import UNNAMED, in_one_spelling, variant_names

ADDITIVE = "ADD"
"""PLINK's name for the test of a variant's count. Its other rows are of covariates or other codings."""
PLACE = ["chromosome", "position"]
ALLELES = ["counted_allele", "other_allele"]


def read_associations(
    path: str | os.PathLike[str],
    *,
    region: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Summary statistics by variant, from PLINK 2's, PLINK 1.9's or the GWAS Catalog's columns.

    It has ``z``, and whichever the file gives of ``chromosome``, ``position``, ``counted_allele``,
    ``other_allele``, ``variant_id``, ``beta``, ``se`` and ``n``. An odds ratio becomes its logarithm.
    Variants with no result are left out, with a warning. The table serves as the plots' ``genome``.

    Parameters
    ----------
    region
        Keep one chromosome, as "6", or a part of it, as "6:25000000-34000000".
    encoding, decimal, sheet
        For a file that leaves them open.
    """
    return read_study(Path(path).expanduser(), region, encoding, decimal, sheet)[0]


def read_study(
    path: Path, region: str | None, encoding: str | None, decimal: str | None, sheet: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The region's variants that have a result; and all that were read, which others may follow in order."""
    within = None if region is None else Region.parse(region)
    every = _every_variant(read_cells_around(path, within, encoding, sheet), decimal)
    return _with_results(every if within is None else within.select(every, path), path), every


def _every_variant(cells: Cells, decimal: str | None) -> pd.DataFrame:
    """In the file's order, with NaN as the ``z`` of those that have no result."""
    path = cells.path
    given = _additive(_by_role(cells, decimal), path)
    table = pd.concat([_places(given, path), _alleles(given, path), _effects(given, path)], axis=1)
    table = table.assign(**given.filter(["variant_id", "n"]))
    names = _names(given, table, path)
    if "error" in given and (doubtful := given["error"].notna() & table["z"].notna()).any():
        codes = listed(given["error"][doubtful].unique())
        note(f"{path} has results with the error codes {codes}, which were kept: {listed(names[doubtful])}.")
    return table.set_axis(names.rename("feature"))


def _with_results(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    lacking = table["z"].isna()
    if lacking.all():
        raise ValueError(f"No variant in {path} has a z score, or an effect with its standard error.")
    if lacking.any():
        names = listed(table.index[lacking], 3)
        note(f"{lacking.sum()} variants in {path} have no result, and were left out: {names}.")
    return table[~lacking]


def _by_role(cells: Cells, decimal: str | None) -> pd.DataFrame:
    """The columns that are of use, named for their roles and indexed by line."""
    path = cells.path
    cells = from_header(cells)
    header = headings_of(cells)
    roles = find_roles(header, path)
    numeric = {roles[role] for role in NUMBERS if role in roles}
    table = from_cells(cells, decimal, set(header) - numeric)
    for name in numeric:
        if table[name].dtype.kind != "f":
            line = table[name].first_valid_index()
            raise ValueError(f"{path}, line {line}: column {name!r} must hold numbers, and most are not.")
    return pd.DataFrame({role: table[name] for role, name in roles.items() if name in table})


def _additive(given: pd.DataFrame, path: Path) -> pd.DataFrame:
    if "test" not in given:
        return given
    additive = given["test"].map(str).str.upper() == ADDITIVE
    if not additive.any():
        raise ValueError(f"{path} has no row whose TEST is ADD, only {listed(given['test'].unique())}.")
    keys = [given[role].map(str) for role in given.filter(["name", *PLACE])]
    if keys and not (is_tested := additive.groupby(keys).transform("any")).all():
        line = is_tested.idxmin()
        note(f"Some variants in {path} have no row whose TEST is ADD, and were left out: first, line {line}.")
    return given[additive]


def _places(given: pd.DataFrame, path: Path) -> pd.DataFrame:
    """PLINK's 0 stands for an unknown chromosome or position."""
    if not set(PLACE) <= set(given):
        return given[[]]
    position = given["position"].fillna(0)
    if (wrong := position % 1 != 0).any():
        line = wrong.idxmax()
        raise ValueError(f"{path}, line {line}: {position[line]:g} is not a base-pair position.")
    chromosome = in_one_spelling(given["chromosome"].fillna("0").map(lambda code: code.removesuffix(".0")))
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
    return pd.DataFrame({role: spelt.get(role, UNKNOWN_ALLELE) for role in ALLELES})


def _effects(given: pd.DataFrame, path: Path) -> pd.DataFrame:
    """z is the test statistic if there is one, since an odds ratio near 1 has lost most of its digits."""
    numbers = given.reindex(columns=["z", "beta", "ratio", "se", "minus_log10_p"])
    for role, title in ("ratio", "ratio"), ("se", "standard error"):
        if (wrong := numbers[role] < 0).any():
            line = wrong.idxmax()
            raise ValueError(f"{path}, line {line}: the {title} {numbers[role][line]:g} is negative.")
    se = numbers["se"].where(numbers["se"] > 0)
    beta = numbers["beta"].fillna(np.log(numbers["ratio"].where(numbers["ratio"] > 0)))
    z = numbers["z"].fillna(beta / se)

    # The sign of the minus logarithm differs between versions of PLINK.
    log_p = -numbers["minus_log10_p"].abs() * np.log(10)
    if "p" in given:
        needed = given["p"][z.isna() & beta.notna() & log_p.isna()].dropna()
        log_p[needed.index] = [_log_of(text, line, path) for line, text in needed.items()]
    z = z.fillna(-np.sign(beta) * special.ndtri_exp(log_p - np.log(2)))
    z = z.where(np.isfinite(z))

    se = se.fillna((beta / z).where(beta * z > 0))
    if se[z.notna()].isna().any():  # Then effects can only be on the scale of z.
        return pd.DataFrame({"z": z})
    return pd.DataFrame({"beta": z * se, "se": se, "z": z})


def _log_of(text: str, line: int, path: Path) -> float:
    """Of a p value, which may be as small as 1e-500."""
    try:
        p = Decimal(text.replace(",", "."))
        if 0 < p <= 1:
            return float(p.ln())
    except InvalidOperation:
        pass
    raise ValueError(
        f"{path}, line {line}: a z score cannot be found from the p value {text!r}. Give that variant's "
        "standard error."
    )


def _names(given: pd.DataFrame, table: pd.DataFrame, path: Path) -> pd.Index:
    """As ``read_plink`` gives them. A file that names no variant has them numbered from 1."""
    known = given.reindex(columns=["name", "variant_id"]).astype(object)
    names = known["name"].where(known["name"].notna(), known["variant_id"])
    if {*PLACE, *ALLELES} <= set(table):
        return variant_names(table.set_axis(pd.Index(names.fillna(UNNAMED))), path)
    if names.isna().all():
        return pd.RangeIndex(1, len(names) + 1)
    if (unclear := names.isna() | names.duplicated()).any():
        line = unclear.idxmax()
        problem = "the variant has no name" if pd.isna(names[line]) else f"{names[line]!r} comes twice"
        raise ValueError(f"{path}, line {line}: {problem}. Give each variant one row and its own name.")
    return pd.Index(names)
