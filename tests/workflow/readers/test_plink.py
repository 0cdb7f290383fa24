import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shrinkzoo as sz
from helpers.plink import write_fileset
from shrinkzoo.models.columns.provenance import variants_of
from shrinkzoo.readers import read_covariates, read_phenotypes, read_plink, read_table
from shrinkzoo.readers.variants import other_names

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GAPPED = np.array([[0, 1, 2], [1, 1, np.nan], [2, 1, 2], [0, 1, 0]])
CALLS = np.random.default_rng(0).binomial(2, 0.5, (40, 5))
NAN = np.nan


def test_counts_gaps_and_the_map(tmp_path):
    prefix = write_fileset(tmp_path / "g", GAPPED, chromosome=["1", "1", "X"], allele_1=["A", "C", "t"])
    with pytest.raises(ValueError, match="no call for 'v2' in 'p1'"):
        read_plink(prefix)
    X, genome = read_plink(prefix, missing="mode")
    assert set(X.dtypes) == {np.dtype("int8")}
    assert X.to_dict("list") == {"v0": [0, 1, 2, 0], "v2": [2, 2, 2, 0]}
    assert genome.loc["v2"].tolist() == ["X", 30, "T", "G"]
    assert variants_of(X) == {"v0": ["A", "G"], "v1": ["C", "G", 1], "v2": ["T", "G"]}
    assert read_plink(prefix, missing="mean")[0].iloc[1, 1] == pytest.approx(4 / 3)
    np.testing.assert_array_equal(read_plink(prefix, missing="keep")[0], GAPPED[:, [0, 2]])


@pytest.mark.parametrize("suffix", ["", ".bed", ".bim", ".fam"])
def test_a_fileset_is_named_by_its_prefix_or_any_file(suffix, tmp_path):
    write_fileset(tmp_path / "study.chr1", 2 - CALLS)
    write_fileset(tmp_path / "study.chr1.qc", CALLS)
    np.testing.assert_array_equal(read_plink(tmp_path / f"study.chr1.qc{suffix}")[0], CALLS)


def test_text_files_as_people_save_them(tmp_path):
    prefix = write_fileset(tmp_path / "g", CALLS[:, :3], iid=["NA", "007", *(f"p{i}" for i in range(38))])
    bim = "chr1 a 10 A .\r\n1  b\t20 C G\r\n\r\n1 c -30 A G\r\n"
    (tmp_path / "g.bim").write_bytes(bim.encode("utf-8-sig"))
    X, genome = read_plink(prefix)
    assert list(X.index[:2]) == ["NA", "007"]
    assert genome.to_numpy().tolist() == [["chr1", 10, "A", "0"], ["chr1", 20, "C", "G"]]


@pytest.mark.parametrize(
    ("suffix", "contents", "message"),
    [
        ("bed", b"\x6c\x1b\x01\x00", "cannot be read as PLINK"),
        ("bim", b"1 a 0 10 A G\n", "the 1 variants of its .bim"),
        ("bim", b"1 a 0 10 A G\n1 b 0 far A G\n", "line 2: 'far' is not a base-pair position"),
        ("fam", b"f p 0 0 1 1\nf q 0\n", "line 2: there are 3 fields"),
    ],
)
def test_a_damaged_fileset_names_the_cause(suffix, contents, message, tmp_path):
    prefix = write_fileset(tmp_path / "g", CALLS)
    (tmp_path / f"g.{suffix}").write_bytes(contents)
    with pytest.raises(ValueError, match=message):
        read_plink(prefix)


@settings(max_examples=20, deadline=None)
@given(st.permutations(range(5)), st.lists(st.booleans(), min_size=5, max_size=5), st.booleans())
def test_names_do_not_depend_on_order_or_spelling(tmp_path_factory, order, swap, numbered):
    alleles = np.array([["A", "G"], ["A", "T"], ["C", "T"], ["C", "CA"], ["A", "G"]])
    alleles = np.where(np.array(swap)[:, None], alleles[:, ::-1], alleles)
    columns = {
        "sid": [".", ".", "rs7", "rs7", "rs8"],
        "chromosome": ["23", "23", "2", "2", "2"] if numbered else ["chrX", "chrX", "chr2", "chr2", "chr2"],
        "bp_position": [5, 5, 9, 9, 12],
        "allele_1": alleles[:, 0],
        "allele_2": alleles[:, 1],
    }
    shuffled = {key: np.array(values)[order] for key, values in columns.items()}
    X, _ = read_plink(write_fileset(tmp_path_factory.mktemp("plink") / "g", CALLS[:, order], **shuffled))
    names = ["23:5:A:G", "23:5:A:T", "rs7:2:9:C:T", "rs7:2:9:C:CA", "rs8"]
    np.testing.assert_array_equal(X[names], CALLS)


