"""Graphs in every form, and the Ising distribution against enumeration."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.models.columns.graph import as_graph
from shrinkzoo.models.numerics import ising, perfect
from shrinkzoo.models.regression.description import describe

NAMES = pd.Index(list("abcde"))
PATH = np.diag([1.0, 1, 0, 0], 1) + np.diag([1.0, 1, 0, 0], -1)


def enumerated(weights, field, b):
    patterns = np.array(list(itertools.product([0, 1], repeat=len(field))))
    return patterns, patterns @ field + b * np.einsum("si,ij,sj->s", patterns, weights, patterns) / 2


@pytest.mark.parametrize(
    "graph",
    [
        [("a", "b"), ("b", "c")],
        [(1, 0), (0, 1), ("c", "b"), ("d", "d")],
        np.array([[0, 1, 1.0], [1, 2, 1.0]]),
        pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]}),
        nx.path_graph("abc"),
        scipy.sparse.csr_matrix(PATH + np.eye(5)),
        scipy.sparse.triu(scipy.sparse.coo_array(PATH.astype(bool))),
        PATH,
        sz.graphs.chain(NAMES, [1, 1, 1, 2, None]),
        sz.graphs.from_groups({"u": ["a", "b"], "v": [1, 2], "w": ["b", "a"], "x": ["e"]}, NAMES),
    ],
)
def test_every_form_of_graph_reads_alike(graph):
    np.testing.assert_array_equal(as_graph(graph, NAMES).toarray(), PATH)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([("a", "z")], "names 'z'"),
        ([(0, 5)], "names 5"),
        ([(0, 1, 1.0), (1, 0, 2.0)], "'a', 'b' two weights"),
        ([(0, 1, np.nan)], "missing or infinite"),
        ([(0, 1, "strong")], "not a number"),
        ([0, 1], "two features"),
        (None, "edge list"),
        (scipy.sparse.eye(4), "there are 5 features"),
    ],
)
def test_bad_graphs(graph, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_graph(graph, NAMES)


def test_the_graph_of_correlations():
    X = problem(n=30, p=600, rho=0.3)[0] * np.resize([1, -1], 600)
    found = as_graph(sz.graphs.from_correlation(X, 0.6), pd.RangeIndex(600)).toarray()
    np.testing.assert_array_equal(found, (np.abs(np.corrcoef(X.T)) > 0.6) - np.eye(600))


@given(st.integers(0, 10**6), st.integers(1, 9), st.floats(0, 1), st.floats(-30, 30))
def test_the_normaliser_on_any_small_graph(seed, p, density, b):
    rng = np.random.default_rng(seed)
    weights = np.triu((rng.random((p, p)) < density) * rng.normal(size=(p, p)), 1)
    weights, field = weights + weights.T, rng.normal(0, 3, p)
    lattice = ising.lattice(scipy.sparse.csr_array(weights))
    assert lattice.exact
    assert ising.log_normaliser(lattice, field, b) == pytest.approx(
        special.logsumexp(enumerated(weights, field, b)[1])
    )


def test_density_and_draws():
    graph, log_odds = nx.wheel_graph(5), np.linspace(-1, 1, 5)
    distribution = sz.Ising.dist(graph, -1.0, 0.6, log_odds=log_odds)
    patterns, energy = enumerated(nx.to_numpy_array(graph), log_odds - 1, 0.6)
    np.testing.assert_allclose(
        pm.logp(distribution, patterns).eval(mode="FAST_COMPILE"), special.log_softmax(energy)
    )
    assert pm.logp(distribution, [0, 2, 0, 0, 0]).eval(mode="FAST_COMPILE") == -np.inf
    draws = pm.draw(
        sz.Ising.dist(graph, -1.0, 0.6, log_odds=log_odds, shape=(8000, 5)),
        random_seed=0,
        mode="FAST_COMPILE",
    )
    counts = np.bincount(draws @ 2 ** np.arange(5)[::-1], minlength=32)
    assert stats.chisquare(counts, 8000 * special.softmax(energy)).pvalue > 1e-4


def test_a_graph_with_many_cycles_is_simulated_and_its_parameters_must_be_known():
    clique, size = nx.complete_graph(30), np.arange(31)
    exact = special.softmax(np.log(special.comb(30, size)) - 2 * size + 0.08 * size * (size - 1) / 2) @ size
    draws = pm.draw(sz.Ising.dist(clique, -2.0, 0.08, shape=(400, 30)), random_seed=0, mode="FAST_COMPILE")
    assert stats.ttest_1samp(draws.sum(axis=1), exact).pvalue > 1e-4
    with pytest.raises(ValueError, match="too many cycles"):
        sz.Ising.dist(clique, pm.Normal.dist(), 0.1)


CLIQUES = sz.graphs.from_groups(np.arange(60) // 6, 60)


@pytest.mark.heavy
@pytest.mark.parametrize("given", [{}, {"a": -3}, {"b": 0.5}, {"b": -0.5}, {"b": 0}, {"expected_size": 5}])
def test_there_the_factory_learns_them(given):
    model = sz.models.ising_spike_slab(*problem(n=80, p=60, effects=np.ones(6)), graph=CLIQUES, **given)
    learned = {"a", "b"} - set(given)
    assert {rv.name for rv in model.free_RVs} == {"beta", "included", "intercept", "sigma", "alpha", *learned}
    assert sz.select(sz.fit_map(model)) == list(range(6))
    result = sz.sample(model, 100, tune=20, chains=1, random_seed=0, compute_convergence_checks=False)
    assert sz.select(result) == list(range(6))
    assert all(result.posterior[name].std() > 0.05 for name in learned)


def test_too_strong_a_given_b_is_warned_of():
    with pytest.warns(UserWarning, match="expects 60 of 60"):
        sz.models.ising_spike_slab(*problem(p=60), graph=CLIQUES, a=-3, b=3)
    with pytest.warns(UserWarning, match="can learn a only below"):
        sz.models.ising_spike_slab(*problem(p=60), graph=CLIQUES, b=3)


@pytest.mark.parametrize("step", [pm.Metropolis, pm.Slice, pm.NUTS])
@pytest.mark.parametrize("name", ["a", "b"])
def test_pymcs_steps_may_not_move_them_without_the_normaliser(step, name):
    with sz.models.ising_spike_slab(*problem(p=60), graph=CLIQUES) as model:
        point = model.initial_point()
        assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(point))
        with pytest.raises(ValueError, match=r"default steps"):
            step([model[name]], compile_kwargs={"mode": "FAST_COMPILE"}).step(point)


@pytest.mark.parametrize(("signs", "b"), [([1], 0.9), ([1], -1.5), ([1, -1], 1.5)])
def test_perfect_draws_against_enumeration(signs, b):
    rng = np.random.default_rng(0)
    weights = np.triu(rng.uniform(0.5, 1.5, (5, 5)) * rng.choice(signs, (5, 5)), 1)
    weights += weights.T
    field = np.linspace(-1, 1, 5) - b * weights.sum(axis=1) / 3
    lattice = ising.lattice(scipy.sparse.csr_array(weights))
    draws = np.array([perfect.perfect_draw(rng, lattice, field, b, 1) for _ in range(100_000)], dtype=int)
    counts = np.bincount(draws @ 2 ** np.arange(5)[::-1], minlength=32)
    expected = len(draws) * special.softmax(enumerated(weights, field, b)[1])
    assert stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.heavy
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "graph",
    [nx.complete_graph(150), nx.wheel_graph(300), nx.grid_2d_graph(15, 15), nx.windmill_graph(20, 8)],
)
def test_draws_are_quick_throughout_the_region(graph, sign):
    rng = np.random.default_rng(1)
    lattice = ising.lattice(sign * nx.to_scipy_sparse_array(graph))
    log_odds = rng.normal(0, 0.5, len(graph))
    region = perfect.region_for_b(lattice, log_odds, 10.0, len(graph))
    points = [(a, perfect.b_limit(region, a) * min(rng.uniform(0.5, 1.5), 1)) for a in rng.normal(-3, 5, 400)]
    highest = perfect.region_for_a(lattice, log_odds, 1.0, len(graph)).highest_a
    points += [(highest - gap, 1.0) for gap in rng.exponential(0.3, 50)]
    for key, (a, b) in enumerate(points):
        assert perfect._bounds(lattice, a + log_odds, b, key, 16 * perfect.QUICK)[1]


def test_the_region_reaches_to_where_a_clique_can_hold_itself_on():
    """A large clique's share x solves x = expit(a + pull x), which has a dense root above some pull."""
    share = np.linspace(0.5, 0.999, 500)
    region = perfect.region_for_b(
        ising.lattice(nx.to_scipy_sparse_array(nx.complete_graph(201))), np.zeros(201), 1, 201
    )
    for a in -8.0, -5.0, -3.0:
        pull = np.min((special.logit(share) - a) / share)
        assert 0.85 * pull < 200 * perfect.b_limit(region, a) < 1.05 * pull


