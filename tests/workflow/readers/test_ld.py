import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers.plink import write_fileset
from helpers.studies import linked_calls, plink2_table, write_tsv
from shrinkzoo.models.inputs import limits
from shrinkzoo.readers import panel, read_associations, read_ld, read_summary_statistics

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N, P = 200, 6
CALLS = linked_calls(N, P, 0)
R = np.corrcoef(CALLS.T)
NAMES = [f"v{j}" for j in range(P)]
STUDY = plink2_table(CALLS, CALLS[:, 2] + np.random.default_rng(1).normal(size=N))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_fileset("panel", CALLS)
    write_tsv(STUDY, "s.tsv")
    np.savetxt("bare.ld", R)
    pd.DataFrame(R, NAMES, NAMES).to_csv("R.csv")


def write(name, text):
    with open(name, "w") as file:
        file.write(text)


@pytest.mark.parametrize(
    ("name", "listing", "save"),
    [
        ("a.ld", "a.snplist", np.savetxt),
        ("a.ld.gz", "a.snplist", np.savetxt),
        ("a.npy", "a.npy.vars", np.save),
        ("a.unphased.vcor1.bin", "a.unphased.vcor1.bin.vars", lambda name, R: R.tofile(name)),
    ],
)
def test_a_matrix_is_named_by_the_list_beside_it(name, listing, save):
    save(name, R)
    write(listing, "\n".join(NAMES))
    pd.testing.assert_frame_equal(read_ld(name).R, pd.DataFrame(R, NAMES, NAMES))


def test_a_bim_file_gives_alleles_only_where_they_set_the_signs():
    np.savetxt("panel.ld", R)
    np.savetxt("panel.unphased.vcor1", R)
    with pytest.warns(UserWarning, match="--keep-allele-order"):
        assert read_ld("panel.ld").variants.loc["v1"].tolist() == ["1", 20, "A", "G"]
    assert read_ld("panel.unphased.vcor1").variants.loc["v1"].tolist() == ["1", 20]


def test_a_panel_with_missing_calls_and_a_variant_that_never_varies(monkeypatch):
    monkeypatch.setattr(panel, "PEOPLE_AT_ONCE", 64)
    calls = pd.DataFrame(CALLS, columns=NAMES).assign(v4=2.0)
    calls.iloc[::7, 1] = np.nan
    with pytest.warns(UserWarning, match="1 variants have no correlations.*'v4'"):
        found = read_ld(write_fileset("gaps", calls))
    expected = calls.fillna(calls.mean()).drop(columns="v4").corr()
    pd.testing.assert_frame_equal(found.R, expected, check_names=False)
    assert found.size == N


def test_a_panel_is_matched_by_name_then_by_place_and_alleles():
    names = ["v0", "1_20_G_A", "x", "y", "z", "v5"]
    write_fileset("other", CALLS, sid=names, allele_1=list("AAGTAA"), allele_2=list("GGAGGG"))
    write_tsv(STUDY.assign(POS=[10, 0, 30, 40, 55, 66], variant_id=["a", "1_20_G_A", *"cdef"]), "s.tsv")
    with pytest.warns(UserWarning, match="lacks 2 of the study's 6 variants.*'v3', 'v4'"):
        assert list(read_ld("other", read_associations("s.tsv")).R) == ["v0", "v1", "v2", "v5"]


@given(order=st.permutations(range(P)), swapped=st.lists(st.booleans(), min_size=P, max_size=P))
def test_the_panels_order_and_alleles_do_not_matter(order, swapped):
    write_fileset(
        "other",
        np.where(swapped, 2 - CALLS[:, order], CALLS[:, order]),
        sid=[NAMES[j] for j in order],
        allele_1=np.where(swapped, "G", "A"),
        allele_2=np.where(swapped, "A", "G"),
    )
    statistics, genome = read_summary_statistics("s.tsv", "other")
    assert statistics.in_sample
    assert statistics.mismatches.empty
    np.testing.assert_allclose(statistics.z, STUDY["T_STAT"])
    assert genome["position"].to_dict() == dict(zip(NAMES, STUDY["POS"], strict=True))


