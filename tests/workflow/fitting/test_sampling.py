import os
import signal
import threading
from inspect import signature

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import shrinkzoo as sz
from helpers.data import FAMILIES, problem
from helpers.zoo import build
from shrinkzoo.models.compat import group_of, groups_of
from shrinkzoo.models.inputs import limits
from shrinkzoo.results.view import view_of
from shrinkzoo.samplers.slab.transition import SpikeSlabTransition

X, y = problem(p=8)
Y = np.column_stack([y, np.where(np.arange(60) % 7, y + X[:, 3], np.nan) + np.sin(np.arange(60))])
QUICK = {"tune": 10, "chains": 2, "cores": 1, "quiet": True, "random_seed": 0, "sweeps": 1}


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("family", [*FAMILIES, "several"])
def test_the_log_likelihood_is_the_models_own(family):
    shared = {"covariates": X[:, 7], "offset": np.cos(np.arange(60)) / 3}
    if family == "several":
        model = build("group_spike_slab", X[:, :7] + 3, Y, lam=1.0, **shared)
    else:
        trials = {"trials": 3} if family == "probit" else {}
        model = build(
            "neg", X[:, :7] + 3, problem(family, p=8, **trials)[1], family=family, **trials, **shared
        )
    result = sz.sample(model, 5, **QUICK)
    options = {
        "extend_inferencedata": False,
        "progressbar": False,
        "compile_kwargs": {"mode": "FAST_COMPILE"},
    }
    expected = pm.compute_log_likelihood(result, model=model, **options)["y"]
    assert result.log_likelihood["y"].dims[:2] == expected.dims[:2]
    np.testing.assert_allclose(result.log_likelihood["y"], expected, rtol=1e-8)


def test_thinning_keeps_every_kth_state():
    model = sz.models.spike_slab(X, y)
    thinned = sz.sample(model, 40, thin=4, **QUICK | {"tune": 0})
    expected = sz.sample(model, 10, **QUICK | {"tune": 0, "sweeps": 4})
    assert thinned.posterior["beta"].equals(expected.posterior["beta"])
    with pytest.raises(ValueError, match="would keep none"):
        sz.sample(model, 3, thin=4)


@pytest.mark.heavy
@pytest.mark.parametrize(("prior", "response"), [("ising_spike_slab", y), ("sparse_group_spike_slab", Y)])
def test_nonzero_storage_gives_the_same_posterior(prior, response, tmp_path):
    model = build(prior, X, response)
    whole, sparse, threaded = (
        sz.sample(model, 600, **QUICK | {"sweeps": 3} | options)
        for options in ({}, {"store": "nonzero"}, {"store": "nonzero", "cores": 2})
    )
    assert "beta" not in sparse.posterior
    table = sz.summary(sparse)
    pd.testing.assert_frame_equal(sz.summary(threaded), table)
    for column in "mean", "sd":
        kept = group_of(sparse, "nonzero_draws")[column]
        np.testing.assert_allclose(kept, table["estimate" if column == "mean" else "sd"], atol=1e-9)
    # Four standard errors, for an effective sample size of 300.
    np.testing.assert_allclose(table["pip"], sz.summary(whole)["pip"], atol=4 * 0.5 * np.sqrt(2 / 300))
    assert (np.abs(sz.predict(sparse, X) - sz.predict(whole, X)) < 0.1).all(axis=None)
    assert sz.diagnose(sparse).ok
    assert sz.credible_sets(sparse)["features"][0] == (0,)
    assert sz.compare({"whole": whole, "sparse": sparse})["elpd_diff"].abs().max() < 3

    sz.save(sparse, tmp_path / "result.nc")
    late = sz.load(tmp_path / "result.nc").sel(draw=slice(500, None))
    features = np.arange(8)
    expected = view_of(sparse).beta.of(features).reshape(2, 600, -1)[:, 500:]
    np.testing.assert_array_equal(view_of(late).beta.of(features).reshape(2, 100, -1), expected)


