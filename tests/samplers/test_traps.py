"""Posteriors with a minor mode that a chain can sit in, and would sit in with every other chain."""

from collections import defaultdict
from functools import partial

import numpy as np
import pymc as pm
import pytest

import shrinkzoo as sz
from helpers.data import problem
from helpers.proofs import run_chain, transition_of, warmed_up
from helpers.zoo import PROPER, build, draw
from shrinkzoo.fitting.starts import starting_points
from shrinkzoo.models.regression.description import describe
from shrinkzoo.results.view import view_of
from shrinkzoo.samplers.starts.scouting import DECISIVE, Mode, model_size
from shrinkzoo.samplers.transition import Transition

GROUP_PRIORS = ["group_spike_slab", "sparse_group_spike_slab"]


def many_strong_groups(responses, p=100):
    """The first four groups of ten hold all the effects."""
    rng = np.random.default_rng(responses)
    X = rng.normal(size=(200, p))
    y = X[:, :40] @ np.outer(rng.normal(size=40), np.full(responses, 1.2)) + rng.normal(size=(200, responses))
    return X, y.squeeze()


def cancelling_pair(r, p=200):
    """Features 0 and 3 have a correlation of r, and together explain as much as the noise."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, p))
    X[:, 3] = r * X[:, 0] + np.sqrt(1 - r**2) * X[:, 3]
    difference = (X[:, 0] - np.sign(r) * X[:, 3]) / np.sqrt(2 * (1 - abs(r)))
    return X, difference + X[:, 10:15].sum(axis=1) + rng.normal(size=200)


def many_equal_effects():
    """So many, among more features than rows, that taking them in turn goes astray."""
    rng = np.random.default_rng(0)
    X, effects = rng.normal(size=(100, 250)), np.r_[rng.choice([-3, 3], 25), np.zeros(225)]
    return X, X @ effects + rng.normal(size=100), np.arange(25)


def cancelling_triple():
    """Feature 2 is nearly the sum of two others, though no two of the three are tightly linked."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 200))
    departure = X[:, 2].copy()
    X[:, 2] = (X[:, 0] + X[:, 1]) / np.sqrt(2) + 0.05 * departure
    return X, 2 * departure + X[:, 10:15].sum(axis=1) + rng.normal(size=150), np.arange(3)


