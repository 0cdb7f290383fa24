import re

import arviz as az
import pytest
from typer.testing import CliRunner

import shrinkzoo as sz
import shrinkzoo_cli as cli


@pytest.mark.heavy
def test_the_demo_prints_the_loci_and_saves_the_plot(tmp_path):
    figure = tmp_path / "new folder" / "effects.png"
    run = CliRunner().invoke(cli.app, ["demo", "--draws", "500", "--out", str(figure)])
    assert run.exit_code == 0, run.output
    posterior, mode = run.output.split("\nEM: ")
    for chromosome, sign in (5, "-"), (6, ""), (13, ""):
        assert re.search(rf"c{chromosome}\.\S+ +{chromosome} +\d+-\d+ +\d+ +[\d.]+ +{sign}\d", posterior)
        assert re.search(rf"c{chromosome}\.\S+ +{sign}\d.* c{chromosome}\.", mode)
    assert re.search(r"c5\.25\.5a +-1\.87 +0\.43", mode)
    assert re.search(r"R-hat 1\.\d+", run.output)
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_an_error_is_one_line(monkeypatch):
    monkeypatch.setattr("sys.argv", ["shrinkzoo", "demo", "--out", "effects.txt"])
    with pytest.raises(SystemExit, match=r"^shrinkzoo: --out must be"):
        cli.main()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("factory", [sz.models.hierarchical_cauchy, sz.models.hierarchical_de])
def test_listeria_converges_with_the_defaults(factory, standardize, seed):
    data = sz.datasets.load_listeria()
    model = factory(data.X, data.y, groups=data.groups, family="binomial", standardize=standardize)
    posterior = sz.sample(model, random_seed=seed, progressbar=False)
    assert az.rhat(posterior, var_names=["beta"])["beta"].max() <= 1.01
    assert az.ess(posterior, var_names=["beta"])["beta"].min() >= 400
