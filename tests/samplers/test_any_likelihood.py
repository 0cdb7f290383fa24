"""The general step against exact answers: prior draws, weighted by a likelihood written again in SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from scipy import special, stats

import shrinkzoo as sz
from helpers.data import any_problem, correlated
from helpers.proofs import Z_LIMIT, importance_mean_and_error, joint_z_scores, mean_and_error
from shrinkzoo.models.compat import interpreted
from shrinkzoo.models.regression.description import descriptions
from shrinkzoo.samplers import step_for
from shrinkzoo.samplers.following import Following
from shrinkzoo.samplers.forms import ByGraph

RNG = np.random.default_rng(0)
N = 9
X = 2 + correlated(RNG, N, 3) * [1.0, 3.0, 0.5]
CENTRED = X - X.mean(axis=0)
Z = RNG.normal(size=(2, 3))
Y = np.r_[CENTRED[1:, 0] * 0.8 + RNG.normal(0, 0.7, N - 1), 6.0]
COUNTS = np.array([0, 3, 0, 1, 7, 0, 2, 0, 1])
TERMS = {
    "spike_slab": {},
    "ising_spike_slab": {"graph": [(0, 1), (1, 2)], "alpha": 0.4},
    "group_spike_slab": {"groups": [0, 0, 1]},
    "sparse_group_spike_slab": {"groups": [0, 0, 1]},
    "neg_group": {"groups": {"u": [0, 1], "v": [1, 2]}, "g": 0.2},
    "horseshoe": {},
    "ridge": {},
}


def student(signal, model):
    pm.StudentT("y", nu=3, mu=signal, sigma=0.7, observed=Y)
    return lambda v: stats.t(3, v["beta"] @ CENTRED.T, 0.7).logpdf(Y).sum(axis=1)


def zero_inflated(signal, model):
    pm.ZeroInflatedPoisson("y", psi=0.7, mu=pt.exp(0.5 + signal), observed=COUNTS)

    def log_likelihood(v):
        mean = np.exp(np.clip(0.5 + v["beta"] @ CENTRED.T, -50, 50))
        return np.log(0.3 * (COUNTS == 0) + 0.7 * stats.poisson(mean).pmf(COUNTS)).sum(axis=1)

    return log_likelihood


def potentials(signal, model):
    """A second likelihood, a potential that links the effects, and one that counts them."""
    beta = model["beta"]
    pm.Normal("y", signal, 2.0, observed=Y)
    pm.Laplace("w", pt.dot(Z, beta), 0.5, observed=[0.5, -0.2])
    pm.Potential("linked", -pt.sqrt(0.1 + (beta**2).sum()) - 0.7 * pt.neq(beta, 0).sum())
    return lambda v: (
        stats.norm(v["beta"] @ CENTRED.T, 2.0).logpdf(Y).sum(axis=1)
        + stats.laplace(v["beta"] @ Z.T, 0.5).logpdf([0.5, -0.2]).sum(axis=1)
        - np.sqrt(0.1 + np.sum(v["beta"] ** 2, axis=1))
        - 0.7 * np.count_nonzero(v["beta"], axis=1)
    )


def jumps_at_zero(signal, model):
    """The empty model is on the edge of both, so rounding must not carry it over."""
    pm.Bernoulli("y", pt.switch(signal > 0, 0.6, 0.4), observed=COUNTS > 1)
    pm.Potential("edge", pt.switch(model["beta"].sum() >= 0, 0.0, -np.inf))
    return lambda v: (
        stats.bernoulli(np.where(v["beta"] @ CENTRED.T > 0, 0.6, 0.4)).logpmf(COUNTS > 1).sum(axis=1)
        + np.log(v["beta"].sum(axis=1) >= 0)
    )


def normal(signal, model):
    """Its sigma is not the term's unit."""
    pm.Normal("y", pm.Deterministic("mu", signal + 0.3) - 0.1, 1.8, observed=Y)
    return lambda v: stats.norm(v["beta"] @ CENTRED.T + 0.2, 1.8).logpdf(Y).sum(axis=1)