@pytest.mark.parametrize(("responses", "p", "gaps"), [(3, 100, False), (3, 100, True), (1, 400, False)])
@pytest.mark.parametrize("prior", GROUP_PRIORS)
def test_every_chain_finds_groups_that_pay_only_together(prior, responses, p, gaps):
    X, y = many_strong_groups(responses, p)
    if gaps:
        y[np.arange(60), np.arange(60) % 3] = np.nan
    result = draw(build(prior, X, y, groups=np.arange(p) // 10), 30)
    view = view_of(result)
    for shares in view.beta.by_chain(view.groups_included):
        assert np.flatnonzero(shares > 0.5).tolist() == [0, 1, 2, 3]


@pytest.mark.heavy
def test_the_slab_adapts_to_those_groups_and_plain_pm_sample_finds_them():
    X, y = many_strong_groups(3)
    model = build("group_spike_slab", X, y, groups=np.arange(100) // 10)
    result = pm.sample(20, tune=2, chains=2, cores=1, model=model, random_seed=0, progressbar=False)
    assert result.posterior["group_included"][..., :4].all()
    means = result.posterior.mean(("chain", "draw"))
    unit = y.std(axis=0, ddof=1)
    slab = describe(model).prior.slab_covariance(means["Sigma"].values / np.outer(unit, unit))
    variance = 3 / float(means["lam"]) ** 2 * np.diag(slab) * unit**2
    ratio = variance / np.mean(means["beta"].values[:40] ** 2, axis=0)
    assert ((ratio > 0.3) & (ratio < 3)).all()


def test_a_chain_leaves_a_rich_model_of_pure_noise():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 200)), rng.normal(size=(40, 3))
    model = build("group_spike_slab", X, y, groups=np.arange(200) // 10, lam=1.0)
    assert model_size(warmed_up(transition_of(model, 1), rng, 1.0)) < 10


@pytest.mark.parametrize("r", [0.998, -0.998])
@pytest.mark.parametrize("prior", ["spike_slab", "ising_spike_slab", *GROUP_PRIORS, "neg", "horseshoe"])
def test_the_exact_moves_alone_find_a_pair_that_cancels(prior, r):
    """There is no warm-up here, and the start is empty."""
    slab = {"group_spike_slab": {"lam": 0.2}, "sparse_group_spike_slab": {"t": 20.0}}.get(prior, {})
    transition = transition_of(build(prior, *cancelling_pair(r, p=60), **slab), 100)
    rng = np.random.default_rng(0)
    beta = transition(rng, transition.start(transition.description, rng))["beta"]
    np.testing.assert_allclose(beta[[0, 3]], np.array([1, -np.sign(r)]) / np.sqrt(0.004), rtol=0.4)


def test_a_pair_far_beyond_the_slab_of_the_other_effects_is_found_by_every_chain():
    """The learned slab must widen as the pair enters, which no one move does."""
    result = draw(sz.models.spike_slab(*cancelling_pair(0.99995)), 20)
    assert {0, 3} <= set(sz.select(result))


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("trap", [many_equal_effects, cancelling_triple])
@pytest.mark.parametrize("prior", ["spike_slab", "ising_spike_slab", *GROUP_PRIORS])
def test_every_chain_of_a_point_mass_prior_escapes(prior, trap):
    X, y, real = trap()
    groups = {"groups": None} if prior in GROUP_PRIORS else {}
    beta = view_of(draw(build(prior, X, y, **groups), 20)).beta
    assert (beta.by_chain(beta.included)[:, real] > 0.9).all()


def as_counts(y):
    return np.random.default_rng(0).poisson(np.exp(6 + y / y.std()))


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("prior", "family"),
    [("spike_slab", "student_t"), ("group_spike_slab", "student_t"), ("spike_slab", "poisson")],
)
def test_every_chain_escapes_under_a_family_with_no_closed_form(prior, family):
    X, y, real = many_equal_effects()
    groups = {"groups": None} if prior in GROUP_PRIORS else {}
    model = build(prior, X, as_counts(y) if family == "poisson" else y, family=family, **groups)
    beta = view_of(draw(model, 20)).beta
    assert (beta.by_chain(beta.included)[:, real] > 0.9).all()


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("sample", "prior", "likelihood"),
    [
        (sz.sample, "spike_slab", pm.Normal),
        (pm.sample, "spike_slab", partial(pm.StudentT, nu=4)),
        (sz.sample, "group_spike_slab", pm.Normal),
    ],
)
def test_every_chain_escapes_under_a_likelihood_of_the_users(sample, prior, likelihood):
    X, y, real = many_equal_effects()
    with pm.Model():
        mean = pm.Normal("level", 0, 20) + getattr(sz.terms, prior)(X)
        likelihood("y", mu=mean, sigma=pm.HalfNormal("sigma", 20), observed=y)
        result = sample(
            draws=20, tune=40, chains=4, cores=1, random_seed=0, quiet=True, compute_convergence_checks=False
        )
    beta = view_of(result).beta
    assert (beta.by_chain(beta.included)[:, real] > 0.9).all()


@pytest.mark.parametrize("trap", [many_equal_effects, cancelling_triple])
@pytest.mark.parametrize("prior", ["neg", "horseshoe"])
def test_the_rich_chain_of_a_continuous_prior_escapes(prior, trap):
    """So if the empty one does not, the two disagree."""
    X, y, real = trap()
    size = np.abs(draw(build(prior, X, y), 20).posterior["beta"][1].mean("draw").to_numpy())
    assert set(np.argsort(-size)[: len(real)]) == set(real)