def test_variants_that_nothing_tells_apart_are_numbered(tmp_path):
    with pytest.warns(UserWarning, match="Only their order"):
        X, _ = read_plink(write_fileset(tmp_path / "g", CALLS[:, :2], sid=[".", "."], bp_position=[5, 5]))
    assert list(X) == ["1:5:A:G", "1:5:A:G#2"]


def test_a_spelled_out_name_is_found_under_its_other_forms():
    fitted = {"1:5:A:G": "AG", "1:6:A:C": "AC", "rs7:1:9:C:T": "CT", "rs7:1:9:C:G": "CG", "rs8": "AG"}
    new = {"1:5:0:G": "0G", "1:6:G:T": "TG", "rs7": "TC", "rs8:1:12:A:G": "GA", "rs8:1:12:A:T": "AT"}
    expected = {"1:5:A:G": "1:5:0:G", "1:6:A:C": "1:6:G:T", "rs7:1:9:C:T": "rs7", "rs8": "rs8:1:12:A:G"}
    assert other_names(fitted, new) == expected
    assert other_names({"1:5:A:G": "AG", "1:5:G:T": "GT"}, {"1:5:0:G": "0G"}) == {}


def test_one_cohort_predicts_another(tmp_path):
    X, _ = read_plink(write_fileset(tmp_path / "a", CALLS))
    y = CALLS[:, 0] - 2 * CALLS[:, 1] + np.random.default_rng(1).normal(0, 0.2, 40)
    fit = sz.fit_map(sz.models.ridge(X.iloc[2:], y[2:]))
    rows = CALLS[:, 1] == 2
    swapped = {"sid": list(X)[::-1], "allele_1": ["G"] * 5, "allele_2": ["A"] * 5}
    new, _ = read_plink(write_fileset(tmp_path / "b", 2 - CALLS[rows, ::-1], **swapped))
    np.testing.assert_allclose(sz.predict(fit, new), sz.predict(fit, X)[rows])


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["1", "2", "0", "-9"], [0, 1, NAN, NAN]),
        (["1.5", "0", "-9", "NA"], [1.5, 0, NAN, NAN]),
        (["1", "0", "-9", "1"], [1, 0, NAN, 1]),
    ],
)
def test_the_fam_files_phenotype(written, meant, tmp_path):
    prefix = write_fileset(tmp_path / "g", GAPPED, pheno=written, sex=[1, 2, 0, 1])
    np.testing.assert_array_equal(read_phenotypes(prefix)["phenotype"], meant)
    np.testing.assert_array_equal(read_covariates(prefix)["sex"], [1, 2, NAN, 1])


@pytest.mark.parametrize(
    "contents",
    [
        "FID IID a b\nv 01 2 -9\nw 9 1 1\nu 1 0 0.5\nu 01 1 7\n",
        "#FID\tIID a b\nv\t01 2 NA\nu\t1 0 0.5\nu\t01 1 7\n",
        "v 01 2 -9\nu 1 0 0.5\nu 01 1 7\n",
        "Visit 2\nfid;iid;a;b\nv;01;2;\nu;1;0;0,5\nu;01;1;7\n",
        "family,person,a,b\nv,01,2,-9\nu,1,0,0.5\nu,01,1,7\n",
    ],
)
def test_a_phenotype_file_is_matched_on_both_ids(contents, tmp_path):
    prefix = write_fileset(tmp_path / "g", GAPPED, fid=list("uuvv"), iid=["01", "1", "01", "2"])
    (tmp_path / "p.txt").write_text(contents)
    table = read_phenotypes(prefix, tmp_path / "p.txt")
    assert table.index.equals(read_plink(prefix, missing="keep")[0].index)
    np.testing.assert_array_equal(table, [[0, 7], [NAN, 0.5], [1, NAN], [NAN, NAN]])
    np.testing.assert_array_equal(read_covariates(prefix, tmp_path / "p.txt").iloc[:, 0], [1, 0, 2, NAN])


def test_people_are_matched_by_iid_where_that_is_all_there_is(tmp_path):
    prefix, path = write_fileset(tmp_path / "g", GAPPED), tmp_path / "p.txt"
    for contents in "#IID y\np2 5\np0 4\n", "0 p2 5\n0 p0 4\n", "p2 5\np0 4\n":
        path.write_text(contents)
        np.testing.assert_array_equal(read_phenotypes(prefix, path).iloc[:, 0], [4, NAN, 5, NAN])
    for contents, message in [("x y 5\n", "none of the .fam"), ("f0 p0 5\nf0 p0 6\n", "line 2.*comes twice")]:
        path.write_text(contents)
        with pytest.raises(ValueError, match=message):
            read_phenotypes(prefix, path)


