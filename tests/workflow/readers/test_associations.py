import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from helpers.studies import write_tsv
from shrinkzoo.readers import read_associations, regions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(text, folder, **options):
    (folder / "s.txt").write_text(text + "\n")
    return read_associations(folder / "s.txt", **options)


@given(
    z=st.floats(0.01, 30),
    sign=st.sampled_from([-1, 1]),
    se=st.floats(1e-3, 2),
    effect=st.sampled_from(["beta", "odds_ratio"]),
    doubt=st.sampled_from(["standard_error", "p_value", "neg_log_10_p_value"]),
)
def test_z_is_the_same_whichever_columns_give_it(z, sign, se, effect, doubt, tmp_path_factory):
    p = 2 * special.ndtr(-z)
    values = {"beta": sign * z * se, "odds_ratio": np.exp(sign * z * se), "standard_error": se}
    values |= {"p_value": p, "neg_log_10_p_value": -np.log10(p)}
    table = read(f"rsid,{effect},{doubt}\nrs1,{values[effect]},{values[doubt]}", tmp_path_factory.mktemp("s"))
    np.testing.assert_allclose(table[["z", "se"]], [[sign * z, se]], rtol=1e-7)


def test_a_p_value_too_small_for_a_float(tmp_path):
    z = read("rsid,beta,p_value\nrs1,-1,1e-500", tmp_path)["z"].item()
    assert np.log(2) + special.log_ndtr(z) == pytest.approx(-500 * np.log(10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ID,BETA,SE\na,1,1\nb,NA,NA\nc,0,0", "2 variants .* have no result.*'b', 'c'"),
        ("ID,TEST,Z_STAT\na,ADD,1\na,AGE,2\nb,DOM,3", "no row whose TEST is ADD.*line 4"),
        ("ID,Z_STAT,ERRCODE\na,1,UNFINISHED", "error codes 'UNFINISHED', which were kept: 'a'"),
        ("ID,REF,ALT,Z\na,G,A,1", "no effect allele, so it was taken to be ALT"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(text, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        assert list(read(text, tmp_path).index) == ["a"]


def test_variants_with_no_name_are_named_as_in_a_fileset(tmp_path):
    table = read(
        "#CHROM POS ID REF ALT A1 Z_STAT\nX 5 . T C C 1\n#CHROM POS ID REF ALT A1 Z_STAT\n2 7 b A G A 2",
        tmp_path,
    )
    assert table["other_allele"].to_dict() == {"23:5:C:T": "T", "b": "G"}


@pytest.mark.parametrize(
    ("text", "region", "message"),
    [
        ("ID,height,age\na,1,2", None, "not a table of summary statistics.*It has 'ID', 'height'"),
        ("ID,BETA,SE\na,1,1\nb,1,-2", None, "line 3: the standard error -2 is negative"),
        ("ID,OR,SE\na,-1,1", None, "line 2: the ratio -1 is negative"),
        ("ID,BETA,P\na,1,0", None, "line 2: a z score cannot be found from the p value '0'"),
        ("ID,Z\na,1\nb,2\nc,big", None, "line 4: 'big' in column 'Z' is not a number"),
        ("ID,Z,P\na,1,7.3", None, "line 2: '7.3' is not a p value"),
        ("ID,Z,Z\na,1,2", None, "repeats the column names 'Z'"),
        ("ID,TEST,Z\na,ADD,1\na,ADDxage,2", None, "'ADDxage'. Beside an interaction"),
        ("ID,TEST,Z\na,ADD,1\na,DOMDEV,2", None, "'DOMDEV'. Beside an interaction or a dominance"),
        ("ID,Trait,Z\na,bmi,1\na,height,2", None, "holds the traits 'bmi', 'height'"),
        ("ID,Z\na,1\na,2", None, "line 3: 'a' comes twice"),
        ("ID,Z\na,NA", None, "No variant .* has a z score"),
        ("ID,TEST,Z\na,DOM,1", None, "no row whose TEST is ADD, only 'DOM'"),
        ("ID,CHR,BP,Z\na,1,2.5,1", None, "line 2: 2.5 is not a base-pair position"),
        ("ID,Z\na,1", "1", "gives no chromosomes and positions"),
        ("ID,CHR,BP,Z\na,1,2,1", "2:1-9", "no variant in 2:1-9. Its chromosomes are '1'"),
        ("ID,CHR,BP,Z\na,1,2,1", "1:5", "A region is a chromosome"),
        ("ID,CHR,BP,Z\na,1,2,1", "1:9-1", "ends before it begins"),
    ],
)
def test_bad_input_is_named(text, region, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text, tmp_path, region=region)


@pytest.fixture
def genome(monkeypatch):
    """Its 90 lines count as a long table."""
    monkeypatch.setattr(regions, "LONG", 20)
    chromosomes = np.repeat(["1", "chr2", "X"], 30)
    table = pd.DataFrame(
        {"#CHROM": chromosomes, "POS": np.tile(np.arange(30), 3) * 100, "Z": np.arange(90.0)}
    )
    return table.assign(ID=[f"v{j}" for j in range(90)])


@given(
    chromosome=st.sampled_from([("chr1", 0), ("2", 30), ("23", 60)]),
    ends=st.lists(st.integers(0, 29), min_size=2, max_size=2).map(sorted),
    delimiter=st.sampled_from("\t ,"),
    name=st.sampled_from(["s.txt", "s.gz"]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
)
def test_a_region_of_a_long_table(chromosome, ends, delimiter, name, encoding, genome, tmp_path):
    code, before = chromosome
    first, last = ends
    genome.to_csv(tmp_path / name, sep=delimiter, index=False, encoding=encoding)
    table = read_associations(tmp_path / name, region=f"{code}:{100 * first:,}-{100 * last}")
    assert table["z"].to_dict() == {f"v{j}": j for j in range(before + first, before + last + 1)}


def test_a_long_table_is_read_only_around_the_region_but_keeps_its_line_numbers(genome, tmp_path):
    genome["Z"] = genome["Z"].astype(object).mask(genome["ID"] == "v75", "big")
    path = write_tsv(genome, tmp_path / "s.tsv")
    assert len(read_associations(path, region="2")) == 30
    with pytest.raises(ValueError, match="line 77: 'big'"):
        read_associations(path, region="X")
    with pytest.raises(ValueError, match="Its chromosomes are '1', 'chr2', 'X'"):
        read_associations(path, region="7")
    path.write_bytes(gzip.compress(path.read_bytes())[:-9])
    with pytest.raises(ValueError, match="unfinished gzip"):
        read_associations(path, region="2")


def test_an_odds_ratio_of_one_leaves_the_others_their_units(tmp_path):
    table = read("CHR SNP BP A1 TEST NMISS OR STAT\n1 a 1 A ADD 90 1.162 3\n1 b 2 C ADD 90 1 0.002", tmp_path)
    np.testing.assert_allclose(table["beta"], [np.log(1.162), 0], atol=0.001)


def test_a_variant_with_no_name_or_place_is_named_for_its_line(tmp_path):
    assert list(read("SNP Z\na 1\n. 2\n. 3", tmp_path).index) == ["a", "line 3", "line 4"]


@pytest.mark.parametrize("name", ["SNP", None])
def test_parquet_keeps_the_names_in_its_index(name, tmp_path):
    table = pd.DataFrame(
        {"beta": [Decimal("0.15"), Decimal("-0.025")], "se": 0.05}, pd.Index(["b", "a"], name=name)
    )
    table.to_parquet(tmp_path / "s.parquet")
    assert read_associations(tmp_path / "s.parquet")["z"].to_dict() == pytest.approx({"b": 3, "a": -0.5})
