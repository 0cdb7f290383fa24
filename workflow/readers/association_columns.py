"""What the programs that test one variant at a time call their columns."""

from dataclasses import replace
from pathlib import Path

from shrinkzoo.models.data.inputs import listed
from shrinkzoo.readers.cells import Cells, as_label
from shrinkzoo.readers.tables import header_row

HEADINGS = {
    "name": ("rsid", "id", "snp", "rs", "rs_id", "snpid", "markername", "marker", "variant", "feature"),
    "variant_id": ("variant_id",),
    "chromosome": ("chromosome", "chrom", "chr"),
    "position": ("base_pair_location", "pos", "bp", "position", "ps"),
    "counted_allele": ("effect_allele", "a1", "ea", "counted_allele"),
    "other_allele": ("other_allele", "omitted", "a2", "ax", "nea", "non_effect_allele", "allele0"),
    "ref": ("ref",),
    "alt": ("alt", "alt1"),
    "test": ("test",),
    "error": ("errcode",),
    "z": ("z", "z_stat", "t_stat", "z_or_f_stat", "t_or_f_stat", "stat", "t", "zscore", "z_score"),
    "beta": ("beta", "b", "effect"),
    "ratio": ("or", "odds_ratio", "hazard_ratio"),
    "se": ("standard_error", "se", "log(or)_se", "stderr"),
    "p": ("p_value", "p", "pval", "p_wald"),
    "minus_log10_p": ("neg_log_10_p_value", "neg_log10_p", "log10_p"),
    "n": ("n", "obs_ct", "nmiss", "n_obs"),
}
"""By role, in lower case and in order of preference."""
HARMONISED = {
    "name": ("hm_rsid",),
    "variant_id": ("hm_variant_id",),
    "chromosome": ("hm_chrom",),
    "position": ("hm_pos",),
    "counted_allele": ("hm_effect_allele",),
    "other_allele": ("hm_other_allele",),
    "beta": ("hm_beta",),
    "ratio": ("hm_odds_ratio",),
    "z": (),
}
"""The GWAS Catalog's. The author's columns beside them may count the other allele, so they are not mixed."""
NUMBERS = ("position", "z", "beta", "ratio", "se", "minus_log10_p", "n")
"""The p value is read as text, since it may be too small for a float."""
HEADER_SEARCH = 200
"""How many rows may stand above the header."""


def from_header(cells: Cells) -> Cells:
    """From PLINK 2's header on, without the # that makes it look like a comment."""
    for top, row in enumerate(cells.rows[:HEADER_SEARCH]):
        if str(row[0]).upper() in ("#CHROM", "#CHR", "#ID"):
            header = [row[0].lstrip("#"), *row[1:]]
            body = [header if each == row else each for each in cells.rows[top:]]  # Joined files repeat it.
            return replace(cells, rows=body, lines=cells.lines[top:])
    return cells


def headings_of(cells: Cells) -> list[str]:
    """One for each column. R leaves that of the row names out."""
    top, width = header_row(cells)
    header = [as_label(cell) for cell in cells.rows[top]]
    return ["", *header] if len(header) == width - 1 else header


def find_roles(header: list[str], path: Path) -> dict[str, str]:
    """By role, the heading of its column."""
    spelling = {_plain(name): name for name in header}
    headings = HEADINGS | HARMONISED if "hm_effect_allele" in spelling else dict(HEADINGS)
    if "allele0" in spelling:  # Beside allele2, programs differ on whether allele1 is the counted one.
        headings["counted_allele"] += ("allele1",)
    roles = {}
    for role, names in headings.items():
        if found := [spelling[name] for name in names if name in spelling]:
            roles[role] = found[0]
    if "" in header[:1]:  # As R and pandas write row names.
        roles.setdefault("name", "")
    has_effect = roles.keys() & {"beta", "ratio"} and roles.keys() & {"se", "p", "minus_log10_p"}
    if "z" not in roles and not has_effect:
        raise ValueError(
            f"{path} is not a table of summary statistics. It needs a column z, or else beta or an odds "
            f"ratio with a standard error or p value. It has {listed(header, 12)}."
        )
    return roles


def _plain(heading: str) -> str:
    return heading.lstrip("#").lower().replace("-", "_").replace(" ", "_")