def test_a_table_of_plinks_has_no_family_numbers_among_its_features(tmp_path):
    (tmp_path / "g.raw").write_text("FID IID PAT MAT PHENOTYPE v_A\n1 01 0 0 -9 2\n1 2 01 0 3.5 0\n")
    expected = pd.DataFrame({"PHENOTYPE": [NAN, 3.5], "v_A": [2.0, 0]}, pd.Index(["01", "2"], name="IID"))
    pd.testing.assert_frame_equal(read_table(tmp_path / "g.raw"), expected)


@pytest.mark.parametrize("name", ["g", "g.bed.gz"])
def test_a_gzipped_fileset(name, tmp_path):
    write_fileset(tmp_path / "g", CALLS)
    for file in list(tmp_path.iterdir()):
        (tmp_path / f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    np.testing.assert_array_equal(read_plink(tmp_path / name)[0], CALLS)
    (tmp_path / "g.bed.gz").write_bytes((tmp_path / "g.bed.gz").read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"g\.bed\.gz cannot be read"):
        read_plink(tmp_path / name)


def test_further_phenotypes_in_the_fam_file(tmp_path):
    prefix = write_fileset(tmp_path / "g", GAPPED)
    (tmp_path / "g.fam").write_text(
        "".join(f"f p{i} 0 0 1 {i}.5 {v}\n" for i, v in enumerate(["NA", 7, -9, 8]))
    )
    np.testing.assert_array_equal(read_phenotypes(prefix)["phenotype2"], [NAN, 7, NAN, 8])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5\nNA\n-9\n3\n", [[0.5], [NAN], [NAN], [3]]),
        ("1\t0.5\t\n1\t1.5\t\n1\tNA\t\n1\t2.5\t\n", [[1, 0.5], [1, 1.5], [1, NAN], [1, 2.5]]),
        ("1 .5 2 3\n1 .6 -0.31.7\n1 .7 2 3\n1 .8 2 3\n", [[1, 0.5], [1, 0.6], [1, 0.7], [1, 0.8]]),
    ],
)
def test_values_with_no_ids_follow_the_fam_file(text, expected, tmp_path):
    prefix = write_fileset(tmp_path / "g", GAPPED)
    (tmp_path / "c.txt").write_text(text)
    with pytest.warns(UserWarning, match="has no IDs"):
        np.testing.assert_array_equal(read_covariates(prefix, tmp_path / "c.txt"), expected)
    (tmp_path / "c.txt").write_text(text.split("\n", 1)[1])
    with pytest.raises(ValueError, match="4 people, but it has 3"):
        read_covariates(prefix, tmp_path / "c.txt")


def test_ids_that_look_like_values_are_still_matched(tmp_path):
    prefix = write_fileset(tmp_path / "g", GAPPED, fid=["1"] * 4, iid=["1.1", "1.2", "1.3", "1.4"])
    (tmp_path / "c.txt").write_text("1 1.4 40\n1 1.3 30\n1 1.2 20\n1 1.1 10\n")
    np.testing.assert_array_equal(read_covariates(prefix, tmp_path / "c.txt"), [[10], [20], [30], [40]])


def test_plink_2s_further_ids_and_missing_category(tmp_path):
    prefix = write_fileset(tmp_path / "g", GAPPED)
    (tmp_path / "g.psam").write_text(
        "#IID SID PAT MAT site\np1 1 0 0 NONE\np0 1 0 0 north\np2 2 p0 0 north\n"
    )
    for table in read_covariates(prefix, tmp_path / "g.psam"), read_table(tmp_path / "g.psam"):
        assert table.dropna().to_dict() == {"site": {"p0": "north", "p2": "north"}}


@pytest.mark.parametrize("index", ["IID", ["FID", "IID"], "person", None])
def test_parquet_phenotypes_whose_ids_are_the_index(index, tmp_path):
    prefix = write_fileset(tmp_path / "g", GAPPED)
    ids = pd.DataFrame({"FID": ["f2", "f0"], "IID": ["p2", "p0"]})
    labels = pd.MultiIndex.from_frame(ids) if isinstance(index, list) else pd.Index(ids["IID"]).rename(index)
    pd.DataFrame({"y": [5.5, 4]}, labels).to_parquet(tmp_path / "p.parquet")
    np.testing.assert_array_equal(read_phenotypes(prefix, tmp_path / "p.parquet")["y"], [4, NAN, 5.5, NAN])


@given(st.permutations(range(5)))
def test_a_chain_follows_the_map_whatever_the_files_order(tmp_path_factory, order):
    columns = {"sid": list("abcde"), "chromosome": list("11122"), "bp_position": [9, 10, 100, 5, 7]}
    shuffled = {key: np.array(values)[order] for key, values in columns.items()}
    X, genome = read_plink(write_fileset(tmp_path_factory.mktemp("plink") / "g", CALLS[:, order], **shuffled))
    np.testing.assert_array_equal(X[list("abcde")], CALLS)
    assert sorted(sz.graphs.chain(X.columns, genome["chromosome"]).sum(axis=1)) == ["ab", "bc", "de"]
