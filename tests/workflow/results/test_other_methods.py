"""PyMC's other entry points never pass off a wrong answer for a point-mass prior as a right one."""

import numpy as np
import pymc as pm
import pytest

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import build, draw
from shrinkzoo.models.compat import from_groups, groups_of, interpreted

pytestmark = pytest.mark.filterwarnings("ignore:`find_MAP` will", "ignore:The following trace variables")
X, y = problem(n=40, p=4)
QUICK = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
FIXED = {"group_spike_slab": {"lam": 1.0}, "sparse_group_spike_slab": {"t": 1.0}}
READERS = [sz.summary, sz.select, sz.top_models, sz.plots.inclusion, lambda result: sz.predict(result, X)]


@pytest.fixture(autouse=True)
def without_compiling():
    with interpreted():
        yield


def model_of(prior="group_spike_slab", y=y, **arguments):
    return build(prior, X, y, **FIXED.get(prior, {}), **arguments)


@pytest.mark.parametrize("prior", ["group_spike_slab", "spike_slab"])
def test_find_map_is_refused(prior):
    with pytest.raises(ValueError, match=r"For a mode use shrinkzoo\.fit_map"):
        pm.find_MAP(model=model_of(prior), progressbar=False)


@pytest.mark.parametrize(
    "run",
    [lambda: pm.fit(2, progressbar=False), lambda: pm.sample(2, tune=2, step=pm.NUTS(), **QUICK)],
    ids=["fit", "NUTS"],
)
def test_gradient_methods_are_refused(run):
    with model_of(), pytest.raises(ValueError, match="point mass at zero"):
        run()


@pytest.mark.heavy
@pytest.mark.parametrize(
    "run",
    [
        lambda: pm.sample(10, tune=5, step=pm.Metropolis(), **QUICK),
        lambda: pm.sample(3, tune=0, step=pm.Slice(), **QUICK),
        lambda: pm.sample_smc(20, threshold=0.1, correlation_threshold=0.5, **QUICK),
    ],
    ids=["Metropolis", "Slice", "SMC"],
)
def test_draws_that_cannot_reach_zero_are_called_invalid(run):
    with model_of():
        result = run()
    for read in READERS:
        with pytest.raises(ValueError, match=r"This result is invalid.*Use shrinkzoo\.sample"):
            read(result)
    diagnosis = sz.diagnose(result)
    assert not diagnosis.ok
    assert diagnosis.problems["status"].to_dict() == {"beta": "invalid"}


def test_a_true_posterior_may_include_every_feature():
    """Even when another step, for a variable of the user's own, leaves its statistics."""
    with pm.Model():
        level = pm.Normal("level")
        model_of(y=y + 5 * X.sum(axis=1), offset=level)
        result = pm.sample(20, tune=10, step=pm.Metropolis([level]), **QUICK)
    assert (result.posterior["beta"] != 0).all()
    bare = from_groups({key: group for key, group in groups_of(result).items() if key != "sample_stats"})
    assert sz.select(result) == sz.select(bare) == [0, 1, 2, 3]


def test_each_regression_is_judged_by_its_own_step():
    with pm.Model():
        with pm.Model("right"):
            model_of()
        with pm.Model("wrong") as wrong:
            model_of()
        theirs = [rv for rv in wrong.free_RVs if rv.name.startswith("wrong")]
        result = pm.sample(10, tune=5, step=pm.Metropolis(theirs), **QUICK)
    assert 0 in sz.select(result, name="right")
    assert sz.diagnose(result).problems.index.tolist() == ["wrong::beta"]


@pytest.mark.parametrize("prior", [*FIXED, "spike_slab"])
def test_predictive_draws_need_the_draws_of_beta(prior):
    model = model_of(prior)
    result = draw(model, 5)
    with pytest.raises(ValueError, match=r"Use shrinkzoo.predict\("):
        pm.sample_posterior_predictive(result, model, progressbar=False)
    asked = pm.sample_posterior_predictive(result, model, var_names=["beta", "y"], progressbar=False)
    assert np.isfinite(asked.posterior_predictive["y"]).all()