def test_a_draw_that_would_take_for_ever_fails():
    lattice = ising.lattice(nx.to_scipy_sparse_array(nx.complete_graph(30)))
    with pytest.raises(RuntimeError, match="cannot be drawn exactly"):
        perfect.perfect_draw(np.random.default_rng(0), lattice, np.full(30, -29.0), 2.0, 1)


def test_expected_size():
    X, y = problem(p=100)
    assert describe(sz.models.spike_slab(X, y, expected_size=4)).prior.a == pytest.approx(special.logit(0.04))
    model = sz.models.ising_spike_slab(X, y, graph=sz.graphs.chain(100), expected_size=4, b=3)
    sizes = pm.draw(model["included"], 2000, random_seed=0, mode="FAST_COMPILE").sum(axis=1)
    assert stats.ttest_1samp(sizes, 4).pvalue > 1e-4
    with pytest.raises(ValueError, match="below the number of features"):
        sz.models.spike_slab(X, y, expected_size=100)


def test_the_models_density_is_the_papers():
    X, y = problem(n=10, p=3)
    model, beta = sz.models.spike_slab(3 * X, y, omega=0.2, alpha=0.5, sigma=2.0), np.array([0.4, 0, -1])
    point = {"beta": beta, "included": np.array([1, 0, 1], dtype="int8"), "intercept": 0.0}
    rate = 0.5 * 3 / 2.0 * (3 * X).std(axis=0, ddof=1)
    expected = np.log(0.2 * 0.8 * 0.2) + stats.laplace(0, 1 / rate).logpdf(beta)[[0, 2]].sum()
    assert model.compile_logp([model["beta"], model["included"]], mode="FAST_COMPILE")(
        point
    ) == pytest.approx(expected)
