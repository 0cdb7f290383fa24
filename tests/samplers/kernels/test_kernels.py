"""The compiled building blocks, each against an independent implementation."""

from functools import cache

import numba
import numpy as np
import pytest
from polyagamma import polyagamma_cdf
from scipy import integrate, special, stats

from helpers.data import FAMILIES, SPREAD_NAMES, problem
from shrinkzoo.models.families import as_family
from shrinkzoo.models.families.derivatives import in_eta
from shrinkzoo.models.numerics.special import laplace_evidence
from shrinkzoo.models.regression.preparation import prepare
from shrinkzoo.samplers.forms import CODES
from shrinkzoo.samplers.kernels import likelihood, random
from shrinkzoo.samplers.mixture import sites
from shrinkzoo.samplers.neighbours import correlated_neighbours

RARE = 1e-4


@cache
def repeating(draw):
    @numba.njit
    def repeat(rng, size, *arguments):
        values = np.empty(size)
        for i in range(size):
            values[i] = draw(rng, *arguments)
        return values

    return repeat


def draws(kernel, *arguments, size=20_000):
    return repeating(kernel)(np.random.default_rng(0), size, *map(float, arguments))


@pytest.mark.parametrize("tilt", [0, 0.7, -3, 12])
@pytest.mark.parametrize("shape", [0.05, 0.6, 1, 2.3, 7])
def test_polya_gamma(shape, tilt):
    values = draws(random.polya_gamma, shape, tilt, size=100_000)
    for t in np.array([0.3, 1, 4]) / values.mean():
        exact = (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + t / 2))) ** shape
        assert stats.ttest_1samp(np.exp(-t * values), exact).pvalue > RARE
    if shape >= 0.5:
        assert stats.kstest(values[:3000], lambda x: polyagamma_cdf(x, shape, abs(tilt))).pvalue > RARE


@pytest.mark.parametrize("mean", [-40, -2, 0, 0.5, 6])
def test_positive_normal(mean):
    assert (
        stats.kstest(draws(random.positive_normal, mean), stats.truncnorm(-mean, np.inf, mean).cdf).pvalue
        > RARE
    )


@pytest.mark.parametrize("shape", [0.005, 0.5, 1, 3.5])
def test_log_gamma(shape):
    assert stats.kstest(draws(random.log_gamma, shape), stats.loggamma(shape).cdf).pvalue > RARE


@pytest.mark.parametrize("log_x", [-80, -3, 0, 9])
@pytest.mark.parametrize(("peak", "tail"), [(0.5, 0.5), (1, 0.1), (4, 30), (0.1, np.inf), (1, np.inf)])
def test_variance_given_coefficient(peak, tail, log_x):
    t = np.linspace(-130, 8, 400_001)
    given = stats.norm if np.isinf(tail) else stats.t(2 * tail, scale=1 / np.sqrt(tail))
    with np.errstate(over="ignore"):
        log_density = stats.loggamma(peak).logpdf(t) + given.logpdf(np.sqrt(2 * np.exp(log_x - t))) - t / 2
    cdf = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    values = draws(random.log_peak_factor, peak, tail, log_x)
    assert stats.kstest(values, lambda x: np.interp(x, t, cdf / cdf[-1])).pvalue > RARE


def test_log_ndtr():
    x = np.r_[-1e4, np.linspace(-60, 12, 200)]
    np.testing.assert_allclose(
        [likelihood.log_ndtr(v) for v in x], special.log_ndtr(x), rtol=1e-11, atol=1e-15
    )


def test_decay():
    x = np.r_[0, np.geomspace(1e-12, 700, 500)]
    np.testing.assert_allclose([likelihood.decay(v) for v in x], np.exp(-x), rtol=1e-12)
    assert 0 <= likelihood.decay(np.inf) < 1e-300


@pytest.mark.parametrize("rate", [1e-3, 0.7, 40.0])
@pytest.mark.parametrize("z", [-1000.0, -6.0, -0.3, 0.0, 0.7, 39.0])
def test_the_laplace_slabs_evidence(z, rate):
    above, below = (special.log_ndtr(x) + x * x / 2 for x in (z - rate, -z - rate))
    expected = np.log(rate * np.sqrt(np.pi / 2)) + np.logaddexp(above, below), special.expit(above - below)
    np.testing.assert_allclose(laplace_evidence(z, rate), expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("family", "most_trials"), [*((each, 1) for each in FAMILIES), ("binomial", 4), ("probit", 4)]
)
def test_the_compiled_likelihood_is_the_models(family, most_trials):
    rng, n = np.random.default_rng(0), 2500  # More rows than a product of their likelihoods could hold.
    trials = rng.choice([1.0, 1.0, 1.0, most_trials], n)
    _, y = problem(family, n, trials=trials.astype(int))
    data, gaps = (
        likelihood.Response(CODES[family], y, trials, np.zeros(n), 0, most_trials == 1),
        [],
    )
    for size, spread in (0.01, 0.4), (1.0, 1.3), (3.0, 2.0):
        eta, spread = rng.normal(0, size, n), spread if family in SPREAD_NAMES else 1.0
        total, score, weight = in_eta(as_family(family))(y, eta, np.asarray(spread), trials)
        ours = likelihood.log_likelihood(data, eta, spread)
        assert likelihood.log_likelihood_above(data, eta, spread, ours - 1e-6) == ours
        assert likelihood.log_likelihood_above(data, eta, spread, ours + 5) in (ours, -np.inf)
        gaps.append(total - ours - (likelihood.log_normaliser(data, spread) if family in SPREAD_NAMES else 0))
        our_score, our_weight = np.empty(n), np.empty(n)
        likelihood.derivatives(data, eta, spread, our_score, our_weight)
        np.testing.assert_allclose([our_score, our_weight], [score, weight], rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)


def test_the_neighbour_graph_is_symmetric_and_finds_copies():
    columns = np.random.default_rng(0).normal(size=(300, 40))
    columns[290] = -columns[3]
    graph, dense = correlated_neighbours(prepare(columns.T, columns[0])), np.zeros((300, 300))
    for j, (start, stop) in enumerate(zip(graph.start[:-1], graph.start[1:], strict=True)):
        dense[j, graph.column[start:stop]] = graph.sign[start:stop] * np.diff(
            graph.cumulative[start:stop], prepend=0
        )
    np.testing.assert_allclose(dense, dense.T, atol=1e-10)
    assert not dense.diagonal().any()
    assert dense[3, 290] == pytest.approx(-1, abs=1e-5)


@numba.njit
def importance_weight(rng, peak, tail, power, information, pull):
    law = (peak, tail, power, np.inf)
    log_variance, log_free = sites.propose_variance(rng, law, -6.0, information, pull)
    return np.exp(sites.log_importance(law, log_variance, log_free, information, pull))


@pytest.mark.parametrize("pull", [5, 25])
@pytest.mark.parametrize("law", [(0.5, 0.5, 1), (1, 0.5, 2), (np.inf, 1.5, 1), (0.2, np.inf, 1)])
def test_guided_proposals_integrate_to_the_marginal_likelihood(law, pull):
    """The other moves hide an error here from the joint-distribution test."""
    rng, size = np.random.default_rng(1), 2_000_000
    a, b = (1.0 if np.isinf(shape) else rng.gamma(shape, size=size) for shape in law[:2])
    beta = rng.normal(0, np.sqrt(np.exp(-6) * a / b ** law[2]))
    likelihoods = np.exp(pull * beta - 50 * beta**2 / 2)
    assert (
        stats.ttest_ind(draws(importance_weight, *law, 50, pull), likelihoods, equal_var=False).pvalue > RARE
    )
