"""The PyMC model is the truth: its log density and its draws, against SciPy and the paper's hierarchy."""

import pickle

import cloudpickle
import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import shrinkzoo as sz
from helpers.data import FAMILIES, SPREAD_NAMES, log_likelihood, problem, response
from shrinkzoo.models.distributions.mixture import ABSENT, GammaRatio
from shrinkzoo.models.families import as_family
from shrinkzoo.models.families.derivatives import in_eta


def evaluate(graph):
    return pytensor.function([], graph, mode="FAST_COMPILE")()


@pytest.mark.parametrize("family", FAMILIES)
def test_likelihood_and_draws_in_original_units(family):
    trials = 4 if family in ("binomial", "probit") else None
    X, y = problem(family, n=10, p=3, trials=trials)
    X, age, offset = 10 * X + 5, np.arange(10.0), np.linspace(-0.3, 0.3, 10)
    model = sz.models.hierarchical_de(X, y, family=family, covariates=age, offset=offset, trials=trials)
    values = {"beta": np.array([0.03, -0.02, 0.0]), "intercept": 0.2, "covariate_effect": np.array([0.05])}
    values |= {SPREAD_NAMES[family]: 0.5} if family in SPREAD_NAMES else {}
    fixed = pm.do(model, values)["y"]
    eta = 0.2 + X @ values["beta"] + 0.05 * age + offset

    np.testing.assert_allclose(evaluate(pm.logp(fixed, y)), log_likelihood(family, y, eta, trials=trials))
    draws, law = (
        pm.draw(fixed, 2000, random_seed=0, mode="FAST_COMPILE"),
        response(family, eta, trials=trials),
    )
    standard = ((draws - law.mean()) / law.std()).ravel()
    assert stats.ttest_1samp([standard, standard**2 - 1], 0, axis=1).pvalue.min() > 1e-4


@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_binary_derivatives_are_finite_far_out(family):
    eta = np.array([-300.0, -40, -1, 0, 40, 300])
    total, score, weight = in_eta(as_family(family))(np.ones(6), eta, np.asarray(1.0), np.ones(6))
    law = stats.logistic if family == "binomial" else stats.norm
    assert total == pytest.approx(law.logcdf(eta).sum())
    np.testing.assert_allclose(score, np.exp(law.logpdf(eta) - law.logcdf(eta)), rtol=1e-7, atol=1e-15)
    assert ((weight > -1e-12) & (weight < 1.0001)).all()


@pytest.mark.parametrize(
    ("peak", "tail"), [(0.5, 0.5), (0.05, 2), (3, 0.1), (20, 50), (0.1, ABSENT), (6, ABSENT)]
)
def test_tabulated_densities_against_special_functions(peak, tail):
    def exact(z):
        x = mpmath.mpf(z) ** 2 / 2
        if tail == ABSENT:
            kernel = (
                2
                * x ** ((peak - 0.5) / 2)
                * mpmath.besselk(peak - 0.5, 2 * mpmath.sqrt(x))
                / mpmath.gamma(peak)
            )
        else:
            kernel = (
                mpmath.gamma(tail + 0.5) * mpmath.hyperu(tail + 0.5, 1.5 - peak, x) / mpmath.beta(peak, tail)
            )
        return float(mpmath.log(kernel / mpmath.sqrt(2 * mpmath.pi)))

    z = np.r_[1e-100, 1e-20, np.geomspace(1e-5, 1e3, 25), 1e9]
    with mpmath.workdps(30):
        expected = [exact(value) for value in z]
    np.testing.assert_allclose(
        evaluate(GammaRatio(peak, tail).logp(pt.as_tensor(-z), 1.0)), expected, 1e-9, 1e-9
    )


def marginal(given_local, a, b):
    """The paper's density of beta given s, integrated over its gamma variable."""
    return integrate.quad(
        lambda t: given_local(np.exp(t)) * stats.loggamma(a, -np.log(b)).pdf(t), -60, 12, limit=200
    )[0]


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("factory", "options", "density"),
    [
        (
            "hierarchical_cauchy",
            {},
            lambda x: marginal(lambda u: stats.cauchy.pdf(x, 0, np.sqrt(u)), 0.5, 0.5),
        ),
        (
            "hierarchical_cauchy",
            {"nu": 5, "a": 2, "b": 3},
            lambda x: marginal(lambda u: stats.t.pdf(x, 5, 0, u**0.5), 2, 3),
        ),
        (
            "hierarchical_cauchy",
            {"nu": np.inf},
            lambda x: marginal(lambda u: stats.norm.pdf(x, 0, u**0.5), 0.5, 0.5),
        ),
        ("hierarchical_cauchy", {"nu": 3, "s": 0.4}, stats.t(3, 0, 0.4).pdf),
        ("hierarchical_cauchy", {"nu": np.inf, "s": 2}, stats.norm(0, 2).pdf),
        (
            "hierarchical_de",
            {"b": 0.1},
            lambda x: marginal(lambda s: stats.laplace.pdf(x, 0, 1 / s), 0.5, 0.1),
        ),
        ("hierarchical_de", {"s": 3}, stats.laplace(0, 1 / 3).pdf),
    ],
)
def test_the_prior_is_the_papers(factory, options, density):
    model = getattr(sz.models, factory)(*problem(p=3), standardize=False, **options)
    values = np.array([0.02, -0.7, 4.0])
    np.testing.assert_allclose(
        evaluate(pm.logp(model["beta"], values)), np.log([density(x) for x in values]), 1e-6
    )


@pytest.mark.parametrize("factory", [sz.models.hierarchical_cauchy, sz.models.hierarchical_de])
def test_the_default_group_prior_expects_five_sizeable_effects(factory):
    model = factory(
        *problem("binomial", p=200), family="binomial", groups=np.arange(200) // 4, standardize=False
    )
    sizes = (np.abs(pm.draw(model["beta"], 3000, random_seed=0, mode="FAST_COMPILE")) > 0.5).sum(axis=1)
    assert stats.ttest_1samp(sizes, 5).pvalue > 1e-4


def test_a_pickled_model_keeps_its_density_and_its_description():
    model = sz.models.hierarchical_cauchy(*problem(), groups=[0, 0, 0, 1, 1, 1])
    copy, point = pickle.loads(cloudpickle.dumps(model)), model.initial_point()
    density = model.compile_logp(mode="FAST_COMPILE")(point)
    assert np.isfinite(density)
    assert copy.compile_logp(mode="FAST_COMPILE")(point) == density
    np.testing.assert_array_equal(sz.fit_map(copy).beta, sz.fit_map(model).beta)
