"""Units, origins and order change no answer: under every prior, by both methods, as a factory and a term."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import shrinkzoo as sz
from helpers import zoo
from helpers.data import problem
from helpers.proofs import Z_LIMIT
from shrinkzoo.factories import takes

NAMES = list("abcdefgh")
ARRAY, RESPONSE = problem(n=60, p=len(NAMES), effects=(0.8, 0.0, -0.3), rho=0.4)
X, Y = pd.DataFrame(ARRAY, columns=NAMES), pd.Series(RESPONSE)
STRUCTURE = {"groups": pd.Series(np.arange(len(NAMES)) // 2, NAMES), "graph": sz.graphs.chain(NAMES)}
BY_SAMPLER = ["neg", "spike_slab", "sparse_group_spike_slab"]
LEAST_ERROR = 0.002
"""An effect that is seldom in has too few draws for its Monte Carlo error to be estimated."""


def case(prior, method, route):
    """A term's model is compiled for each fit, so only one prior for each sampler is tried at first."""
    speed = pytest.mark.slow if route == "term" and prior not in BY_SAMPLER else pytest.mark.heavy
    return pytest.param(prior, method, route, marks=speed)


everywhere = pytest.mark.parametrize(
    ("prior", "method", "route"),
    [
        case(prior, method, route)
        for route in ("factory", "term")
        for method in ("mode", "posterior")
        for prior in (zoo.PRIORS if method == "mode" else zoo.PROPER)
    ],
)


def build(prior, route, X, y):
    structure = {key: value for key, value in STRUCTURE.items() if takes(prior, key)}
    if route == "factory":
        return getattr(sz.models, prior)(X, y, **structure)
    with pm.Model() as model:
        mean = pm.Normal("level", y.mean(), 3 * y.std()) + getattr(sz.terms, prior)(X, **structure)
        pm.Normal("y", mean, pm.HalfNormal("noise", y.std()), observed=y.to_numpy())
    return model


def effects(prior, method, route, X=X, y=Y):
    """By chain, draw and feature. A mode is one draw."""
    model = build(prior, route, X, y)
    if method == "mode":
        beta = sz.fit_map(model).beta.expand_dims(["chain", "draw"])
    else:
        run = {"tune": 100, "chains": 1, "sweeps": 4, "progressbar": False, "log_likelihood": False}
        beta = sz.sample(model, 600, random_seed=0, compute_convergence_checks=False, **run).posterior["beta"]
    return beta.sel(feature=NAMES)


as_given = cache(effects)


def assert_same(found, expected):
    assert abs(expected.mean(["chain", "draw"])[0] - 0.8) < 0.3
    if found.sizes["draw"] == 1:
        np.testing.assert_allclose(found, expected, atol=2e-3)
        np.testing.assert_array_equal(found == 0, expected == 0)
        return
    both = [xr.Dataset({"effect": each, "size": abs(each)}) for each in (found, expected)]
    gap = (both[0] - both[1]).mean(["chain", "draw"]).to_array()
    errors = [az.mcse(each, method="mean").to_array().fillna(0) for each in both]
    assert abs(gap / np.hypot(*errors).clip(min=LEAST_ERROR)).max() < Z_LIMIT


@everywhere
def test_the_units_and_origin_of_y(prior, method, route):
    found = effects(prior, method, route, y=2e5 - 5000 * Y)
    assert_same(found / -5000, as_given(prior, method, route))


@everywhere
def test_the_units_and_origins_of_the_columns(prior, method, route):
    scale = np.array([1e-3, 1, -40, 1e4, 0.2, 1, 7, -1e-2])
    found = effects(prior, method, route, X=(X + np.linspace(-300, 300, len(NAMES))) * scale)
    assert_same(found * scale, as_given(prior, method, route))


@everywhere
def test_the_order_of_the_rows(prior, method, route):
    order = np.argsort(RESPONSE)
    found = effects(prior, method, route, X=X.iloc[order], y=Y.iloc[order])
    assert_same(found, as_given(prior, method, route))


@everywhere
def test_the_order_of_the_columns(prior, method, route):
    found = effects(prior, method, route, X=X[list("hcfadgbe")])
    assert_same(found, as_given(prior, method, route))
