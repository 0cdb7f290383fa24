"""The group and sparse-group steps: the joint distribution, exact answers, and mixing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats

import shrinkzoo as sz
from helpers.data import correlated, log_likelihood, problem
from helpers.proofs import (
    Z_LIMIT,
    importance_mean_and_error,
    joint_z_scores,
    mean_and_error,
    run_chain,
    tallied_chances,
)
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers import GroupGibbs
from shrinkzoo.samplers.groups.transition import GroupTransition

GROUP, SPARSE = sz.models.group_spike_slab, sz.models.sparse_group_spike_slab
SLABS = {GROUP: {"lam": 2.0}, SPARSE: {"t": 0.4}}
BOTH = pytest.mark.parametrize("factory", [GROUP, SPARSE], ids=["group", "sparse"])
QUICK = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}


def small_model(factory, kind, n, slab=None):
    """With n = 4 blocks are solved in n-space; with 14, a Gaussian problem is rotated to fewer rows."""
    rng = np.random.default_rng(0)
    X, options = 2 * correlated(rng, n, 7) + 1, {}
    if kind in ("binomial", "probit"):
        y, options = np.arange(n) % 2, {"family": kind, "trials": 1 + np.arange(n) % 2}
    else:
        y, options = (
            rng.normal(size=n if kind == "one" else (n, 3)) * (3 if kind == "one" else [1, 5, 0.2]),
            {"k": 0.7},
        )
    if kind in ("several", "gaps"):  # So that their total covariance is far from round.
        y[:, 1] += 8 * y[:, 0]
    if kind == "gaps":
        y[np.arange(n), np.arange(n) % 3] = y[0, 1] = np.nan  # No row is complete.
    groups, extra = (
        ["u", "v", "u", None, "v", "u", "u"],
        {"covariates": rng.normal(size=n), "offset": rng.normal(0, 0.2, n)},
    )
    return factory(X, y, unshrunk_sd=0.8, **extra, **{"groups": groups} | options | (slab or SLABS[factory]))


@pytest.mark.heavy
@pytest.mark.parametrize("replicates", [3_000, pytest.param(60_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("kind", "n"), [("one", 14), ("several", 4), ("several", 14), ("gaps", 6), ("binomial", 9), ("probit", 4)]
)
@BOTH
def test_the_step_keeps_the_joint_distribution(factory, kind, n, replicates):
    assert np.abs(joint_z_scores(small_model(factory, kind, n), replicates, sweeps=8)).max() < Z_LIMIT


LEARNED = [(GROUP, {"lam": "global"}), (GROUP, {"lam": "adaptive"}), (SPARSE, {"t": None})]


@pytest.mark.heavy
@pytest.mark.parametrize(("kind", "n"), [("several", 6), ("probit", 9)])
@pytest.mark.parametrize(("factory", "slab"), LEARNED)
def test_it_does_so_with_the_slab_learned(factory, slab, kind, n):
    assert np.abs(joint_z_scores(small_model(factory, kind, n, slab), 3_000, sweeps=8)).max() < Z_LIMIT


TOTAL = {"slab_covariance": "total"}
PATHWAYS = {"groups": {"u": [0, 2, 5, 6], "v": [1, 2, 4], "w": [0, 2, 4], "x": [2]}}


@pytest.mark.heavy
@pytest.mark.parametrize("replicates", [3_000, pytest.param(60_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("factory", "options", "kind", "n"),
    [
        (GROUP, TOTAL, "several", 4),
        (GROUP, TOTAL | {"k": None}, "gaps", 6),
        (SPARSE, {"k": None}, "several", 14),
        (SPARSE, TOTAL | PATHWAYS, "several", 4),
        (SPARSE, PATHWAYS, "probit", 9),
    ],
)
def test_it_does_so_with_a_fixed_shape_or_overlapping_groups(factory, options, kind, n, replicates):
    model = small_model(factory, kind, n, SLABS[factory] | options)
    assert np.abs(joint_z_scores(model, replicates, sweeps=8)).max() < Z_LIMIT


def the_papers_slab(transition):
    transition.prior = transition.prior._replace(fixed_shape=False)


@pytest.mark.heavy
def test_the_other_shape_of_slab_is_caught():
    model = small_model(GROUP, "several", 4, SLABS[GROUP] | TOTAL)
    assert np.abs(joint_z_scores(model, 1_000, sweeps=8, sabotage=the_papers_slab)).max() > Z_LIMIT


def wrong_hyperprior(transition):
    transition.prior = transition.prior._replace(typical_slab=1.5 * transition.prior.typical_slab)


@pytest.mark.heavy
@pytest.mark.parametrize(("factory", "slab"), LEARNED)
def test_a_wrong_hyperprior_is_caught(factory, slab):
    z = joint_z_scores(small_model(factory, "several", 6, slab), 3_000, sweeps=8, sabotage=wrong_hyperprior)
    assert np.abs(z).max() > Z_LIMIT


def wrong_slab(transition):
    held = {"lam": 1.3 * SLABS[GROUP]["lam"], "t": 2 * SLABS[SPARSE]["t"]}
    transition.model = replace(transition.model, held=held)


@pytest.mark.heavy
@BOTH
def test_a_wrong_conditional_is_caught(factory):
    z = joint_z_scores(small_model(factory, "several", 4), 3_000, sweeps=8, sabotage=wrong_slab)
    assert np.abs(z).max() > Z_LIMIT


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("family", ["gaussian", "binomial", "probit"])
@BOTH
def test_one_response_against_importance_sampling(factory, family):
    """The prior is drawn here as the paper states it."""
    X, y = problem(family, n=9, p=4, effects=(0.8,), rho=0.7, intercept=0)
    rng, size, group = np.random.default_rng(0), 400_000, np.array([0, 0, 1, 0])
    sigma = (
        stats.invgamma(1.5, scale=0.25).rvs((size, 1), rng) ** 0.5
        if family == "gaussian"
        else np.ones((size, 1))
    )
    on = rng.random((size, 2)) > rng.random((size, 1))
    if factory is GROUP:
        tau = np.sqrt(rng.gamma([2, 1], 2 / (np.array([3, 1]) * 2.0**2), (size, 2)))[:, group]
    else:
        tau = np.abs(rng.normal(0, np.sqrt(0.4 / rng.exponential(size=(size, 1))), (size, 4)))
        tau *= rng.random((size, 4)) > rng.random((size, 1))
    beta = on[:, group] * tau * sigma * rng.normal(size=(size, 4))
    with np.errstate(divide="ignore"):
        log_weight = log_likelihood(family, y, beta @ X.T, sigma).sum(axis=1)
    exact, exact_error = importance_mean_and_error(np.hstack([np.tanh(beta), beta != 0]), log_weight)

    noise = {"k": 0.5} if family == "gaussian" else {}
    model = factory(
        X, y, groups=group, family=family, standardize=False, intercept=False, **noise, **SLABS[factory]
    )
    draws = run_chain(model, 5_000)
    mean, error = mean_and_error(np.hstack([np.tanh(draws["beta"]), draws["beta"] != 0]))
    assert np.abs((mean - exact) / np.hypot(error, exact_error)).max() < Z_LIMIT

    mean, smaller_error = mean_and_error(tallied_chances(model, 100, 50))
    assert np.abs((mean - exact[4:]) / np.hypot(smaller_error, exact_error[4:])).max() < Z_LIMIT


@pytest.mark.heavy
def test_the_closed_form_median_of_section_2_2():
    """The formula holds tau fixed. In a group of 300, tau**2 is within a few percent of its mean."""
    rng, n, m, variance = np.random.default_rng(0), 320, 300, 1 / 320
    X = np.linalg.qr(rng.normal(size=(n, m)))[0] * np.sqrt(n)
    z = rng.normal(size=m)
    z *= np.sqrt((2 * m * np.log(2) + 1) / (z @ z))
    y, lam = X @ z / np.sqrt(n), np.sqrt((m + 1) / m / variance)
    model = GROUP(X, y, groups=np.zeros(m), lam=lam, pi0=0.5, sigma=1.0, standardize=False, intercept=False)
    beta = run_chain(model, 1_200, sweeps=1, burn=20)["beta"]

    # Integrating over tau**2 gives the exact median, of which the closed form is the special case.
    shrink = 1 / (
        1 + n * stats.gamma((m + 1) / 2, scale=2 * variance / (m + 1)).ppf(np.arange(0.5, 400) / 400)
    )
    factor = np.exp(m / 2 * np.log(shrink) + (1 - shrink) * (z @ z) / 2)
    excluded, kept = 1 / (1 + factor.mean()), 1 - np.average(shrink, weights=factor)
    assert 0.1 < excluded < 0.4
    threshold = stats.norm.ppf(1 / (2 * (1 - excluded)))
    closed = np.sign(z) * np.maximum(kept * np.abs(z) - threshold * np.sqrt(kept), 0) / np.sqrt(n)
    assert 20 < np.count_nonzero(closed == 0) < 200
    standard_error = np.sqrt(np.pi / 2 * kept / n / 1_200) / (1 - excluded)
    assert np.abs(np.median(beta, axis=0) - closed).max() < Z_LIMIT * 1.5 * standard_error


@BOTH
def test_it_leaves_the_state_that_traps_the_published_sampler(factory):
    data = sz.datasets.simulate_groups(7, random_seed=0)
    description, rng = describe(factory(data.X, data.y, groups=data.groups)), np.random.default_rng(0)
    transition = GroupTransition(description, 600)
    interpolating = np.linalg.pinv(data.X - data.X.mean()) @ (data.y - data.y.mean()).to_numpy()
    for start in {}, {"beta": interpolating}:
        values = transition(rng, transition.start(description, rng) | start)
        assert set(data.groups[values["beta"].any(axis=1)]) == {"g2", "g4"}
        np.testing.assert_allclose(values["Sigma"], data.Sigma, atol=0.5)  # It starts far from that shape.


@pytest.mark.slow
@pytest.mark.parametrize("number", [7, 8])
@BOTH
def test_models_7_and_8_with_the_defaults(factory, number):
    data = sz.datasets.simulate_groups(number, random_seed=1)
    posterior = sz.sample(factory(data.X, data.y, groups=data.groups), random_seed=0, progressbar=False)
    shares = posterior.posterior["group_included"].mean("draw").to_pandas()
    assert all(set(row.index[row > 0.5]) == {"g2", "g4"} for _, row in shares.iterrows())


@BOTH
def test_pure_noise_selects_nothing(factory):
    rng = np.random.default_rng(0)
    model = factory(rng.normal(size=(60, 100)), rng.normal(size=(60, 2)), groups=np.arange(100) // 5)
    assert (run_chain(model, 500)["beta"] != 0).mean(axis=0).max() < 0.5


@pytest.mark.heavy
@BOTH
def test_inside_pymc(factory):
    model = small_model(factory, "gaps", 6)
    assert assign_step_methods(model)[1] == {GroupGibbs: model.value_vars}
    runs = [
        sz.sample(model, draws=10, tune=0, **QUICK | options)
        for options in ({}, {"cores": 2, "mp_ctx": "spawn"})
    ]
    first, second = (run.posterior["beta"].to_numpy() for run in runs)
    np.testing.assert_array_equal(first, second)
    assert not np.array_equal(first[0], first[1])
    with pytest.raises(ValueError, match="likelihood of several responses"):
        pm.sample(model=pm.do(model, {"pi0": 0.3}), **QUICK)


@pytest.mark.heavy
def test_a_random_effect_beside_several_responses():
    rng, cage = np.random.default_rng(0), np.repeat(np.arange(8), 15)
    X, effect = rng.normal(size=(120, 9)), rng.normal(0, 3, (8, 2))
    y = pd.DataFrame(
        X[:, :3] @ np.ones((3, 2)) + effect[cage] + rng.normal(size=(120, 2)), columns=["a", "b"]
    )
    with pm.Model() as model:
        offset = pm.Normal("cage_effect", 0, 3, shape=(8, 2))[cage]
        SPARSE(X, y, groups=np.arange(9) // 3, offset=offset, k=0.1)
    result = sz.sample(model, draws=150, tune=150, **QUICK | {"chains": 1})
    found = result.posterior["cage_effect"].mean(("chain", "draw")).to_numpy()
    assert np.abs((found - found.mean(axis=0)) - (effect - effect.mean(axis=0))).max() < 4 / np.sqrt(15)
    assert sz.select(result) == [0, 1, 2]
