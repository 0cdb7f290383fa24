"""The default prior keeps one effect whole, leaves room for many, and never switches a graph on."""

import networkx as nx
import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import draw
from shrinkzoo.models.distributions.sparsity import Sparsity

CUT = Sparsity((-3.0, 0.6), (-1.0, 2.0), 0.3, highest=-2.0)


def density(a):
    (mean, sd), (wide_mean, wide_sd) = CUT.usual, CUT.wide
    usual = stats.truncnorm.pdf(a, -np.inf, (CUT.highest - mean) / sd, mean, sd)
    wide = stats.truncnorm.pdf(a, -np.inf, (CUT.highest - wide_mean) / wide_sd, wide_mean, wide_sd)
    return 0.7 * usual + 0.3 * wide


def test_the_densities_and_draws_are_those_of_two_cut_normals():
    with pm.Model():
        a, omega = CUT.add_log_odds("a"), CUT.add_probability("omega")
    at = np.array([-9.0, -3.2, -2.01, -1.9])
    chance = special.expit(at)
    np.testing.assert_allclose(np.exp(CUT.log_density(at)), density(at))
    np.testing.assert_allclose(np.exp(pm.logp(a, at).eval(mode="FAST_COMPILE")), density(at))
    found = np.exp(pm.logp(omega, chance).eval(mode="FAST_COMPILE"))
    np.testing.assert_allclose(found * chance * (1 - chance), density(at))
    grid = np.linspace(-15, -2, 2000)
    below = integrate.cumulative_trapezoid(density(grid), grid, initial=0)
    log_odds, chances = pm.draw([a, omega], 2000, random_seed=0, mode="FAST_COMPILE")
    for draws in log_odds, special.logit(chances):
        assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 1e-3


@pytest.mark.parametrize("size", [0, 1, 5, 30, 90])
def test_the_probability_of_a_pattern(size):
    grid = np.linspace(-30, -2, 200_000)
    exact = special.logsumexp(
        size * grid - 100 * np.logaddexp(0, grid), b=density(grid) * (grid[1] - grid[0])
    )
    assert CUT.log_pattern(size, 100) == pytest.approx(exact, abs=0.05)


def prior_sizes(model, count=400):
    return pm.draw(model["included"], count, random_seed=0, mode="FAST_COMPILE").sum(axis=1)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("given", [{}, {"b": 3.0}, {"expected_size": 10}, {"a": -3.0}])
@pytest.mark.parametrize(
    "graph",
    [nx.path_graph(255), nx.balanced_tree(2, 7), nx.cycle_graph(255), nx.caveman_graph(17, 15)],
    ids=["chain", "tree", "ring", "cliques"],
)
@pytest.mark.filterwarnings("ignore:On this graph b")
def test_neighbours_never_switch_the_graph_on(graph, given):
    sizes = prior_sizes(sz.models.ising_spike_slab(*problem(n=120, p=255), graph=graph, **given))
    assert np.mean(sizes > 255 / 2) < 0.01
    assert sizes.mean() < 255 / 4


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("fit", [sz.fit_map, lambda model: draw(model, 500)], ids=["mode", "posterior"])
@pytest.mark.parametrize("graph", [False, True])
def test_many_effects_do_not_carry_in_a_feature_without_evidence(fit, graph):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(200, 10)), rng.normal(size=200)
    noise -= X @ np.linalg.lstsq(X, noise)[0]
    y = 0.2 * X[:, :8].sum(axis=1) + noise
    options = {"graph": [(j, j + 1) for j in range(7)]} if graph else {}
    model = (sz.models.ising_spike_slab if graph else sz.models.spike_slab)(X, y, **options)
    pip = sz.summary(fit(model))["pip"].to_numpy()
    assert pip[8:].max() < 0.35
    assert pip[:8].mean() > 0.6


def test_b_moves_when_a_is_given_above_where_its_prior_would_stop():
    model = sz.models.ising_spike_slab(*problem(n=20, p=60), graph=sz.graphs.chain(60), a=-1.5)
    assert len(np.unique(draw(model, 100).posterior["b"])) > 50


def test_a_chain_still_allows_long_runs():
    model = sz.models.ising_spike_slab(*problem(n=200, p=1000), graph=sz.graphs.chain(1000), a=-6.5)
    highest = pm.draw(model["b"], 4000, random_seed=0, mode="FAST_COMPILE").max()
    assert 1 / (1 - np.exp(highest - 6.5)) > 5


def tight_block(rng, size, others):
    X = np.repeat(rng.binomial(2, 0.3, (500, 1)), size, axis=1)
    X = np.where(rng.random(X.shape) < 0.002, rng.binomial(2, 0.3, X.shape), X)
    return np.c_[X, rng.binomial(2, 0.3, (500, others))]


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(("size", "others"), [(300, 100), (700, 0), (100, 1950)])
@pytest.mark.parametrize("graph", [False, True])
def test_one_effect_in_a_tight_block_stays_whole(size, others, graph):
    """The set must hold the variant with the probability that the exact posterior of one effect gives it."""
    rng = np.random.default_rng(size)
    X = tight_block(rng, size, others)
    y = 0.7 * X[:, 5] + rng.normal(size=500)
    options = {"graph": sz.graphs.chain(size + others)} if graph else {}
    result = draw((sz.models.ising_spike_slab if graph else sz.models.spike_slab)(X, y, **options), 500)
    assert np.median(result.posterior["model_size"]) <= 2
    exact = special.softmax(-250 * np.log1p(-(np.corrcoef(y, X.T)[0, 1:] ** 2)))
    for sets in sz.credible_sets(result), sz.credible_sets(result, X=X):
        (members,) = sets["features"]
        assert exact[list(members)].sum() > 0.95
        assert max(members) < size


@pytest.mark.heavy
@pytest.mark.parametrize(("n", "p", "size"), [(200, 30, 30), (400, 300, 60)])
def test_many_effects_are_still_found(n, p, size):
    X, y = problem(n=n, p=p, rho=0, effects=np.full(size, 0.5))
    assert set(range(size)) <= set(sz.select(draw(sz.models.spike_slab(X, y))))
