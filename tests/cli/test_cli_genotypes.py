from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from helpers.plink import write_fileset
from helpers.shell import predicted, run

N = 80
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, 0.5, (N, 5)).astype(float)
AGE = RNG.integers(20, 60, N)
HEIGHT = 170 + CALLS @ [3, -2, 0, 1, 0] + 0.2 * AGE + RNG.normal(0, 0.3, N)
STATUS = 1 + (CALLS[:, 0] + RNG.normal(size=N) > 1)
NAMES = ["v0", ".", "v2", "v3", "v4"]
FIT = "--prior ridge --method map --out out"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_fileset("first.qc", CALLS, sid=NAMES, pheno=["0", "-9", *map(str, STATUS[2:])])
    people = pd.DataFrame({"FID": [f"f{i}" for i in range(N)], "IID": [f"p{i}" for i in range(N)]})
    people.assign(height=np.r_[-9, HEIGHT[1:]])[::-1].to_csv("traits.txt", sep=" ", index=False)
    people.assign(age=AGE).to_csv("ages.txt", sep="\t", index=False)


@pytest.mark.heavy
@pytest.mark.parametrize("how", [FIT, "--prior spike_slab --draws 50 --tune 20 --chains 1 --out out"])
def test_a_second_cohort_is_predicted_on_the_first_ones_alleles(how, capsys):
    run(f"fit first.qc --pheno traits.txt --covar ages.txt --response height {how}")
    assert "counted_allele" in capsys.readouterr().out
    table = pd.read_csv("out/summary.csv", index_col="feature")
    assert table.loc["1:20:A:G"].iloc[:4].tolist() == [1, 20, "A", "G"]
    np.testing.assert_allclose(table["estimate"], [3, -2, 0, 1, 0], atol=0.2)

    # Reversed, with an extra variant. v3 is on the other strand, v0 swapped, and nobody has the unnamed A.
    truth = CALLS.copy()
    truth[:, 1] = 0
    second = np.c_[CALLS[:, 0], truth[:, :0:-1], 2 - truth[:, 0]]
    second[0, -1] = np.nan
    truth[0, 0] = CALLS[1:, 0].mean()
    alleles = {"allele_1": list("AATA0G"), "allele_2": list("GGCGGA")}
    write_fileset(
        "second", second, sid=["extra", *NAMES[::-1]], bp_position=[5, 50, 40, 30, 20, 10], **alleles
    )
    expected = sz.predict(sz.load("out/result.nc"), truth, covariates=AGE)
    found = predicted("second.bim --covar ages.txt", capsys)
    assert list(found.index[:2]) == ["p0", "p1"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(SystemExit, match=r"lacks the columns 'age'.*--covar"):
        run("predict out second")


def test_absent_variants_are_filled_only_on_request(capsys):
    run(f"fit first.qc.bed --pheno traits.txt --response height {FIT}")
    write_fileset("second", CALLS[:, :4], sid=NAMES[:4])
    with pytest.raises(SystemExit, match=r"lacks 1 of the model's 5 variants: 'v4'.*--missing mean"):
        run("predict out second")
    expected = sz.predict(sz.load("out/result.nc"), np.c_[CALLS[:, :4], np.full(N, CALLS[1:, 4].mean())])
    np.testing.assert_allclose(predicted("second --missing mean", capsys), expected)


@pytest.mark.parametrize("rule", ["--missing drop", "--missing mean", ""])
def test_the_fam_files_cases_with_missing_calls(rule):
    calls = CALLS.copy()
    calls[5, 0] = np.nan
    write_fileset("g", calls, pheno=["0", "-9", *map(str, STATUS[2:])])
    with pytest.raises(SystemExit, match=r"IID p5: 'v0' is missing.*--missing mean"):
        run(f"fit g --response phenotype --missing error {FIT}")
    run(f"fit g {rule} {FIT}")
    rows = [i for i in range(2, N) if i != 5 or "drop" not in rule]
    model = sz.models.ridge(calls[rows], STATUS[rows] == 2, family="binomial", missing="mean")
    fit = sz.load("out/result.nc")
    np.testing.assert_allclose(fit.beta, sz.fit_map(model).beta, rtol=1e-6)
    assert "alleles" in fit.about


def test_priors_are_compared_on_a_fileset():
    run("compare first.qc --response phenotype --prior ridge neg --folds 2 --method map --out folds.csv")
    assert pd.read_csv("folds.csv")["elpd"].between(-70, -30).all()


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("codes", "options", "family", "rows"),
    [
        ([], "", "binomial", N),
        ([-9, 0], "", "binomial", N - 2),
        ([0], "--family probit", "probit", N - 1),
        ([0], "", "gaussian", N),
        ([], "--family gaussian", "gaussian", N),
        ([0], "--family poisson", "poisson", N),
    ],
)
def test_ones_and_twos_in_a_table(codes, options, family, rows, capsys):
    table = pd.DataFrame(CALLS).add_prefix("v").assign(status=np.r_[codes, STATUS[len(codes) :]])
    table.to_csv("t.csv", index=False)
    run(f"fit t.csv --response status {options} {FIT}")
    fit, printed = sz.load("out/result.nc"), capsys.readouterr()
    assert fit.about["family"] == family
    assert fit.beta.sel(feature="v0") > 0
    assert f"from {rows} rows" in printed.out
    assert options or "--family" in printed.err


def test_a_table_with_gaps_and_useless_columns(capsys):
    site = np.array(["1", "2", "east", "west", "north"], dtype=object)[np.arange(N) % 5]
    table = pd.DataFrame(
        {"a": CALLS[:, 0], "b": CALLS[:, 1], "site": site, "none": np.nan, "same": 1, "y": HEIGHT}
    )
    table.loc[3, ["a", "site"]] = np.nan
    table.to_csv("t.csv", index=False)
    Path("edges.csv").write_text("a,b\nb,same\n")
    run(
        "fit t.csv --response y --missing mean --graph edges.csv "
        "--prior ising_spike_slab --method map --out out"
    )
    notes = capsys.readouterr().err
    assert "empty, and were left out: 'none'" in notes
    assert "constant columns: 'same'" in notes
    Path("new.csv").write_text(f"a,b,site\n,1,2\n{table['a'].mean()},1,2\n")
    first, second = predicted("new.csv", capsys)
    assert first == pytest.approx(second)


def test_only_the_levels_that_differ_in_case_are_named():
    site = np.array(["East", "North", "South", "Up", "West", "west"])[np.arange(N) % 6]
    pd.DataFrame({"site": site, "y": HEIGHT}).to_csv("t.csv", index=False)
    with pytest.raises(SystemExit, match=r"in case: 'West', 'west'\."):
        run(f"fit t.csv --response y {FIT}")


def test_a_result_with_a_formula_predicts_from_raw_files(capsys):
    X, _ = sz.readers.read_plink("first.qc")
    table = X.assign(age=AGE, height=HEIGHT)
    fit = sz.fit_map(sz.Formula("height ~ v0 + v3 + scale(age)", table).model("ridge"))
    Path("out").mkdir()
    sz.save(fit, "out/result.nc")
    table.to_csv("t.csv")
    write_fileset("second", 2 - CALLS, allele_1=["G"] * 5, allele_2=["A"] * 5)
    for data in "t.csv", "second --covar ages.txt":
        np.testing.assert_allclose(predicted(data, capsys), sz.predict(fit, table))
