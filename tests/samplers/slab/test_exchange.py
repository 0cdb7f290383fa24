"""The exchange move on a and b, forced on a graph small enough to enumerate."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import shrinkzoo as sz
from helpers.data import problem
from helpers.proofs import Z_LIMIT, joint_z_scores, mean_and_error
from shrinkzoo.models.numerics import ising
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers.slab.couplings import UNEXPANDED, A, B, update_couplings
from shrinkzoo.samplers.slab.transition import SpikeSlabTransition

LOG_ODDS = np.linspace(-0.5, 0.5, 6)
PATTERNS = np.array(list(itertools.product([0.0, 1.0], repeat=6)))
DENSE = 1 - np.eye(6)
SIGNED = DENSE * np.where(np.add.outer(range(6), range(6)) % 4 == 1, -1.0, 1.5)
CASES = [(DENSE, {}), (SIGNED, {}), (DENSE, {"a": -2.0}), (DENSE, {"b": 1.0}), (DENSE, {"b": -2.0})]


@pytest.fixture(autouse=True)
def no_normaliser(monkeypatch):
    monkeypatch.setattr(ising, "MOST_WORK", 0)


def small_model(graph, given):
    return sz.models.ising_spike_slab(
        *problem(n=6, p=6), graph=graph, log_odds=LOG_ODDS, unshrunk_sd=0.8, **given
    )


def on_a_grid(prior, graph):
    """Points (a, b), and the joint prior probability of each with each pattern."""
    region = prior.couplings.region
    a = np.arange(-14, 8, 0.005) if prior.a is None else np.array([prior.a])
    a = a[a <= prior.sparsity.highest, None]
    limit = region.highest_b[np.searchsorted(region.knots, a)]
    b = limit * np.arange(0.01, 1, 0.02) if prior.b is None else np.full_like(a, prior.b)
    mass = np.exp(prior.sparsity.log_density(a)) * special.softmax(-0.5 * (b / prior.b_scale) ** 2, axis=1)
    points = np.column_stack([np.broadcast_to(a, b.shape).ravel(), b.ravel()])
    statistics = [PATTERNS.sum(axis=1), np.sum(PATTERNS @ graph * PATTERNS, axis=1) / 2]
    joint = mass.reshape(-1, 1) * special.softmax(points @ statistics + PATTERNS @ LOG_ODDS, axis=1)
    return points, joint / joint.sum()


@pytest.mark.parametrize(("graph", "given"), CASES)
@pytest.mark.heavy
def test_a_and_b_given_the_indicators(graph, given):
    description = describe(small_model(graph, given))
    transition = SpikeSlabTransition(description, 1)
    points, joint = on_a_grid(description.prior, graph)
    rng = np.random.default_rng(0)
    learned = transition.learn[[A, B]]
    for pattern in 0b000000, 0b011011:
        hyper = np.r_[1.0, 1.0, points[joint[:, pattern].argmax()]]
        draws = []
        for _ in range(30_000 if given else 200_000):  # A lost Jacobian shows faintly.
            update_couplings(
                rng, transition.prior, PATTERNS[pattern], hyper, transition.learn, UNEXPANDED, np.zeros(3)
            )
            draws.append(hyper[[A, B]][learned])
        mean, error = mean_and_error(np.hstack([draws, np.square(draws)]))
        exact = np.average(np.c_[points[:, learned], points[:, learned] ** 2], 0, joint[:, pattern])
        assert np.abs((mean - exact) / error).max() < Z_LIMIT


@pytest.mark.parametrize(("graph", "given"), [CASES[1], CASES[3]])
def test_prior_draws(graph, given):
    model = small_model(graph, given)
    points, joint = on_a_grid(describe(model).prior, graph)
    a, z = pm.draw([model["a"], model["included"]], 3000, random_seed=0, mode="FAST_COMPILE")
    found = np.c_[a, z, z.sum(axis=1) ** 2]
    exact = np.r_[
        joint.sum(axis=1) @ points[:, 0], joint.sum(axis=0) @ np.c_[PATTERNS, PATTERNS.sum(axis=1) ** 2]
    ]
    assert np.abs((found.mean(axis=0) - exact) / stats.sem(found)).max() < Z_LIMIT


@pytest.mark.heavy
@pytest.mark.parametrize(("graph", "given"), [*CASES[:4], (DENSE, {"b": -0.25})])
def test_the_step_keeps_the_joint_distribution(graph, given):
    """At b = -2 a feature is included too seldom for this test to see it move."""
    assert np.abs(joint_z_scores(small_model(graph, given), 4_000, sweeps=17)).max() < Z_LIMIT


def test_the_warm_ups_normaliser_is_close_where_the_prior_is_sparse():
    lattice = describe(small_model(DENSE, {})).prior.couplings.lattice
    energy = PATTERNS @ (LOG_ODDS - 2) + 0.3 * np.sum(PATTERNS @ DENSE * PATTERNS, axis=1) / 2
    assert 0 < special.logsumexp(energy) - ising.rough_log_normaliser(lattice, LOG_ODDS - 2, 0.3) < 0.05
