"""One variant as each program writes it: allele G, against A, has an effect of 0.15 with an error of 0.05."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from helpers.studies import write_tsv
from shrinkzoo.readers import read_associations

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WHOLE = {
    "position": 100,
    "counted_allele": "G",
    "other_allele": "A",
    "beta": 0.15,
    "se": 0.05,
    "z": 3,
    "n": 90,
}
HTP = "Name Chr Pos Ref Alt Trait Cohort Model Effect LCI_Effect UCI_Effect Pval Num_Cases Num_Controls"
SSF = "chromosome base_pair_location effect_allele other_allele"
PROGRAMS = {
    "PLINK 2": (
        "#CHROM POS ID REF ALT A1 TEST OBS_CT BETA SE T_STAT P ERRCODE",
        "6 100 rs1 G A G ADD 90 0.15 0.05 3 0.0035 .\n6 100 rs1 G A G AGE 90 9 1 9 0 .",
        "",
    ),
    "PLINK 2, logistic": (
        "#CHROM POS ID REF ALT A1 OMITTED FIRTH? TEST OBS_CT OR LOG(OR)_SE Z_STAT NEG_LOG10_P",
        "6 100 rs1 A G G A N ADD 90 1.16183 0.05 3 2.569",
        "",
    ),
    "PLINK 1.9": ("CHR SNP BP A1 F_A F_U A2 CHISQ P OR", "6 rs1 100 G .4 .3 A 9 0.0027 1.162", "n"),
    "PLINK 1.9, quantitative": (
        "CHR SNP BP NMISS BETA SE R2 T P",
        "6 rs1 100 90 0.15 0.05 0.09 3 0.0035",
        "counted_allele other_allele",
    ),
    "PLINK's meta-analysis": (
        "CHR BP SNP A1 A2 N P P(R) OR OR(R) Q I",
        "6 100 rs1 G A 120 0.0027 0.04 1.1618 1.12 0.01 60",
        "n",
    ),
    "GWAS-SSF": (f"{SSF} beta standard_error p_value rsid n", "6.0 100 g a 0.15 0.05 2.7E-03 rs1 90", ""),
    "GWAS-SSF, z alone": (
        f"{SSF} z-score standard_error p_value rsid n",
        "6 100 G A 3 #NA .0027 rs1 90",
        "beta se",
    ),
    "GWAS-SSF, harmonised": (
        f"{SSF} beta standard_error p_value rsid n hm_code z",
        "6 100 G A 0.15 0.05 0.0027 rs1 90 11 -3",
        "",
    ),
    "the Catalog's earlier harmonised form": (
        "hm_rsid hm_chrom hm_pos hm_other_allele hm_effect_allele hm_beta "
        "effect_allele beta z standard_error",
        "rs1 6 100 A G 0.15 A -0.15 -3 0.05",
        "n",
    ),
    "REGENIE": (
        "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA",
        "6 100 rs1 A G 0.3 90 ADD 0.15 0.05 9 2.569 NA\n6 100 rs1 A G 0.3 90 ADD-INT_SNP 1 1 1 0.5 NA",
        "",
    ),
    "HTP, binary": (HTP, "rs1 6 100 A G ill C ADD-WGR-FIRTH 1.16183 1.053 1.281 0.0027 30 60", ""),
    "HTP, quantitative": (HTP, "rs1 6 100 A G bmi C ADD-WGR-LR 0.15 0.052 0.248 0.0027 90 NA", ""),
    "HTP, with a crude ratio": (
        f"{HTP} Info",
        "rs1 6 100 A G ill C ADD-WGR-SPA 0.99 0.9 1.1 0.0027 30 60 REGENIE_BETA=0.15;REGENIE_SE=0.05;MAC=54",
        "",
    ),
    "GMMAT": (
        "CHR SNP cM POS A1 A2 N AF BETA SE PVAL converged",
        "6 rs1 0 100 A G 90 .3 .15 .05 .0027 TRUE",
        "",
    ),
    "MTAG": ("SNP BP CHR A1 A2 Z N mtag_beta mtag_se mtag_z", "rs1 100 6 G A 2.6 9000 0.15 0.05 3", "n"),
    "SAIGE": (
        "CHR POS MarkerID Allele1 Allele2 AC_Allele2 AF_Allele2 "
        "BETA SE Tstat var p.value p.value.NA N_case N_ctrl",
        "6 100 rs1 A G 54 0.3 0.15 0.05 60 400 0.0027 0.001 30 60",
        "",
    ),
    "BOLT-LMM": (
        "SNP CHR BP GENPOS ALLELE1 ALLELE0 A1FREQ F_MISS BETA SE P_BOLT_LMM_INF P_BOLT_LMM",
        "rs1 6 100 0.42 G A 0.3 0 0.15 0.05 2.7E-03 1.0E-06",
        "n",
    ),
    "fastGWA": (
        "CHR SNP POS A1 A2 N AF1 T SE_T P_noSPA BETA SE P CONVERGE",
        "6 rs1 100 G A 90 0.3 60 20 0.0027 0.15 0.05 0.0027 1",
        "",
    ),
    "METAL, by sample size": (
        "MarkerName Allele1 Allele2 Weight Zscore P-value Direction",
        "rs1 g a 90.00 3.000 0.0027 ++",
        "position beta se",
    ),
    "METAL, by standard error": (
        "Chromosome Position MarkerName Allele1 Allele2 Effect StdErr log(P) Direction",
        "6 100 rs1 g a 0.1500 0.0500 -2.57 +?",
        "n",
    ),
    "GEMMA": (
        "chr rs ps n_miss allele1 allele0 af beta se p_wald",
        "6 rs1 100 0 G A .3 1.5e-01 5e-02 2.7e-03\n6 rs2 200 0 G A 0 nan -nan -nan",
        "n",
    ),
    "FinnGen": (
        "#chrom pos ref alt rsids pval mlogp beta sebeta",
        "6 100 A G rs1,rs77 0.0027 2.569 0.15 0.05",
        "n",
    ),
    "LDSC": ("SNP A1 A2 Z N", "rs1 G A 3.000 90.000", "position beta se"),
}
"""The header, the rows, and what the program does not give."""


@pytest.fixture
def read(tmp_path):
    def study(*lines, **options):
        (tmp_path / "s.txt").write_text("\n".join(lines).replace(" ", "\t") + "\n")
        return read_associations(tmp_path / "s.txt", **options)

    return study


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_program_gives_the_same_variant(program, read):
    header, rows, lacking = PROGRAMS[program]
    table = read(header, rows)
    assert list(table.index) == ["rs1"]
    expected = {role: value for role, value in WHOLE.items() if role not in lacking.split()}
    found = table.iloc[0].drop("chromosome", errors="ignore").to_dict()
    assert {
        role: value if isinstance(value, str) else round(value, 3) for role, value in found.items()
    } == expected


@pytest.mark.parametrize("region", ["MT", "chrM", "25", "26"])
def test_the_catalog_numbers_the_mitochondrion_25(region, read):
    table = read(f"{SSF} z-score rsid", "23 100 G A 1 a", "25 100 G A 2 b", region=region)
    assert table["chromosome"].to_dict() == {"b": "MT"}


@pytest.mark.parametrize(
    ("header", "message", "columns"),
    [
        ("SNP EA NEA T", "--column z=HEADING", {"z": "T"}),
        ("SNP Tested_Allele A1 Z", "which of its alleles", {"counted_allele": "Tested_Allele"}),
        ("SNP A2 A1 AF_A2 Z", "which of its alleles", {"counted_allele": "A2"}),
        (
            "SNP Allele1 Allele2 Z",
            "which of its alleles, 'Allele1', 'Allele2'",
            {"counted_allele": "allele1"},
        ),
        (
            "SNP reference_allele other_allele Z",
            "which of its alleles",
            {"effect_allele": "reference_allele"},
        ),
    ],
)
def test_a_heading_with_several_meanings_is_left_to_the_user(header, message, columns, read):
    row = "rs1 G A" + " 3" * (len(header.split()) - 3)
    with pytest.raises(ValueError, match=message):
        read(header, row)
    assert read(header, row, columns=columns).loc["rs1", ["counted_allele", "z"]].tolist() == ["G", 3]


def test_the_users_columns_outrank_the_headings(read):
    lines = "SNP BETA SE Z", "rs1 1.16183 0.05 60"
    assert read(*lines, columns={"odds_ratio": "BETA", "z": None})["z"].item() == pytest.approx(3, abs=1e-3)
    for columns, message in ({"zed": "Z"}, "'zed' is not a role"), ({"z": "Q"}, "has no column 'Q'"):
        with pytest.raises(ValueError, match=message):
            read(*lines, columns=columns)


def test_alleles_may_go_unread_or_be_listed_beside_the_effect_allele(read):
    assert list(read("SNP minor_allele Z", "a G 3", columns={"counted_allele": None})) == ["z"]
    table = read("SNP A1 A2 effect_allele Z", "a G A G 3", "b G A A 3")
    assert table[["counted_allele", "other_allele"]].to_numpy().tolist() == [["G", "A"], ["A", "0"]]


def test_an_unknown_programs_n_may_count_studies(read):
    assert "n" not in read("SNP Z N", "a 1 3", "b 2 12")
    assert read("SNP Z N", "a 1 3000", "b 2 1200")["n"].tolist() == [3000, 1200]


def study_of(seed, size=60):
    rng = np.random.default_rng(seed)
    z, se = rng.normal(0, 4, size), rng.uniform(0.02, 0.1, size)
    return pd.DataFrame(
        {"SNP": range(size), "BETA": z * se, "SE": se, "Z": z, "P": 2 * stats.norm.sf(abs(z))}
    )


MISTAKES = {
    "a raw score": (lambda t: t.assign(Z=t["Z"] / t["SE"]), "'Z' disagree .* 'BETA' and 'SE'"),
    "no signs": (lambda t: t.assign(Z=t["Z"].abs()), "'Z' disagree .* 'BETA'"),
    "no signs or errors": (lambda t: t.assign(Z=t["Z"].abs()).drop(columns="SE"), "'Z' disagree .* 'BETA'"),
    "an odds ratio": (lambda t: t.assign(BETA=np.exp(t["BETA"])).drop(columns="Z"), "'BETA' and 'SE' .* 'P'"),
    "an odds ratio and no error": (
        lambda t: t.assign(BETA=np.exp(t["BETA"]))[["SNP", "BETA", "P"]],
        "'BETA' is never negative",
    ),
    "a variance": (lambda t: t.assign(SE=t["SE"] ** 2).drop(columns="Z"), "'BETA' and 'SE' .* 'P'"),
    "a chi-squared": (lambda t: t.assign(Z=t["Z"] ** 2)[["SNP", "Z", "P"]], "'Z' disagree .* 'P'"),
    "another test's p": (lambda t: t.assign(P=t["P"].to_numpy()[::-1]), "'Z' disagree .* 'P'"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_columns_that_disagree_are_named(mistake, tmp_path):
    spoil, message = MISTAKES[mistake]
    with pytest.raises(ValueError, match=message):
        read_associations(write_tsv(spoil(study_of(0, 200)), tmp_path / "s.tsv"))


@given(
    seed=st.integers(0, 999),
    decimals=st.integers(2, 6),
    df=st.integers(30, 10_000),
    inflation=st.floats(1, 1.1),
    effect=st.sampled_from(["BETA", "OR"]),
)
def test_honest_differences_pass(seed, decimals, df, inflation, effect, tmp_path):
    """Rounding, a t distribution, genomic control and a floor under p."""
    study = study_of(seed)
    p = np.maximum(2 * stats.t.sf(study["Z"].abs() / np.sqrt(inflation), df), 1e-16)
    if effect == "OR":
        study = study.assign(OR=np.exp(study["BETA"])).drop(columns="BETA")
    written = study.round({effect: decimals, "SE": decimals, "Z": 2}).assign(P=[f"{each:.1e}" for each in p])
    np.testing.assert_allclose(read_associations(write_tsv(written, tmp_path / "s.tsv"))["z"], written["Z"])


def test_a_variant_whose_columns_disagree_is_left_out(tmp_path):
    study = study_of(0)
    study.loc[7, "Z"] = -study["Z"][7] - 5 * np.sign(study["Z"][7])
    with pytest.warns(UserWarning, match="disagree on the lines 9"):
        table = read_associations(write_tsv(study, tmp_path / "s.tsv"))
    np.testing.assert_allclose(table["z"], study["Z"].drop(7))


def test_a_saddlepoint_p_value_outranks_a_rare_variants_wald_test(read):
    rows = "6 1 a A G 0.001 90 ADD -4 0.5 9 2.569", "6 2 b A G 0.3 90 ADD 2 0.05 1600 349.1"
    table = read("CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P", *rows)
    np.testing.assert_allclose(table["z"], [-3, 40], atol=0.01)


def test_names_are_not_left_unread(read):
    lines = "Locus Z", "rs3 5", "rs1 1"
    with pytest.raises(ValueError, match="'Locus' may be one"):
        read(*lines)
    assert list(read(*lines, columns={"name": "Locus"}).index) == ["rs3", "rs1"]


def test_the_p_value_restores_what_rounding_took_but_for_a_sign(read):
    table = read("SNP OR SE P", "a 1.02 .0041 2.4e-9", "b 0.97 .0042 1.5e-11", "c 1.00 .003 .1", "d 1 inf 1")
    assert table["z"].to_dict() == pytest.approx({"a": 5.97, "b": -6.75}, abs=0.01)


def test_a_lead_variant_whose_p_value_is_from_a_better_test_is_kept(tmp_path):
    study = study_of(0).drop(columns="Z")
    study.loc[7, ["BETA", "SE", "P"]] = -2.1, 0.62, 2 * stats.norm.sf(6)
    with pytest.warns(UserWarning, match="outranked the effect on the lines 9"):
        assert read_associations(write_tsv(study, tmp_path / "s.tsv"))["z"]["7"] == pytest.approx(-6)
