"""A term's default unit follows the likelihood, and the model's graph and the solvers agree on it."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import shrinkzoo as sz
from helpers import zoo
from shrinkzoo.factories import takes
from shrinkzoo.models.compat import interpreted
from shrinkzoo.models.regression.description import descriptions
from shrinkzoo.results.view import view_of

RNG = np.random.default_rng(0)
N = 200
X = 3 + RNG.normal(size=(N, 8)) * np.arange(1, 9)
Z = RNG.normal(size=(N, 4))
SITE = np.arange(N) % 20
NOISE = RNG.normal(size=N)
Y = 10 + 3 * (X[:, 0] - 3) + NOISE
COUNTS = RNG.poisson(np.exp(1 + 0.5 * (X[:, 0] - 3)))
QUICK = {"draws": 100, "tune": 100, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}


def units(model):
    return [each.record.spread for each in descriptions(model)]


def in_units(likelihood, c, prior="horseshoe", **arguments):
    """The user's own priors are vague, so that they start far from the data."""
    with pm.Model() as model:
        mu = pm.Normal("level", 0, 100 * c) + getattr(sz.terms, prior)(X, **arguments)
        likelihood(mu, pm.HalfNormal("sigma", 100 * c), c * Y)
    return model


def normal(mu, s, y):
    pm.Normal("y", mu, s, observed=y)


def student(mu, s, y):
    pm.StudentT("y", nu=4, mu=mu, sigma=s, observed=y)


def outlying(mu, s, y):
    pm.Cauchy("y", mu, s, observed=np.where(np.arange(N) == 0, 1.5 * y.max(), y))


def censored(mu, s, y):
    low = np.quantile(y, 0.05)
    pm.Censored("y", pm.Normal.dist(mu, s), low, None, observed=np.maximum(y, low))


def latent(mu, s, y):
    pm.Normal("y", pm.Normal("true", mu, s), s, observed=y)


def with_gaps(mu, s, y):
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", mu, s, observed=np.where(SITE == 0, np.nan, y))


def in_a_factory(mu, s, y):
    with pm.Model("inner"):
        sz.models.ridge(Z, y, offset=mu)


LOCATION_SCALE = {
    **{
        each.__name__: each for each in (normal, student, outlying, censored, latent, with_gaps, in_a_factory)
    },
    "laplace": lambda mu, s, y: pm.Laplace("y", mu, s, observed=y),
    "gumbel": lambda mu, s, y: pm.Gumbel("y", mu, s, observed=y),
    "skew": lambda mu, s, y: pm.SkewNormal("y", mu=mu, sigma=s, alpha=2, observed=y),
    "truncated": lambda mu, s, y: pm.TruncatedNormal("y", mu, s, lower=-y.max(), observed=y),
    "linked": lambda mu, s, y: pm.MvNormal("y", mu, chol=s * np.eye(N), observed=y),
    "mixture": lambda mu, s, y: pm.Mixture(
        "y", [0.9, 0.1], [pm.Normal.dist(mu, s), pm.Normal.dist(mu, 5 * s)], observed=y
    ),
    "custom": lambda mu, s, y: pm.CustomDist(
        "y", mu, s, dist=lambda m, s, size: pm.Logistic.dist(m, s, size=size), observed=y
    ),
    "potential": lambda mu, s, y: pm.Potential("y", pm.logp(pm.Normal.dist(mu, s), y)),
    "logistic potential": lambda mu, s, y: pm.Potential("y", pm.logp(pm.Logistic.dist(mu, s), y)),
    "scaled apart": lambda mu, s, y: pm.CustomDist(
        "y", mu, s, logp=lambda v, m, s: -((v / s - m / s) ** 2) - pt.log(s), observed=y
    ),
    "residuals": lambda mu, s, y: pm.Normal("y", y - mu, s, observed=np.zeros(N)),
    "gamma": lambda mu, s, y: pm.Gamma("y", mu=mu + y.max(), sigma=s, observed=y + y.max()),
    "indexed": lambda mu, s, y: pm.Normal("y", mu[50:], s, observed=y[50:]),
}


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("likelihood", LOCATION_SCALE)
def test_the_unit_is_the_noise_in_any_units(likelihood):
    large, tiny = (units(in_units(LOCATION_SCALE[likelihood], c))[0] / c for c in (3e9, 7e-9))
    assert large == pytest.approx(NOISE.std(), rel=0.15)
    assert tiny == pytest.approx(large, rel=1e-9)


LINKED = {
    "log": lambda eta: pm.Poisson("y", pt.exp(eta), observed=COUNTS),
    "zeros": lambda eta: pm.ZeroInflatedPoisson("y", 0.8, pt.exp(eta), observed=COUNTS),
    "logit": lambda eta: pm.Bernoulli("y", logit_p=eta[SITE], observed=COUNTS > 2),
    "probit": lambda eta: pm.Bernoulli("y", pm.math.invprobit(eta), observed=COUNTS > 2),
    "ordered": lambda eta: pm.OrderedLogistic("y", eta, pt.as_tensor([-1.0, 1.0]), observed=COUNTS % 3),
    "mean": lambda eta: pm.Normal("y", pt.exp(eta), 1e4, observed=1e4 * Y),
    "scale": lambda eta: pm.Normal("y", 0, 1e4 * pt.exp(eta), observed=1e4 * Y),
    "latent": lambda eta: pm.Poisson("y", pt.exp(pm.Normal("log_rate", eta, 0.1)), observed=COUNTS),
    "potential": lambda eta: pm.Potential("y", (COUNTS > 2) * eta - pt.softplus(eta)),
}


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("likelihood", LINKED)
def test_a_link_has_a_unit_of_one(likelihood):
    for factor in 1, 1000:
        with pm.Model() as model:
            LINKED[likelihood](pm.Normal("level") + factor * sz.terms.neg(X))
        assert units(model) == [1 if factor == 1 else pytest.approx(1 / factor)]