def probit(signal, model):
    pm.Binomial("y", 2, pm.math.invprobit(signal - 0.3), observed=COUNTS % 3)
    return lambda v: stats.binom(2, special.ndtr(v["beta"] @ CENTRED.T - 0.3)).logpmf(COUNTS % 3).sum(axis=1)


def chain_of(model, draws=6000):
    """Our steps alone, which is all that these models need."""
    steps = [kind(model=model, sweeps=2) for kind in dict.fromkeys(map(step_for, descriptions(model)))]
    with interpreted():
        point = model.initial_point(random_seed=0)
    points = []
    for k, step in enumerate(steps):
        step.start_chain(np.random.default_rng(k))
    for turn in range(200 + draws):
        for step in steps:
            step.tune = turn < 200
            point, _ = step.step(point)
        points.append(point)
    backward = {"log": np.exp, "logodds": special.expit, None: np.asarray}
    return steps, {
        rv.name: backward[getattr(model.rvs_to_transforms[rv], "name", None)](
            np.array([each[model.rvs_to_values[rv].name] for each in points[200:]])
        )
        for rv in model.free_RVs
    }


def assert_exact(model, log_likelihood, prior_model=None):
    """Bounded statistics of every variable, since heavy tails may leave it without a mean."""
    steps, chain = chain_of(model)
    prior_model = prior_model or model
    names = [rv.name for rv in prior_model.free_RVs]
    prior = dict(zip(names, pm.draw(prior_model.free_RVs, 60_000, random_seed=0), strict=True))
    with np.errstate(all="ignore"):
        log_weight = np.nan_to_num(log_likelihood(prior), nan=-np.inf)

    def statistics(values):
        flat = np.column_stack([values[name].reshape(len(values[name]), -1) for name in chain])
        return np.c_[np.tanh(flat), np.tanh(flat) ** 2, flat == 0]

    exact, exact_error = importance_mean_and_error(statistics(prior), log_weight)
    found, error = mean_and_error(statistics(chain))
    error = np.hypot(np.nan_to_num(error), exact_error) + 1e-9
    assert error.max() < 0.025
    assert np.abs((found - exact) / error).max() < Z_LIMIT
    return steps[0].regressions[0].transition


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("prior", "likelihood"),
    [
        *[
            (name, each)
            for name in ("spike_slab", "neg_group")
            for each in (student, zero_inflated, potentials)
        ],
        ("sparse_group_spike_slab", potentials),
        ("group_spike_slab", zero_inflated),
        ("ising_spike_slab", student),
        ("ridge", student),
        ("spike_slab", jumps_at_zero),
    ],
)
def test_a_term_has_its_exact_posterior(prior, likelihood):
    with pm.Model() as model:
        log_likelihood = likelihood(getattr(sz.terms, prior)(X, **TERMS[prior]), model)
    assert isinstance(assert_exact(model, log_likelihood).form, ByGraph)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("prior", "likelihood"),
    [
        *[(name, normal) for name in TERMS if name not in ("ising_spike_slab", "neg_group")],
        ("spike_slab", probit),
    ],
)
def test_a_conjugate_likelihood_gets_the_fast_kernels(prior, likelihood):
    with pm.Model() as model:
        unit = 0.6 if likelihood is normal else 1.0
        log_likelihood = likelihood(getattr(sz.terms, prior)(X, unit=unit, **TERMS[prior]), model)
    assert not isinstance(assert_exact(model, log_likelihood).form, ByGraph)


@pytest.mark.heavy
def test_a_term_that_is_given_other_rows_is_read_at_those():
    with pm.Model() as model:
        data = pm.Data("X", X)
        student(graph_replace(sz.terms.spike_slab(data), {data: pm.Data("other", X[::-1])}), model)
    assert_exact(model, lambda v: stats.t(3, v["beta"] @ CENTRED[::-1].T, 0.7).logpdf(Y).sum(axis=1))


@pytest.mark.heavy
def test_terms_in_a_mean_and_in_a_scale():
    with pm.Model() as model:
        mean = sz.terms.spike_slab(X, name="mean")
        log_scale = sz.terms.ridge(X[:, :1], scale=0.3, name="scale")
        pm.Normal("y", mean, 2 * pt.exp(log_scale), observed=Y)
    assert_exact(
        model,
        lambda v: (
            stats.norm(v["mean::beta"] @ CENTRED.T, 2 * np.exp(v["scale::beta"] * CENTRED[:, 0]))
            .logpdf(Y)
            .sum(axis=1)
        ),
    )


