"""The spike-and-slab step: the joint distribution, exact answers, and mixing."""

import itertools

import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import special, stats

import shrinkzoo as sz
from helpers.data import correlated, log_likelihood, problem
from helpers.proofs import (
    Z_LIMIT,
    importance_mean_and_error,
    joint_z_scores,
    mean_and_error,
    run_chain,
    tallied_chances,
    warmed_up,
)
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers import SpikeSlabGibbs
from shrinkzoo.samplers.kernels.exchange import LARGEST_BLOCK, Form, redraw_active
from shrinkzoo.samplers.slab.transition import SpikeSlabTransition

PLAIN, ISING = sz.models.spike_slab, sz.models.ising_spike_slab
LOOPY = [(0, 1, 1.0), (1, 2, 0.5), (0, 2, 1.0), (2, 3, 1.5), (3, 4, 1.0), (2, 4, 1.0)]
QUICK = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}


def small_model(family, n, graph):
    rng = np.random.default_rng(0)
    X, y = (
        2 * correlated(rng, n, 6, 0.7) + 1,
        rng.normal(size=n) if family == "gaussian" else np.arange(n) % 2,
    )
    options = {
        "family": family,
        "covariates": rng.normal(size=n),
        "offset": rng.normal(0, 0.2, n),
        "unshrunk_sd": 0.8,
    }
    if graph is None:
        return PLAIN(X, y, **options)
    if n < 5:  # By default so few rows would expect too few effects for any to be seen to move.
        options["expected_size"] = 1.5
    return ISING(X, y, graph=graph, log_odds=np.linspace(0.5, -0.5, 6), **options)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("replicates", [5_000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("family", "n", "graph"),
    [
        ("gaussian", 10, None),
        ("gaussian", 4, LOOPY),
        ("binomial", 9, sz.graphs.chain(6)),
        ("probit", 5, LOOPY),
        ("probit", 9, None),
    ],
)
def test_the_step_keeps_the_joint_distribution(family, n, graph, replicates):
    assert np.abs(joint_z_scores(small_model(family, n, graph), replicates, sweeps=9)).max() < Z_LIMIT


def test_many_included_effects_are_redrawn_in_blocks_that_keep_the_joint_distribution():
    rng, n, p = np.random.default_rng(0), 30, 5 * LARGEST_BLOCK // 2
    columns, changes = problem(n=n, p=p, rho=0.7)[0].T.copy(), []
    for _ in range(3000):
        variance = rng.exponential(2 / 9, p)
        coef = rng.normal(0, np.sqrt(variance))
        y = coef @ columns + rng.normal(size=n)
        residual, before = y - coef @ columns, coef.copy()
        form = Form(
            coef[:, None],
            residual[None],
            variance,
            np.zeros(p),
            np.ones(n),
            np.ones(1),
            p,
            -np.ones(1),
            np.zeros(3),
        )
        redraw_active(rng, columns, form, None, np.arange(p))
        np.testing.assert_allclose(residual, y - coef @ columns, atol=1e-8)
        assert (coef != before).all()
        old, new = ([np.sum((y - b @ columns) ** 2), np.abs(b).sum(), b @ b] for b in (before, coef))
        changes.append(np.subtract(new, old))
    assert np.abs(np.mean(changes, axis=0) / stats.sem(changes, axis=0)).max() < Z_LIMIT


def forgotten_cycles(transition):
    lattice = transition.prior.graph
    transition.prior = transition.prior._replace(graph=lattice._replace(cut=lattice.cut[:0]))


def wrong_slab_prior(transition):
    transition.prior = transition.prior._replace(alpha_rate=7.0)


@pytest.mark.parametrize("sabotage", [forgotten_cycles, wrong_slab_prior])
def test_a_wrong_conditional_is_caught(sabotage):
    z = joint_z_scores(small_model("gaussian", 4, LOOPY), 5_000, sweeps=9, sabotage=sabotage)
    assert np.abs(z).max() > Z_LIMIT


@pytest.mark.heavy
@pytest.mark.parametrize("family", ["gaussian", "binomial", "probit"])
def test_learned_couplings_against_importance_sampling(family):
    """The Ising prior is drawn here by listing all 32 patterns."""
    X, y = problem(family, n=8, p=5, effects=(0.3, 0.3), rho=0.5, intercept=0)
    model = ISING(X, y, graph=LOOPY, family=family, standardize=False, intercept=False)
    rng, size = np.random.default_rng(0), 400_000
    prior = describe(model).prior
    grid = np.arange(-12, 8, 0.001)
    a = rng.choice(grid, (size, 1), p=special.softmax(prior.sparsity.log_density(grid)))
    region = prior.couplings.region
    limit = region.highest_b[np.searchsorted(region.knots, a)]
    b = stats.truncnorm.rvs(0, limit / prior.b_scale, scale=prior.b_scale, random_state=rng)
    patterns = np.array(list(itertools.product([0, 1], repeat=5)))
    pairs = sum(w * patterns[:, i] * patterns[:, j] for i, j, w in LOOPY)
    z = patterns[np.argmax(a * patterns.sum(axis=1) + b * pairs + rng.gumbel(size=(size, 32)), axis=1)]
    sigma = rng.lognormal(np.log(np.sqrt(np.mean(y**2))), 1.5, (size, 1)) if family == "gaussian" else 1.0
    alpha = rng.exponential(1 / 5, (size, 1))
    beta = z * rng.laplace(0, sigma / (alpha * np.sqrt(7)), (size, 5))
    with np.errstate(divide="ignore"):
        log_weight = log_likelihood(family, y, beta @ X.T, sigma).sum(axis=1)
    exact, exact_error = importance_mean_and_error(np.hstack([z, np.tanh(beta), a, b, alpha]), log_weight)

    draws = run_chain(model, 8_000, informed=True)
    found = np.column_stack(
        [draws["included"], np.tanh(draws["beta"]), draws["a"], draws["b"], draws["alpha"]]
    )
    mean, error = mean_and_error(found)
    assert np.abs((mean - exact) / np.hypot(error, exact_error)).max() < Z_LIMIT
    mean, error = mean_and_error(tallied_chances(model, 80, 100))
    assert np.abs((mean - exact[:5]) / np.hypot(error, exact_error[:5])).max() < Z_LIMIT


def test_identical_causal_columns_share_their_inclusion():
    X, y = problem(n=200, p=40, effects=(3.0,))
    X[:, 31] = X[:, 0]
    pip = sz.summary(sz.sample(PLAIN(X, y), 20_000, **QUICK))["pip"]
    assert abs(pip[0] - pip[31]) < 0.05
    assert pip[0] + pip[31] >= 0.98


def test_a_z_score_of_1000_overflows_nothing():
    X, y = problem(n=100, p=20, effects=(50.0,), rho=0)
    for model in PLAIN(X, y), ISING(X, y, graph=sz.graphs.chain(20), alpha=0.5, sigma=0.5):
        fit, beta = sz.fit_map(model), run_chain(model, 200)["beta"]
        assert fit.pip[0] == 1
        np.testing.assert_allclose([fit.beta[0], beta[:, 0].mean()], 50, rtol=0.02)
        assert np.isfinite(beta).all()


@pytest.mark.heavy
@pytest.mark.parametrize("p", [5, 1000])
def test_pure_noise_selects_nothing(p):
    empty = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(500, p)), rng.normal(size=500)
        for model in PLAIN(X, y), ISING(X, y, graph=sz.graphs.chain(p)):
            empty.append(
                [
                    not sz.fit_map(model).selected.any(),
                    run_chain(model, 300, burn=50)["included"].mean(axis=0).max() < 0.5,
                ]
            )
    assert (np.reshape(empty, (10, 4)).sum(axis=0) >= 9).all()