def test_nonzero_storage_needs_zeros():
    with pytest.raises(ValueError, match="needs a spike-and-slab prior"):
        sz.sample(sz.models.neg(X, y), store="nonzero")


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.heavy
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(
    "options",
    [{"cores": cores} | way for cores in (1, 2) for way in ({}, {"callback": None}, {"store": "nonzero"})],
)
def test_ctrl_c_keeps_the_draws_so_far(options, monkeypatch):
    calls, step = [], SpikeSlabTransition.advance

    def interrupt_at(count):
        calls.append(threading.get_ident())
        if len(calls) == count:
            os.kill(os.getpid(), signal.SIGINT)

    if "callback" in options:
        options = options | {"callback": lambda **_: interrupt_at(150)}
    else:
        monkeypatch.setattr(SpikeSlabTransition, "advance", lambda *a: interrupt_at(60) or step(*a))
    result = sz.sample(sz.models.spike_slab(X, y), 200_000, **QUICK | {"chains": 4, "tune": 0} | options)
    assert 30 < result.posterior.sizes["draw"] < 20_000
    assert result.log_likelihood.sizes["draw"] == result.posterior.sizes["draw"]
    assert {0, 1} <= set(sz.select(result))


def test_a_run_too_big_for_memory_is_refused():
    remedies = r'about [\d,.]+ GB.*thin=, store="nonzero" or log_likelihood=False'
    with pytest.raises(MemoryError, match=remedies):
        sz.sample(sz.models.spike_slab(X, y), 10**11)


def test_only_the_nonzero_effects_are_kept_where_no_more_would_fit(monkeypatch):
    model = sz.models.spike_slab(*problem(n=20, p=1000))
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**6)
    with pytest.warns(UserWarning, match='uses store="nonzero"'):
        result = sz.sample(model, 50, **QUICK)
    assert "beta" not in result.posterior
    assert sz.summary(result).shape[0] == 1000
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**8)
    with pytest.raises(MemoryError, match='store="nonzero"'):
        sz.sample(model, 5000, **QUICK)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("prior", "response"),
    [
        ("ising_spike_slab", y),
        ("neg_group", y),
        ("ridge", y),
        ("group_spike_slab", y),
        ("sparse_group_spike_slab", Y),
    ],
)
@pytest.mark.parametrize("name", ["", "inner"])
def test_chains_in_threads_give_what_pymc_would(prior, response, name):
    with pm.Model(), pm.Model(name) as model:
        build(prior, X[:, :7], response, covariates=X[:, 7])
    # That is one of the options that only ``pm.sample`` can honour.
    ours, theirs = (groups_of(sz.sample(model, 4, **QUICK | more)) for more in ({}, {"idata_kwargs": {}}))
    assert ours.keys() == theirs.keys()
    for group, expected in theirs.items():
        assert set(expected.data_vars) <= set(ours[group].data_vars)
        for key, variable in expected.items():
            if "candidate" not in str(variable.dims):
                found = ours[group][key]
                assert (found.dims, found.dtype) == (variable.dims, variable.dtype)
                compare = xr.zeros_like if "draw" in found.dims or "p_value" in key else xr.DataArray
                xr.testing.assert_allclose(compare(found), compare(variable))


def test_a_deterministic_of_the_users_own_is_kept():
    with sz.models.spike_slab(X, y) as model:
        pm.Deterministic("total", model["beta"].sum())
    draws = sz.sample(model, 5, **QUICK).posterior
    np.testing.assert_allclose(draws["total"], draws["beta"].sum("feature"))


@pytest.mark.parametrize("store", ["all", "nonzero"])
def test_pymcs_defaults_may_be_spelt_as_none(store):
    model = sz.models.spike_slab(X, y)
    unset = {name: None for name, each in signature(pm.sample).parameters.items() if each.default is None}
    unset |= {"model": model, "tune": None, "chains": None}
    given = {"draws": 20, "random_seed": 0, "quiet": True, "sweeps": 1, "store": store}
    found, expected = sz.sample(**unset | given), sz.sample(model, **given)
    assert found.posterior.sizes["chain"] == 4
    xr.testing.assert_equal(found.posterior["sigma"], expected.posterior["sigma"])


def test_none_leaves_the_defaults_of_folds_alone():
    model = sz.models.spike_slab(X, y)
    found = sz.kfold(model, 2, draws=None, tune=None, chains=None, cores=None, sweeps=1)
    pd.testing.assert_frame_equal(found, sz.kfold(model, 2, sweeps=1))
