from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from helpers.plink import write_fileset
from helpers.shell import predicted, run
from helpers.studies import linked_calls, plink2_table, write_tsv

N, P = 1000, 20
CALLS = linked_calls(N, P, 0)
Y = 0.8 * CALLS[:, 5] - 0.5 * CALLS[:, 15] + np.random.default_rng(1).normal(size=N)
STUDY = plink2_table(CALLS, Y)
NAMES = list(STUDY["ID"])
MODE = "--prior spike_slab --method map --out out"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_fileset("panel", CALLS)
    write_tsv(STUDY, "s.tsv")
    pd.DataFrame(np.corrcoef(CALLS.T), NAMES, NAMES).to_csv("R.csv")


def estimates():
    return pd.read_csv("out/summary.csv", index_col="feature")["estimate"]


@pytest.mark.parametrize("ld", ["R.csv", "panel"])
def test_the_studys_own_statistics_give_the_fit_to_its_rows(ld, capsys):
    run(f"fit s.tsv --ld {ld} {MODE}")
    printed = capsys.readouterr().out
    assert f"from {N} people" in printed
    assert "pass for the study's own" in printed
    from_rows = sz.fit_map(sz.models.spike_slab(CALLS, Y), random_seed=1)
    np.testing.assert_allclose(estimates(), from_rows.beta, atol=1e-3)
    assert list(estimates().index[estimates() != 0]) == ["v5", "v15"]


def test_the_catalogs_columns_with_other_alleles_predict_a_fileset(capsys):
    catalog = pd.DataFrame(
        {
            "chromosome": 1,
            "base_pair_location": STUDY["POS"],
            "effect_allele": "G",
            "other_allele": "A",
            "beta": -STUDY["BETA"],
            "standard_error": STUDY["SE"],
        }
    )
    write_tsv(catalog, "c.tsv.gz")
    with pytest.raises(SystemExit, match="--n"):
        run(f"fit c.tsv.gz --ld panel {MODE}")
    run(f"fit c.tsv.gz --ld panel --n {N} {MODE}")
    assert estimates()["1:60:A:G"] == pytest.approx(-0.8, abs=0.15)

    write_tsv(catalog.assign(rsid=NAMES), "c.tsv")
    run(f"fit c.tsv --ld panel --n {N} {MODE}")
    score = predicted("panel", capsys)
    expected = (2 - CALLS) @ estimates()
    np.testing.assert_allclose(score - score.mean(), expected - expected.mean(), atol=1e-6)


@pytest.mark.heavy
def test_a_flipped_allele_is_named_and_makes_no_false_set(capsys):
    flip = np.where(STUDY["ID"] == "v6", -1, 1)
    write_tsv(STUDY.assign(BETA=STUDY["BETA"] * flip, T_STAT=STUDY["T_STAT"] * flip), "s.tsv")
    run("fit s.tsv --ld panel --prior spike_slab --draws 100 --tune 40 --chains 1 --out out")
    printed = capsys.readouterr()
    report = Path("out/report.html").read_text("utf-8")
    assert "v6" in printed.out.split("disagrees with their neighbours")[1]
    assert "<td>v6</td>" in report.split("<h2>The correlations</h2>")[1].split("<h2>")[0]
    assert ".mismatches" not in printed.err + report
    assert sorted(pd.read_csv("out/credible_sets.csv")["lead"]) == ["v15", "v5"]
    with pytest.raises(SystemExit, match="summary statistics"):
        run("compare out out/result.nc")


def test_groups_a_region_and_a_panel(capsys):
    pd.DataFrame({"variant": NAMES, "gene": np.repeat(list("abcd"), 5)}).to_csv("genes.csv", index=False)
    run(
        "fit s.tsv --ld R.csv --region 1:1-100 --drop v0 --panel-size 200 --groups genes.csv "
        "--prior neg_group --method map --out out"
    )
    assert list(estimates().index) == NAMES[1:10]
    assert pd.read_csv("out/groups.csv", index_col=0)["n_selected"].to_dict() == {"a": 0, "b": 1}
    assert "are not the study's own" in capsys.readouterr().out


def test_statistics_take_a_background(capsys):
    run(f"fit s.tsv --ld panel --background {MODE}")
    from_rows = sz.fit_map(sz.models.spike_slab(CALLS, Y, background=True), random_seed=1)
    np.testing.assert_allclose(estimates(), from_rows.beta, atol=1e-3)
    share = sz.summary_variance(sz.load("out/result.nc")).loc["sparse_share", "estimate"]
    assert f"the sparse effects explain {share:.1%}" in capsys.readouterr().out


def test_the_report_plots_along_the_chromosome(monkeypatch):
    plot = sz.plots.effects
    axes = []
    monkeypatch.setattr(sz.plots, "effects", lambda *data, **options: axes.append(plot(*data, **options)))
    write_tsv(STUDY.assign(POS=STUDY["POS"] * 10**5), "s.tsv")
    run(f"fit s.tsv --ld R.csv {MODE}")
    (ax,) = axes
    assert ax.get_xlabel() == "Position on chromosome 1 (Mb)"
    assert ax.dataLim.intervalx.tolist() == [1, 20]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("s.tsv", "If it holds summary statistics, give --ld"),
        ("panel --ld R.csv", "panel is a fileset"),
        ("panel --n 100", "--n is for summary statistics"),
        ("s.tsv --ld absent.ld", r"There is no file absent\.ld"),
        ("R.csv --ld s.tsv", r"R\.csv is not a table of summary statistics"),
        ("s.tsv --ld R.csv --covariates age", "--covariates needs the individuals' rows"),
        ("s.tsv --ld R.csv --kinship R.csv", "--kinship needs the individuals' rows"),
        ("s.tsv --ld R.csv --family binomial", "fitted as gaussian"),
        ("s.tsv --ld R.csv --drop v99", "has no variant 'v99'"),
    ],
)
def test_bad_requests_are_named_and_write_nothing(options, message):
    with pytest.raises(SystemExit, match=message):
        run(f"fit {options} {MODE}")
    assert not Path("out").exists()


def test_columns_are_given_their_roles():
    write_tsv(STUDY[["ID", "OBS_CT", "T_STAT"]].set_axis(["ID", "people", "T"], axis=1), "own.tsv")
    with pytest.raises(SystemExit, match="--column z=HEADING"):
        run(f"fit own.tsv --ld R.csv {MODE}")
    with pytest.raises(SystemExit, match="--column takes ROLE=HEADING"):
        run(f"fit own.tsv --ld R.csv --column T {MODE}")
    run(f"fit own.tsv --ld R.csv --column z=T --column n=people {MODE}")
    assert list(estimates().index[estimates() != 0]) == ["v5", "v15"]