def factory(**arguments):
    return sz.models.spike_slab(X, Y, unshrunk_sd=0.5, **arguments)


def of_factory(v, **fixed):
    v = v | fixed
    mean = v["beta"] @ X.T + np.reshape(v["intercept"], (-1, 1))
    return stats.norm(mean, np.reshape(v["sigma"], (-1, 1))).logpdf(Y).sum(axis=1)


@pytest.mark.heavy
def test_what_a_user_adds_to_a_factory_counts():
    with factory() as model:
        pm.Potential("more", 3 * model["omega"] + model["included"][2] - model["intercept"] ** 2 / 8)
    assert_exact(
        model, lambda v: of_factory(v) + 3 * v["omega"] + v["included"][:, 2] - v["intercept"] ** 2 / 8
    )


@pytest.mark.heavy
@pytest.mark.parametrize(
    "fixed",
    [{"sigma": 2.0, "omega": 0.5}, {"intercept": -0.5}, {"included": np.array([1, 0, 1], "int8")}],
    ids=str,
)
def test_a_copy_by_do(fixed):
    model = pm.do(factory(alpha=0.5), fixed)
    assert_exact(model, lambda v: of_factory(v, **fixed))


@pytest.mark.heavy
def test_b_is_learned_where_a_copy_fixes_a_beyond_its_prior():
    model = pm.do(sz.models.ising_spike_slab(X, Y, graph=[(0, 1), (1, 2)], unshrunk_sd=0.5), {"a": 0.5})
    assert_exact(model, of_factory)


@pytest.mark.heavy
def test_a_copy_may_prune_what_nothing_reads():
    whole = sz.models.sparse_group_spike_slab(X, Y, unshrunk_sd=0.5)
    model = pm.do(whole, {"slab_variance": 1.0}, prune_vars=True)
    assert "t" not in model.named_vars
    assert_exact(model, of_factory)


def test_a_term_whose_scale_reads_another_terms_effects_does_not_follow():
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        first = sz.terms.laplace(X, scale=tau, unit=1, name="first")
        second = sz.terms.laplace(X, scale=tau + model["first::beta"][0] ** 2, unit=1, name="second")
        pm.Normal("y", first + second, observed=Y)
    assert list(Following.of(model, descriptions(model)).errors) == ["first::beta"]


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["laplace", "group_spike_slab"])
def test_a_sigma_that_a_copy_has_fixed_stays_fixed_under_every_sampler(prior):
    model = pm.do(getattr(sz.models, prior)(X, Y, unshrunk_sd=0.5), {"sigma": 2.0})
    assert_exact(model, lambda v: of_factory(v, sigma=2.0))


@pytest.mark.heavy
def test_a_copy_by_observe_tells_the_parents():
    with pm.Model() as model:
        log_likelihood = student(sz.terms.sparse_group_spike_slab(X, groups=[0, 0, 1]), model)
    assert_exact(
        pm.observe(model, {"slab_variance": 0.8}),
        lambda v: log_likelihood(v) + stats.invgamma(1, scale=v["t"]).logpdf(0.8),
        pm.do(model, {"slab_variance": 0.8}),
    )


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("prior", "family"),
    [
        ("spike_slab", "student_t"),
        ("neg", "student_t"),
        ("group_spike_slab", "ordinal"),
        ("horseshoe", "cox"),
    ],
)
def test_a_family_keeps_the_joint_distribution(prior, family):
    X, y, arguments = any_problem(family, n=12, p=3, seed=1)
    arguments |= {"event": 1} if family == "cox" else {"covariates": np.arange(12.0) % 2}
    arguments |= {"groups": [0, 0, 1], "lam": 2.0} if "group" in prior else {}
    model = getattr(sz.models, prior)(X, y, unshrunk_sd=0.5, **arguments)
    assert np.abs(joint_z_scores(model, 3000)).max() < Z_LIMIT
