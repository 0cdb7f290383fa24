import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import PRIORS
from shrinkzoo.factories import takes
from shrinkzoo_cli import main

X, y = problem(n=80, p=4, effects=(2.0, -1.5))
NAMES = ["=1+cmd|x", "<script>$\\bad{$", "c", "d"]
SITE = np.array(["east", "north", "west"])[np.arange(80) % 3]
TABLE = pd.DataFrame(X, columns=NAMES).assign(site=SITE, age=np.arange(80) % 11, y=y + 2 * (SITE == "west"))
SHORT = "--draws 50 --tune 20 --chains 1 --sweeps 1"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.set_axis([f"m{i}" for i in range(80)]).rename_axis("mouse").to_csv("data.csv")
    pd.DataFrame({"feature": NAMES, "group": ["@u", "@u", "v", "v"]}).to_csv("groups.csv", index=False)
    sz.graphs.chain(NAMES).to_csv("graph.csv", index=False)


def run(line):
    main(line.split())


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", PRIORS)
def test_every_prior_fits_and_predicts(prior, capsys):
    structure = " ".join(f"--{key} {key}.csv" for key in ("groups", "graph") if takes(prior, key))
    how = (
        SHORT if prior in ("ising_spike_slab", "neg_group", "group_spike_slab") else "--method map --starts 2"
    )
    run(f"fit data.csv --response y --prior {prior} {structure} --covariates age --out out {how}")
    table = pd.read_csv("out/summary.csv", index_col="feature")
    assert table.index.tolist() == ["'=1+cmd|x", *NAMES[1:], "site[north]", "site[west]"]
    np.testing.assert_allclose(table["estimate"], [2, -1.5, 0, 0, 0, 2], atol=0.45)
    page = Path("out/report.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)

    TABLE.iloc[[5, 0], ::-1].to_csv("new.csv", index=False, sep=";", decimal=",")
    capsys.readouterr()
    run("predict out new.csv")
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"]
    coded = TABLE.assign(**{"site[north]": SITE == "north", "site[west]": SITE == "west"})
    np.testing.assert_allclose(predicted, sz.predict(sz.load("out/result.nc"), coded)[[5, 0]])


def test_it_agrees_with_python_on_an_untidy_table(capsys):
    untidy = TABLE.drop(columns="site").assign(ones=1, y=np.where(y > 0, "ill", "well"))
    untidy.loc[3, "y"], untidy.loc[4, "c"] = "NA", np.nan
    Path("untidy.txt").write_text("Results\n\n" + untidy.to_csv(sep=";", decimal=","), "utf-16")
    run(
        "fit untidy.txt --response y --positive ill --prior neg --set shape=1 --missing drop "
        "--covariates age d --method map --out out"
    )
    rows = TABLE.drop(index=[3, 4])
    model = sz.models.neg(
        rows[NAMES[:3]], y[rows.index] > 0, covariates=rows[["age", "d"]], family="binomial", shape=1
    )
    np.testing.assert_allclose(sz.load("out/result.nc").beta, sz.fit_map(model).beta)
    notes = capsys.readouterr().err
    assert "2 of 80 rows" in notes
    assert "constant columns: 'ones'" in notes


def write_linked(effect, names=("a", "twin", "b", "c", "d", "e")):
    """The first two columns are near copies. The first and third have effects of that size."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 6))
    X[:, 1] = X[:, 0] + 0.01 * rng.normal(size=100)
    noise = rng.normal(size=100)
    noise -= X @ np.linalg.lstsq(X, noise)[0]
    table = pd.DataFrame(X, columns=list(names)).assign(y=effect * (X[:, 0] - X[:, 2]) + noise)
    table.to_csv("linked.csv", index=False)


LINKED = "fit linked.csv --response y --prior spike_slab --out out --draws 200 --tune 50 --chains 1"


def headings():
    return re.findall("<h2>(.*?)</h2>", Path("out/report.html").read_text("utf-8"))


def test_a_posterior_leads_with_its_credible_sets(capsys):
    write_linked(1.0)
    run(LINKED)
    assert capsys.readouterr().out.startswith("2 credible sets.")
    assert headings()[0] == "Credible sets"
    sets = pd.read_csv("out/credible_sets.csv", index_col="lead")
    assert sorted(sorted(each.split(", ")) for each in sets["features"]) == [["a", "twin"], ["b"]]
    np.testing.assert_allclose(sets["coverage"], sz.credible_sets(sz.load("out/result.nc"))["coverage"])
    set_of = pd.read_csv("out/summary.csv", index_col="feature")["credible_set"].dropna()
    assert set_of.value_counts().to_dict() == sets["size"].to_dict()


def test_having_no_set_is_said_plainly(capsys):
    write_linked(0.0)
    run(f"{LINKED} --coverage 0.9")
    printed = capsys.readouterr().out
    assert printed.startswith("No credible set")
    for text in printed, Path("out/report.html").read_text("utf-8"):
        assert re.search(r"No credible set.* 0\.9 or more.*strongest features.*pip", text, re.DOTALL)
    assert pd.read_csv("out/credible_sets.csv").empty


def test_a_mode_leads_with_its_features_and_leaves_no_stale_sets(capsys):
    write_linked(1.0)
    Path("out").mkdir()
    Path("out/credible_sets.csv").write_text("from an earlier fit")
    run(f"{LINKED} --method map")
    printed = capsys.readouterr().out
    assert printed.startswith("spike_slab selected 2 of 6")
    assert headings()[0] == "Selected features"
    for text in printed, Path("out/report.html").read_text("utf-8"):
        assert re.search("stands for the features linked with it.*--method mcmc", text, re.DOTALL)
    assert not Path("out/credible_sets.csv").exists()


@pytest.mark.heavy
def test_names_in_other_scripts_set_off_no_notes(capsys):
    write_linked(1.0, ["ген", "близнец", "基因", "유전자", "जीन", "e"])
    run(LINKED)
    assert not re.search("Glyph|font|support", capsys.readouterr().err)
    assert "<td>基因</td>" in Path("out/report.html").read_text("utf-8")
    assert "基因" in pd.read_csv("out/credible_sets.csv")["lead"].tolist()


@pytest.mark.heavy
def test_compare(capsys):
    for prior in "ridge", "spike_slab":
        run(f"fit data.csv --response y --prior {prior} --out {prior} {SHORT}")
    run("compare ridge spike_slab --out loo.csv")
    assert set(pd.read_csv("loo.csv")["result"]) == {"ridge", "spike_slab"}
    assert "pip[spike_slab]" in capsys.readouterr().out
    run("compare data.csv --response y --prior ridge neg --folds 3 --method map --out folds.csv")
    assert pd.read_csv("folds.csv")["elpd"].between(-110, -50).all()


FIT = "fit data.csv --out out --method map"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit data.csv", "Missing option"),
        ("fit absent.csv --response y --prior neg --out out", "no file absent.csv"),
        (f"{FIT} --response agee --prior neg", "Did you mean 'age'"),
        (f"{FIT} --response y --prior lasso", "--prior must be one of"),
        (f"{FIT} --response y --prior neg --family poisson", "whole number"),
        (f"{FIT} --response y --prior neg --coverage 95", "--coverage"),
        (f"{FIT} --response site --prior neg", "exactly two"),
        (f"{FIT} --response y --covariates y --prior neg", "two roles"),
        (f"{FIT} --response y --prior ising_spike_slab", "needs --graph"),
        (f"{FIT} --response y --prior neg --groups groups.csv", "no use for --groups"),
        (f"{FIT} --response y --prior neg --set shap=1", "unexpected keyword argument 'shap'"),
        ("fit data.csv --response y --prior neg --out data.csv", "must be a folder"),
        ("fit data.csv --response y --prior neg_group --groups groups.csv --out .", "one of the input files"),
        ("predict data.csv data.csv", "not a saved result"),
        ("compare nowhere", "no saved result"),
    ],
)
def test_an_error_is_one_line(line, message, capsys):
    with pytest.raises(SystemExit, match=message) as stopped:
        run(line)
    assert "\n" not in stopped.value.code
    assert capsys.readouterr().err == ""


def test_new_rows_must_fit_the_model():
    run(f"{FIT} --response y --prior neg")
    for table, message in [
        (TABLE.drop(columns="c"), "lacks the columns 'c'"),
        (TABLE.replace("west", "south"), "line 4: 'south' in 'site' is not one of the fitted levels"),
        (TABLE.assign(d=np.r_[1, np.nan, np.ones(78)]), "line 3: 'd' is missing"),
    ]:
        table.to_csv("new.csv", index=False)
        with pytest.raises(SystemExit, match=message):
            run("predict out new.csv")


@pytest.mark.heavy
def test_survival_times_and_ordered_levels():
    grade = np.array(["low", "mid", "high"])[np.digitize(y, [-1, 1])]
    table = pd.DataFrame(X, columns=list("abcd"))
    table.assign(time=np.exp(-y / 2), dead=np.arange(80) % 5 > 0).to_csv("times.csv", index=False)
    table.assign(grade=grade).to_csv("grades.csv", index=False)
    run(f"fit times.csv --response time --event dead --prior spike_slab --out cox {SHORT}")
    run("predict cox grades.csv --times 0.5,2 --out survival.csv")
    survival = pd.read_csv("survival.csv", index_col=0)
    assert (survival["0.5"] >= survival["2.0"]).all()
    assert survival["2.0"].corr(pd.Series(y, survival.index), method="spearman") < -0.9

    run("fit grades.csv --response grade --levels low,mid,high --prior neg --method map --out ordinal")
    run("predict ordinal times.csv --out chances.csv")
    assert (pd.read_csv("chances.csv", index_col=0).idxmax(axis=1) == grade).mean() > 0.8
    run("compare grades.csv --response grade --levels low,mid,high --prior neg,ridge --method map --folds 2")
    with pytest.raises(SystemExit, match="must name each level once"):
        run("fit grades.csv --response grade --levels low,high --prior neg --out ordinal")