@pytest.mark.heavy
def test_the_warm_up_gathers_effects_that_no_one_step_would_find():
    found = []
    for seed in range(7):
        data, rng = sz.datasets.simulate_runs(0.0, random_seed=seed), np.random.default_rng(seed)
        description = describe(PLAIN(data.X, data.y))
        transition = SpikeSlabTransition(description, None)
        found.append(warmed_up(transition, rng)["included"][data.beta != 0].all())
    assert sum(found) >= 4


@pytest.mark.heavy
def test_inside_pymc():
    model = small_model("gaussian", 10, LOOPY)
    assert assign_step_methods(model)[1] == {SpikeSlabGibbs: model.value_vars}
    ways = [{}, {"cores": 2, "mp_ctx": "fork"}, {"cores": 2, "mp_ctx": "spawn"}]
    runs = [sz.sample(model, draws=30, tune=2, **QUICK | options) for options in ways]
    for run in runs[1:]:
        np.testing.assert_array_equal(run.posterior["beta"], runs[0].posterior["beta"])
    draws = runs[0].posterior
    assert not np.array_equal(draws["sigma"][0], draws["sigma"][1])
    np.testing.assert_array_equal(draws["included"], draws["beta"] != 0)
    assert pm.sample_posterior_predictive(runs[0], model, progressbar=False).posterior_predictive[
        "y"
    ].shape == (2, 30, 10)
    assert pm.sample_prior_predictive(5, model).prior["included"].shape == (1, 5, 6)


@pytest.mark.heavy
def test_a_random_effect_in_the_offset():
    rng, cage = np.random.default_rng(0), np.repeat(np.arange(8), 15)
    X, effect = rng.normal(size=(120, 12)), rng.normal(0, 3, 8)
    y = X[:, 3] + X[:, 4] + effect[cage] + rng.normal(size=120)
    with pm.Model() as model:
        ISING(X, y, graph=sz.graphs.chain(12), offset=pm.Normal("cage_effect", 0, 3, shape=8)[cage])
    result = sz.sample(model, draws=150, tune=150, **QUICK | {"chains": 1})
    found = result.posterior["cage_effect"].mean(("chain", "draw")).to_numpy()
    assert np.abs((found - found.mean()) - (effect - effect.mean())).max() < 4 / np.sqrt(15)
    table = sz.summary(result)
    assert (table.pip[[3, 4]] > 0.99).all()
    assert np.abs(table.estimate - np.isin(range(12), [3, 4])).max() < 4 / np.sqrt(120)


@pytest.mark.heavy
def test_an_ising_variable_in_a_users_own_model():
    signal = np.array([2.0, 0.5, -0.5, 0.4, 1.0])
    with pm.Model():
        z = sz.Ising("z", LOOPY, a=-1.0, b=0.8, shape=5)
        pm.Normal("signal", z, 1, observed=signal)
        draws = pm.sample(2000, tune=10, **QUICK | {"chains": 1}).posterior["z"].to_numpy()[0]
    patterns = np.array(list(itertools.product([0, 1], repeat=5)))
    log_weight = 0.8 * sum(w * patterns[:, i] * patterns[:, j] for i, j, w in LOOPY) - patterns.sum(axis=1)
    exact = special.softmax(log_weight + stats.norm.logpdf(signal, patterns).sum(axis=1)) @ patterns
    mean, error = mean_and_error(draws)
    assert np.abs((mean - exact) / error).max() < Z_LIMIT