def test_counts_with_no_link_have_the_unit_of_their_noise():
    with pm.Model() as model:
        pm.Poisson("y", pm.Normal("level", 1e4, 1e4) + sz.terms.neg(X), observed=np.round(1e4 + 100 * Y))
    assert units(model) == pytest.approx([100], rel=0.15)


@pytest.mark.parametrize("factor", [5000, "sigma"])
def test_a_term_that_is_multiplied_by_the_noise_has_a_unit_of_one(factor):
    with pm.Model() as model:
        sigma = pm.HalfCauchy("sigma", 1e7)
        mu = pm.Flat("level") + (sigma if factor == "sigma" else factor) * sz.terms.neg(X)
        pm.Normal("y", mu, sigma, observed=5000 * Y)
    assert units(model) == pytest.approx([1], rel=0.15)


def test_what_the_rest_of_the_model_explains_is_not_noise():
    many = np.random.default_rng(1).normal(size=(N, 2000))
    y = Y + 50 * Z[:, 0] + 20 * many[:, 7] + 10 * np.sin(SITE)
    with pm.Model() as model:
        mu = sz.terms.neg(X, name="few") + 0.01 * sz.terms.spike_slab(many, name="many")
        mu += pm.Normal("slope", 0, 100) * Z[:, 0] + pm.Normal("site", 0, 10, shape=20)[SITE]
        pm.Normal("y", mu, pm.HalfNormal("sigma", 100), observed=y)
    assert units(model) == pytest.approx([1, 100], rel=0.25)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", zoo.PRIORS)
def test_the_graph_has_the_prior_that_the_solvers_have(prior):
    structure = {"groups": np.arange(8) // 2, "graph": [(0, 1)]}
    structure = {key: value for key, value in structure.items() if takes(prior, key)}
    following = in_units(normal, 1000, prior, **structure)
    with interpreted():  # Before any solver has seen the model.
        point = following.initial_point(random_seed=0) | {"beta": np.linspace(-900, 1100, 8)}
        point |= {"included": np.ones(8, "int8")} if "included" in point else {}
        logp = following.compile_logp()(point)
        given = in_units(normal, 1000, prior, unit=units(following)[0], **structure)
        assert logp == pytest.approx(given.compile_logp()(point), rel=1e-12)
        if prior in zoo.PROPER:
            np.testing.assert_allclose(*(pm.draw(m["beta"], 5, random_seed=0) for m in (following, given)))


@pytest.mark.heavy
def test_a_mode_follows_the_units():
    large, tiny = (sz.fit_map(in_units(student, c, "regularized_horseshoe")).beta / c for c in (1e6, 1e-6))
    assert float(large[0]) == pytest.approx(3, abs=0.2)
    np.testing.assert_allclose(tiny, large, atol=1e-3)


@pytest.mark.heavy
@pytest.mark.parametrize(("sample", "prior", "c"), [(sz.sample, "neg", 1e4), (pm.sample, "spike_slab", 1e-4)])
def test_a_posterior_follows_the_units(sample, prior, c):
    with pm.Model() as model:
        normal(10 * c + getattr(sz.terms, prior)(X), c, c * Y)
    result = sample(model=model, **QUICK)
    np.testing.assert_allclose(sz.summary(result)["estimate"] / c, [3] + 7 * [0], atol=0.2)
    assert [view_of(result).record.spread] == units(model) == pytest.approx([c], rel=0.15)


@pytest.mark.heavy
def test_the_users_own_variables_settle_in_a_short_tuning():
    """With PyMC's first mass matrix, sigma stayed near its start, a hundred times too large."""
    result = sz.sample(in_units(normal, 1e-7, "neg"), **QUICK)
    assert float(result.posterior["sigma"].median()) == pytest.approx(1e-7, rel=0.2)
    assert sz.summary(result)["estimate"][0] == pytest.approx(3e-7, rel=0.1)


def test_the_unit_follows_a_model_that_grows_and_data_that_change():
    with pm.Model() as model:
        signal = sz.terms.ridge(pm.Data("X", X))
        assert units(model) == [1]
        pm.Normal("y", signal, 500, observed=pm.Data("seen", np.zeros(N)), shape=signal.shape)
        assert units(model) == pytest.approx([500], rel=0.15)
        pm.set_data({"seen": 20 * Y})
        assert units(cloudpickle.loads(cloudpickle.dumps(model))) == pytest.approx([20], rel=0.15)
        before = pm.draw(model["beta"], random_seed=0, mode="FAST_COMPILE")
        pm.set_data({"X": X[:3]})
        np.testing.assert_array_equal(pm.draw(model["beta"], random_seed=0, mode="FAST_COMPILE"), before)


def test_a_copy_keeps_the_prior_of_the_original_if_that_suits_it():
    with pm.Model() as model:
        pm.Normal("y", sz.terms.ridge(X), pm.HalfNormal("sigma", 1000))
    assert units(pm.observe(model, {"y": 400 * Y})) == units(model) == pytest.approx([1000], rel=0.15)
    with pytest.raises(ValueError, match=r"Give the term unit=(0\.9|1\.0)"):
        sz.fit_map(pm.observe(model, {"y": Y}))


def test_a_unit_that_cannot_be_found_is_asked_for():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("gain") * sz.terms.ridge(X), observed=Y)
    for use in sz.sample, sz.fit_map, lambda model: pm.draw(model["beta"], mode="FAST_COMPILE"):
        with pytest.raises(ValueError, match=rf"unit={Y.std():.3g}\. .* unit=1\."):
            use(model)