def test_a_pair_that_cancels_is_found_in_counts():
    X, _ = cancelling_pair(0.998, p=60)
    counts = np.random.default_rng(0).poisson(np.exp(10 * (X[:, 0] - X[:, 3]) + 1))
    beta = draw(sz.models.horseshoe(X, counts, family="poisson"), 20).posterior["beta"][1].mean("draw")
    np.testing.assert_allclose(beta[[0, 3]], [10, -10], rtol=0.25)


@pytest.mark.parametrize("family", ["gaussian", "binomial", pytest.param("poisson", marks=pytest.mark.heavy)])
@pytest.mark.parametrize("prior", ["spike_slab", "ising_spike_slab", *GROUP_PRIORS])
def test_the_estimated_mass_of_a_pattern_follows_how_often_it_is_visited(prior, family):
    X, y = problem(family, n=150, p=4, effects=(0.8, 0, 0.6) if family == "binomial" else (0.2, 0, 0.2))
    slab = {"group_spike_slab": {"lam": 1.0}, "sparse_group_spike_slab": {"t": 1.0}}.get(prior, {})
    model = build(prior, X, y, family=family, **slab)
    transition, rng, draws = transition_of(model, 1), np.random.default_rng(0), run_chain(model, 1000)
    log_joints = defaultdict(list)
    for i, beta in enumerate(draws["beta"]):
        values = {name: each[i] for name, each in draws.items()}
        log_joints[tuple(beta != 0)].append(transition.log_joint(rng, values))
    gaps = [np.mean(each) - np.log(len(each)) for each in log_joints.values() if len(each) >= 10]
    assert len(gaps) >= 2
    assert np.ptp(gaps) < DECISIVE / 2


@pytest.mark.parametrize("prior", [name for name in PROPER if name != "ridge"])
def test_chains_start_empty_and_rich_by_turns(prior):
    """Ridge's sampler integrates the coefficients out, so it has no use for a start of them."""
    X, y = problem(n=60, p=40, effects=np.ones(20), rho=0)
    starts = starting_points(build(prior, X, y), np.random.default_rng(0).spawn(4))
    left_over = [np.std(y - X @ start["beta"]) / np.std(y) for start in starts]
    assert min(left_over[::2]) > 0.7
    assert max(left_over[1::2]) < 0.5
    assert max(start["sigma"] for start in starts[1::2]) < np.std(y)


def test_plain_pm_sample_disperses_its_chains_unless_given_a_start(monkeypatch):
    X, y = problem(n=60, p=40, effects=np.ones(20), rho=0)
    model, sizes = sz.models.neg(X, y), []

    def watched(self, chains):
        sizes.append(np.sum(np.abs(self.values(chains[0].state)["beta"]) > 0.2))

    monkeypatch.setattr(Transition, "warm_up", watched)
    options = {
        "tune": 1,
        "cores": 1,
        "random_seed": 0,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    pm.sample(12, chains=12, model=model, **options)
    assert min(sizes) <= 5
    assert max(sizes) >= 15
    pm.sample(2, chains=2, model=model, initvals={"beta": np.ones(40)}, **options)
    assert sizes[12:] == [40, 40]


@pytest.mark.parametrize(("lead", "sizes"), [(1.0, [0, 8]), (50.0, [8, 8]), (-50.0, [0, 0])])
def test_modes_too_close_to_call_keep_their_own_chains(lead, sizes, monkeypatch):
    transition, rng = transition_of(sz.models.spike_slab(*problem(p=8)), 1), np.random.default_rng(0)
    start = transition.start(transition.description, rng)
    chains = [transition.chain(rng, start | {"beta": np.full(8, value)}) for value in (0.0, 1.0)]
    monkeypatch.setattr(transition, "scouts", lambda *_: [])
    monkeypatch.setattr(transition, "explore", lambda _, at, *__: Mode(at, lead * at["beta"][0], 0.1))
    transition.warm_up(chains)
    assert [transition.sizes(chain.state.coef) for chain in chains] == sizes
