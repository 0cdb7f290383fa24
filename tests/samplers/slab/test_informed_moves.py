"""The moves that tuning guides, and the paths in them that only larger problems take."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import shrinkzoo as sz
from helpers.data import problem
from helpers.proofs import Z_LIMIT, joint_z_scores, mean_and_error, run_chain, transition_of
from shrinkzoo.models.numerics import ising
from shrinkzoo.samplers.kernels.graphs import Sparse
from shrinkzoo.samplers.kernels.tally import LOCUS
from shrinkzoo.samplers.slab.couplings import UNEXPANDED, A, B, pattern_statistics, update_couplings
from shrinkzoo.samplers.slab.loci import MOST_CANDIDATES, Loci


def with_one_locus(transition, chance):
    """Every feature is in it. A sweep makes no other optional move."""
    p, plan = transition.design.p, transition.plan
    loci = Loci(Sparse(np.array([0, p]), np.arange(p)), np.linspace(0.5, 1, p) * chance, np.full(p, 0.95))
    rates = 3.0 * (np.arange(len(plan.rates)) == LOCUS)
    transition.plan = plan._replace(
        rates=rates, guide=plan.guide._replace(own=plan.guide.own._replace(loci=loci))
    )


@pytest.mark.heavy
def test_a_locus_with_too_many_candidates_or_members_keeps_the_joint_distribution():
    p = MOST_CANDIDATES + 8
    model = sz.models.spike_slab(*problem(n=8, p=p, rho=0.8), expected_size=3.5, alpha=0.7, unshrunk_sd=0.8)
    z = joint_z_scores(model, 4_000, sabotage=lambda each: with_one_locus(each, 0.95), one_move=True)
    assert np.abs(z).max() < Z_LIMIT


def rival_explanations(second):
    """Features 0 and 1 add up to nearly what some others do, and no smaller set comes near it."""
    rng, n = np.random.default_rng(0), 200
    signal, parts = rng.normal(size=n), rng.normal(size=(second + 1, n))
    others = parts[1:] - parts[1:].mean(axis=0)
    X = np.column_stack([signal + parts[0], signal - parts[0], *(signal + others + 0.002 * parts[:second])])
    return X, 2 * signal + rng.normal(size=n)


@pytest.mark.parametrize("second", [2, 3])
def test_chains_pass_between_explanations_in_their_true_proportions(second):
    X, y = rival_explanations(second)
    omega, rate, p = 0.5, 0.1 * np.sqrt(199), 2 + second
    model = sz.models.spike_slab(X, y, omega=omega, alpha=0.1, sigma=1.0, standardize=False, intercept=False)
    # Each explanation's evidence, by importance sampling from its likelihood.
    rng, evidence = np.random.default_rng(1), []
    for part in X[:, :2], X[:, 2:]:
        covariance = np.linalg.inv(part.T @ part)
        mean = covariance @ part.T @ y
        prior = stats.laplace.logpdf(rng.multivariate_normal(mean, covariance, 10**5), scale=1 / rate).sum(
            axis=1
        )
        volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
        evidence.append(special.logsumexp(prior) + volume + mean @ part.T @ y / 2)

    transition = transition_of(model, 1)
    with_one_locus(transition, 1.0)
    chain = transition.chain(rng, {"beta": np.r_[1.0, 1.0, np.zeros(second)]})
    included = transition.run(chain, transition.plan, 20_000).coef != 0
    first, other = ((included == (np.arange(p) < 2) ^ flip).all(axis=1) for flip in (False, True))
    mean, error = mean_and_error(first[first | other])
    assert error < 0.02
    assert abs(mean - special.expit(evidence[0] - evidence[1])) < Z_LIMIT * error


@pytest.mark.heavy
def test_leaps_keep_the_conditional_of_the_couplings_given_many_runs():
    p, rng = 300, np.random.default_rng(0)
    edges = [(j, j + 1, weight) for j, weight in enumerate(rng.uniform(0.5, 1.5, p - 1))]
    model = sz.models.ising_spike_slab(*problem(n=p, p=p), graph=edges, log_odds=rng.normal(0, 0.3, p))
    transition = transition_of(model, 1)
    prior = transition.prior
    pattern = ising.draw(rng, prior.graph, prior.log_odds - 2.5, 2.0)
    size, pairs, runs = pattern_statistics(prior.graph, pattern)
    assert runs > 12
    grid = np.array(list(itertools.product(np.arange(-5, 0, 0.03), np.arange(0.015, 5, 0.03))))
    log_density = grid @ [size, pairs] + transition.model.sparsity.log_density(grid[:, 0])
    limits = prior.region.highest_b[np.searchsorted(prior.region.knots, grid[:, 0])]
    log_density += stats.truncnorm.logpdf(grid[:, 1], 0, limits / prior.b_scale, scale=prior.b_scale)
    log_density -= [ising.log_normaliser(prior.graph, a + prior.log_odds, b) for a, b in grid]

    hyper, last, draws = np.array([1.0, 1.0, -2.5, 2.0]), UNEXPANDED, []
    for _ in range(20_000):
        last = update_couplings(rng, prior, pattern, hyper, transition.learn, last, np.zeros(3))
        draws.append(hyper[[A, B]])
    centre = special.softmax(log_density) @ grid
    exact = special.softmax(log_density) @ np.c_[grid, (grid - centre) ** 2]
    mean, error = mean_and_error(np.c_[draws, (draws - centre) ** 2])
    assert np.abs((mean - exact) / error).max() < Z_LIMIT


@pytest.mark.parametrize(("a", "b"), [(-2.0, 1.5), (3.0, -1.0), (-800.0, 900.0), (5.0, 300.0), (750.0, 0.1)])
def test_the_normaliser_of_a_forest_holds_where_odds_overflow(a, b):
    edges = [(0, 1, 1.0), (0, 2, 1.0), (0, 3, 0.5), (3, 4, 2.0)]
    graph = transition_of(sz.models.ising_spike_slab(*problem(p=6), graph=edges), 1).prior.graph
    patterns = np.array(list(itertools.product([0, 1], repeat=6)))
    energy = a * patterns.sum(axis=1) + b * sum(w * patterns[:, i] * patterns[:, j] for i, j, w in edges)
    assert ising.log_normaliser(graph, np.full(6, a), b) == pytest.approx(
        special.logsumexp(energy), rel=1e-12
    )


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_units_of_the_response_change_nothing(unit):
    X, y = problem(n=30, p=6, rho=0.8)
    models = (sz.models.spike_slab(X, each, standardize=False, omega=0.4) for each in (y, unit * y))
    plain, scaled = (run_chain(model, 20, burn=0, informed=True)["beta"] for model in models)
    np.testing.assert_allclose(scaled / unit, plain, rtol=1e-6)