@pytest.mark.parametrize("ld", ["bare.ld", "R.csv", "panel"])
def test_what_is_left_out_of_the_study_is_left_out_of_the_matrix(ld):
    write_tsv(STUDY.assign(T_STAT=STUDY["T_STAT"].mask(STUDY["ID"] == "v1")).drop(columns="BETA"), "s.tsv")
    statistics, _ = read_summary_statistics("s.tsv", ld, region="1:10-50", drop=["v3"])
    assert list(statistics.features) == ["v0", "v2", "v4"]
    assert statistics.in_sample


def test_a_table_with_no_names_takes_the_matrixs():
    write_tsv(STUDY[["BETA", "SE"]], "s.tsv")
    statistics, _ = read_summary_statistics("s.tsv", "R.csv", n=N)
    assert list(statistics.features) == NAMES
    with pytest.raises(ValueError, match=r"sample size. Give it with --n"):
        read_summary_statistics("s.tsv", "R.csv")
    write_tsv(STUDY[["BETA", "SE"]][1:], "s.tsv")
    with pytest.raises(ValueError, match="a row for each of the 6"):
        read_summary_statistics("s.tsv", "R.csv", n=N)


def test_a_panel_of_other_people_is_allowed_for():
    statistics, _ = read_summary_statistics("s.tsv", write_fileset("other", linked_calls(60, P, 5)))
    assert not statistics.in_sample
    assert statistics.effective_n < N


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.ld", "CHR_A BP_A SNP_A CHR_B BP_B SNP_B R\n1 10 v0 1 20 v1 .5", "lists pairs.*--r square"),
        ("a.unphased.vcor2", "1 .5\n.5 1", "holds r-squared"),
        ("a.ld", "1 .5\n.5 1", "2 variants and no names for them, but the study has 6"),
        ("a.csv", ",a,b\na,1,.5\nb,.5,1", "none of the study's variants"),
        ("a.csv", ",v0,v1\nv0,1,.5\nv2,.5,1", "rows and columns .* name different variants"),
        ("a.csv", ",v0,v1\nv0,1,.5\nv1,-.5,1", r"s\.tsv with a\.csv as R: .*symmetric"),
        ("a.csv", ",v0,v1\nv0,NA,NA\nv1,NA,NA", "no correlations for the variants 'v0', 'v1'"),
        ("a.csv", ",v0,v1\nv0,-nan,nan\nv1,nan,-nan", "no correlations for the variants 'v0', 'v1'"),
        ("a.ld", "v0\nv1\nv2", "no rows of numbers"),
        ("a.npy", "", "is empty"),
    ],
)
def test_bad_correlations_are_named(name, text, message):
    write(name, text)
    with pytest.raises(ValueError, match=message):
        read_summary_statistics("s.tsv", name)


def test_a_genome_is_not_a_region(monkeypatch):
    monkeypatch.setattr(limits, "MOST_MATRIX_ROWS", 4)
    with pytest.raises(ValueError, match=r"6 variants .* --region"):
        read_summary_statistics("s.tsv", "panel")
    assert len(read_summary_statistics("s.tsv", "panel", region="1:1-40")[1]) == 4


@pytest.mark.parametrize("lacking", [["REF", "ALT"], ["REF", "ALT", "A1"]])
def test_unnamed_variants_without_both_alleles_are_matched_by_place(lacking):
    write_tsv(STUDY.assign(ID=["v0", ".", ".", "v3", ".", "v5"]).drop(columns=lacking)[::-1], "s.tsv")
    statistics, genome = read_summary_statistics("s.tsv", "panel")
    assert statistics.in_sample
    assert genome.set_index("position")["z"].to_dict() == STUDY.set_index("POS")["T_STAT"].to_dict()


@pytest.mark.parametrize("lacking", [[], ["#CHROM", "POS"]])
def test_the_statistics_are_in_map_order(lacking):
    write_tsv(STUDY.drop(columns=lacking).iloc[[3, 0, 5, 1, 4, 2]], "s.tsv")
    statistics, genome = read_summary_statistics("s.tsv", "panel")
    assert list(statistics.features) == list(genome.index) == NAMES
    np.testing.assert_allclose(statistics.z, STUDY["T_STAT"])


def test_a_panel_on_the_other_strand_is_matched_by_place():
    write_fileset("other", CALLS, sid=list("abcdef"), allele_1=["T"] * P, allele_2=["C"] * P)
    statistics, _ = read_summary_statistics("s.tsv", "other")
    assert list(statistics.features) == NAMES
    assert statistics.in_sample
