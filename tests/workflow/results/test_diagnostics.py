import arviz as az
import numpy as np
import pytest

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import PROPER, build, draw
from shrinkzoo.models.compat import add_to_group
from shrinkzoo.results.diagnostics import alarms

X, y = problem(p=8, effects=(2.0, -1.5))


@pytest.fixture(scope="module")
def posterior():
    return sz.sample(
        sz.models.spike_slab(X, y, omega=0.01), 400, sweeps=10, cores=1, quiet=True, random_seed=0
    )


def altered(posterior, feature, values):
    copy = (
        posterior.copy()
        if hasattr(posterior, "groups") and callable(posterior.groups)
        else posterior.copy(deep=True)
    )
    copy.posterior["beta"].values[:, :, feature] = values
    return copy


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", PROPER)
@pytest.mark.filterwarnings("error::shrinkzoo.ConvergenceWarning")
def test_a_default_run_of_any_prior_meets_arvizs_limits(prior):
    diagnosis = sz.diagnose(sz.sample(build(prior, X + 3, y), cores=1, quiet=True, random_seed=0))
    assert diagnosis.ok, diagnosis
    assert diagnosis.problems.empty
    parameters = diagnosis.table.filter(regex="^(?!beta|group_included)", axis=0)
    assert parameters["r_hat"].max() <= 1.01
    assert parameters["ess_bulk"].min() >= 400


@pytest.mark.parametrize(
    ("shift", "stay", "status"), [(0.5, 1, "high R-hat"), (0.0, 5, "low ESS")], ids=["apart", "slow"]
)
@pytest.mark.parametrize("name", ["sigma", "intercept", "a_users_own"])
def test_only_single_effects_are_spared_arvizs_limits(posterior, name, shift, stay, status):
    half = 5 + np.random.default_rng(0).normal(size=200 // stay).repeat(stay)
    values = np.tile(half, (4, 2)) + np.array([[shift], [0], [0], [0]])
    result = altered(posterior, 5, values)
    add_to_group(result, "posterior", {name: result.posterior["sigma"].copy(data=values)})
    assert sz.diagnose(result).problems["status"].to_dict() == {name: status}
    assert alarms(result)


def test_an_all_clear_names_the_effects_that_were_spared(posterior):
    slow = np.tile(5 + np.random.default_rng(0).normal(size=40).repeat(5), (4, 2))
    headline, _, spared = sz.diagnose(altered(posterior, 5, slow)).advice[0].partition(" That leaves out ")
    assert int(headline.removesuffix(".").split()[-1]) >= 400
    assert "beta[5]" in spared


def test_the_figures_are_arvizs(posterior):
    table = sz.diagnose(posterior).table
    assert table.loc["sigma", "r_hat"] == pytest.approx(
        float(az.rhat(posterior, var_names=["sigma"])["sigma"])
    )
    beta = posterior.posterior["beta"].isel(feature=[0]).to_dataset()
    assert table.loc["beta[0]", "ess_bulk"] == pytest.approx(az.ess(beta)["beta"].item())


def test_features_that_are_never_or_rarely_included_are_fine(posterior):
    once = np.zeros((4, 400))
    once[2, 100:110] = 0.3
    diagnosis = sz.diagnose(altered(altered(posterior, 5, 0.0), 6, once))
    assert diagnosis.ok
    assert diagnosis.table.loc[["beta[5]", "beta[6]"], "status"].tolist() == [
        "never included",
        "rarely included",
    ]


@pytest.mark.parametrize(
    ("values", "status"),
    [
        (np.array([[0.0], [0], [1], [1]]), "chains disagree"),
        (np.array([[1.0], [1], [2], [2]]), "high R-hat"),
        (np.random.default_rng(0).normal(size=(4, 400)) + np.array([[5], [5], [5], [8]]), "high R-hat"),
        (np.tile(2 + np.sin(np.arange(400) * np.pi / 100 + 0.3), (4, 1)), "low ESS"),
        (1.0, "stuck"),
        (np.nan, "not finite"),
    ],
)
def test_alarms(posterior, values, status):
    diagnosis = sz.diagnose(altered(posterior, 5, values))
    assert not diagnosis.ok
    assert diagnosis.problems["status"].to_dict() == {"beta[5]": status}
    assert "'beta[5]'" in diagnosis.advice[0]
    assert "NOT OK" in diagnosis._repr_html_()


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("chains", [slice(None), slice(1)], ids=["every chain", "one chain"])
@pytest.mark.parametrize("prior", PROPER)
def test_any_learned_variable_that_never_moves_is_an_alarm(prior, chains):
    model = build(prior, X, y, covariates=np.sin(np.arange(60)))
    result = draw(model, 60)
    frozen = {rv.name for rv in model.free_RVs} - {"beta", "included"}
    for name in frozen:
        values = result.posterior[name].values
        values[chains] = np.median(values, axis=(0, 1))
    diagnosis = sz.diagnose(result)
    stuck = diagnosis.table.index[diagnosis.table["status"] == "stuck"]
    assert {label.partition("[")[0] for label in stuck} == frozen
    assert not diagnosis.ok


def test_a_users_own_constant_is_no_alarm(posterior):
    result = altered(posterior, 5, 0.0)
    add_to_group(result, "posterior", {"unit": 0 * result.posterior["sigma"] + 1})
    diagnosis = sz.diagnose(result)
    assert diagnosis.ok
    assert diagnosis.table.loc["unit", "status"] == "ok"


def test_the_quick_check_finds_the_worst_entry():
    result = draw(sz.models.ridge(*problem(p=40)), 400)
    result.posterior["beta"].values[0, :, 17] += 0.3
    table = sz.diagnose(result, most=3).table
    assert table.loc["beta[17]", "status"] == "high R-hat"
    assert table.filter(like="beta", axis=0)["r_hat"].notna().sum() == 3


def stand_still(*arguments):
    state, _, trace = arguments[-3:]
    trace.coef[:], trace.hyper[:] = state


@pytest.mark.filterwarnings("error")
def test_sample_warns_of_real_problems_only(monkeypatch):
    model, options = (
        sz.models.spike_slab(X, y, omega=1e-9),
        {"tune": 20, "cores": 1, "quiet": True, "random_seed": 0},
    )
    assert not sz.sample(model, 500, sweeps=5, **options).posterior["included"][..., 2:].any()
    monkeypatch.setattr("shrinkzoo.samplers.slab.transition.advance", stand_still)
    with pytest.warns(sz.ConvergenceWarning, match="chains disagree"):
        sz.sample(model, 200, **options | {"tune": 0})


def test_a_mode():
    model = sz.models.neg(X, y)
    assert sz.diagnose(sz.fit_map(model)).ok
    with pytest.warns(sz.ConvergenceWarning):
        diagnosis = sz.diagnose(sz.fit_map(model, max_iter=1))
    assert not diagnosis.ok
    assert "Raise max_iter" in repr(diagnosis)


@pytest.mark.parametrize(("omega", "is_alarm"), [(0.9, True), (0.05, False)])
def test_more_likely_features_than_rows_is_an_alarm(omega, is_alarm):
    result = draw(sz.models.spike_slab(*problem(n=12, p=40), omega=omega))
    assert any("with only 12 rows" in line for line in sz.diagnose(result).advice) == is_alarm
