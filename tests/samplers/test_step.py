"""The step as a citizen of PyMC."""

import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.samplers import ScaleMixtureGibbs

QUICK = {"draws": 20, "tune": 5, "chains": 2, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def model():
    return sz.models.hierarchical_de(*problem(), groups=[0, 0, 1, 1, 2, None])


def beta(result):
    return result.posterior["beta"].to_numpy()


def recovers(table, effects):
    truth = np.r_[effects, np.zeros(len(table) - len(effects))]
    return (np.abs(table.estimate - truth) < 4 * table.sd).all() and table.sd.max() < 0.2


def test_plain_sample_picks_the_step_for_every_variable(model):
    assert assign_step_methods(model)[1] == {ScaleMixtureGibbs: model.value_vars}
    with model:
        result = pm.sample(**QUICK | {"draws": 200, "tune": 50}, cores=1, random_seed=0)
    assert recovers(sz.summary(result), [1.0, -0.7])


@pytest.mark.heavy
def test_a_seed_fixes_the_draws_however_the_chains_are_run(model):
    first = beta(sz.sample(model, **QUICK, cores=1, random_seed=1))
    for options in {"cores": 1}, {"cores": 2, "mp_ctx": "fork"}, {"cores": 2, "mp_ctx": "spawn"}:
        np.testing.assert_array_equal(beta(sz.sample(model, **QUICK, **options, random_seed=1)), first)
    assert not np.isin(beta(sz.sample(model, **QUICK, cores=1, random_seed=2)), first).any()


@pytest.mark.parametrize("cores", [1, 2])
def test_chains_differ_even_from_one_start(model, cores):
    draws = beta(pm.sample(model=model, **QUICK, cores=cores, random_seed=0))
    assert not np.isin(draws[0], draws[1]).any()


def test_a_reused_step_remembers_nothing(model):
    step = ScaleMixtureGibbs(model=model, sweeps=1)
    first, second = (
        beta(pm.sample(model=model, step=step, **QUICK, cores=1, random_seed=0)) for _ in range(2)
    )
    np.testing.assert_array_equal(first, second)


def test_the_global_generator_is_left_alone(model):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    sz.sample(model, **QUICK, cores=1, random_seed=0)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.heavy
def test_nuts_recovers_a_random_effect_in_the_offset():
    rng = np.random.default_rng(0)
    cage, effect = np.repeat(np.arange(12), 15), rng.normal(0, 20, 12)
    X = rng.normal(size=(180, 10))
    y = 100 + 15 * X[:, 2] + effect[cage] + rng.normal(0, 10, 180)
    with pm.Model(coords={"group": list("abcdefghijkl")}) as model:  # The factory wants this name too.
        cage_effect = pm.Normal("cage_effect", 0, pm.HalfNormal("cage_sd", 30), dims="group")
        assert (
            sz.models.hierarchical_cauchy(X, y, groups=np.arange(10) // 5, offset=cage_effect[cage]) is model
        )
    steps = {step: {v.name for v in values} for step, values in assign_step_methods(model)[1].items()}
    assert steps[pm.NUTS] == {"cage_effect", "cage_sd_log__"}
    assert "beta" in steps[ScaleMixtureGibbs]

    result = sz.sample(model, **QUICK | {"draws": 400, "tune": 300}, cores=1, random_seed=0)
    found = result.posterior["cage_effect"].mean(("chain", "draw")).to_numpy()
    assert np.abs((found - found.mean()) - (effect - effect.mean())).max() < 3.5 * 10 / np.sqrt(15)
    assert float(result.posterior["sigma"].mean()) == pytest.approx(10, rel=0.15)
    table = sz.summary(result)
    assert (np.abs(table.estimate - 15 * np.eye(10)[2]) < 3.5 * table.sd).all()
    assert table.sd.max() < 1.3 * 10 / np.sqrt(180)  # With the cages ignored it would be twice that.
    mode = sz.fit_map(model)
    assert np.corrcoef(mode.point["cage_effect"], found)[0, 1] > 0.99
    assert mode.sigma == pytest.approx(10, rel=0.15)


def test_two_regressions_in_one_model():
    (X, y), (Z, counts) = problem(), problem("poisson", n=40, p=3, effects=(0, 0, 1.0))
    with pm.Model() as model:
        with pm.Model("height") as height:
            sz.models.hierarchical_de(X, y)
        with pm.Model("litter"):
            sz.models.hierarchical_cauchy(Z, counts, family="poisson")
    result = sz.sample(model, **QUICK | {"draws": 200, "tune": 50}, cores=1, random_seed=0)
    assert recovers(sz.summary(result, name="height"), [1.0, -0.7])
    assert recovers(sz.summary(result, name="litter"), [0, 0, 1.0])
    assert sz.fit_map(height).beta.size == 6
    with pytest.raises(ValueError, match="name="):
        sz.summary(result)
    assert list(sz.fit_map(model)) == ["height", "litter"]


def test_deterministics_and_children_of_the_data_are_fine():
    with sz.models.hierarchical_de(*problem()) as model:
        pm.Deterministic("total", model["beta"].sum())
        pm.Normal("later", model["y"].mean(), 1)
    assert len(ScaleMixtureGibbs(model=model).regressions) == 1


def test_it_takes_all_of_a_regression_or_none(model):
    with pytest.raises(ValueError, match="'intercept' went to another step"):
        ScaleMixtureGibbs([rv for rv in model.free_RVs if rv.name != "intercept"], model=model)


@pytest.mark.parametrize(("options", "reason"), [({"a": 0, "b": 0}, "improper"), ({"s": 0}, "flat prior")])
def test_improper_priors_are_not_sampled(options, reason):
    model = sz.models.hierarchical_de(*problem(), **options)
    for sample in sz.sample, pm.sample:
        with pytest.raises(ValueError, match=reason):
            sample(model=model, **QUICK)
