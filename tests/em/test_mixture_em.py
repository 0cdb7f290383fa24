"""EM for the NEG prior and its relatives, with and without pathways."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

import shrinkzoo as sz
from helpers.data import FAMILIES, problem
from shrinkzoo.em.mixture.e_step import WEIGHT_RANGE
from shrinkzoo.models.regression.pilot.noise import refitted_sigma
from shrinkzoo.models.regression.preparation import prepare

pytestmark = pytest.mark.filterwarnings("error::shrinkzoo.ConvergenceWarning")
PRIORS = ["neg", "normal_gamma", "laplace", "student_t", "normal_jeffreys", "ridge", "horseshoe"]
PATHWAYS = {"u": [0, 1, 2], "v": [1, 2, 3, 4], "w": [5, 6, 7]}


def never_falls(fit):
    return (np.diff(fit.objective) > -1e-8).all()


def gradient(model, fit):
    """Of the PyMC model's own log density, in each free variable other than the spread."""
    values = {rv.name: np.asarray(getattr(fit, rv.name)) for rv in model.free_RVs}
    point = {
        model.rvs_to_values[rv].name: np.log(values[rv.name])
        if model.rvs_to_transforms[rv]
        else values[rv.name]
        for rv in model.free_RVs
    }
    wanted = [rv for rv in model.free_RVs if rv.name not in ("sigma", "dispersion")]
    slopes = pt.grad(model.logp(jacobian=False), [model.rvs_to_values[rv] for rv in wanted])
    slopes = model.compile_fn(slopes, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    return {rv.name: slope for rv, slope in zip(wanted, slopes, strict=True)}


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("name", "family"),
    [*[(name, "gaussian") for name in PRIORS], *[("neg", family) for family in FAMILIES[1:]]],
)
def test_it_climbs_to_a_stationary_point_of_the_models_density(name, family):
    X, y = problem(family, n=70, p=90, effects=(1.5, -1.2))
    scale = {"scale": 0.05} if name in ("laplace", "ridge", "horseshoe") else {}
    model = getattr(sz.models, name)(
        2 * X + 1, y, family=family, covariates=np.arange(70) % 3, unshrunk_sd=3.0, **scale
    )
    fit = sz.fit_map(model, tol=1e-9)
    assert never_falls(fit)
    assert set(np.argsort(-np.abs(fit.beta.values))[:2]) == {0, 1}
    assert (fit.beta == 0).any() == (name not in ("student_t", "ridge"))
    slopes = gradient(model, fit)
    assert (
        np.abs(np.r_[slopes["beta"][fit.beta != 0], slopes["intercept"], slopes["covariate_effect"]]).max()
        < 1e-4
    )


def test_limiting_cases():
    X, y = problem(n=30, p=50)
    fit = sz.fit_map(sz.models.ridge(X, y, scale=0.5, standardize=False))
    np.testing.assert_allclose(fit.beta, Ridge(alpha=4).fit(X, y).coef_, atol=1e-7)
    lasso = Lasso(alpha=0.5 / (0.2 * 30), tol=1e-12, max_iter=100_000).fit(X, y).coef_
    fit = sz.fit_map(sz.models.laplace(X, y, scale=0.2, sigma=0.5, standardize=False))
    np.testing.assert_allclose(fit.beta, lasso, atol=1e-5)
    # With its shape and scale large together, the NEG is the Laplace.
    fit = sz.fit_map(sz.models.neg(X, y, shape=1e4, scale=0.2 * np.sqrt(2e4), sigma=0.5, standardize=False))
    np.testing.assert_allclose(fit.beta, lasso, atol=2e-3)
    X, y = problem("binomial", n=30, p=50)
    fit = sz.fit_map(sz.models.ridge(X, y, family="binomial", scale=0.5, standardize=False, unshrunk_sd=1e5))
    np.testing.assert_allclose(fit.beta, LogisticRegression(C=0.25, tol=1e-10).fit(X, y).coef_[0], atol=1e-5)


def test_many_starts_give_a_ranked_table_of_modes():
    data = sz.datasets.load_golub()
    model = sz.models.neg(data.X, data.y, family="probit", shape=0.1, expected_size=2.5, unshrunk_sd=1e5)
    fit = sz.fit_map(model, n_starts=15, random_seed=0)
    modes = fit.modes
    assert len(modes) > 3
    assert modes.features.is_unique
    assert modes.starts.sum() == 15
    assert modes["size"].between(1, 5).all()
    assert modes.score.is_monotonic_decreasing
    assert list(modes.features[0]) == sz.select(fit)
    np.testing.assert_allclose(
        sz.summary(fit).frequency, modes.starts.to_numpy() @ (fit.mode_beta != 0).values / 15
    )
    log_prior = pm.logp(model["beta"], fit.mode_beta.values).eval(mode="FAST_COMPILE").sum(axis=1)
    assert np.ptp(modes.score - modes.log_likelihood - log_prior) < 1e-6


def test_a_users_start_stays_in_its_own_mode():
    X, y = problem(effects=(2.0,))
    X[:, 5] = X[:, 0]
    for j in 0, 5:
        selected = sz.select(sz.fit_map(sz.models.neg(X, y, scale=1e-3), init=np.eye(6)[j]))
        assert selected == [j]


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("link", ["inverse", "identity"])
@pytest.mark.parametrize("algorithm", ["laplace", "normal"])
@pytest.mark.parametrize(
    ("family", "noise"), [("gaussian", "refit"), ("gaussian", "joint"), ("binomial", "refit")]
)
def test_pathway_em_is_monotone_and_stationary(family, noise, algorithm, link):
    X, y = problem(family, n=150, p=10, effects=(1.5, -1.2, 1.0, 1.0))
    model = sz.models.neg_group(
        X, y, groups=PATHWAYS, family=family, link=link, g=0.5, noise=noise, unshrunk_sd=3.0
    )
    fit = sz.fit_map(model, algorithm=algorithm, anneal=1, tol=1e-8)
    assert never_falls(fit)
    assert fit.selected[:4].all()
    slopes, weights = gradient(model, fit), np.r_[fit.baseline_weight, fit.group_weight]
    inside = (weights > WEIGHT_RANGE[0] * 1.01) & (weights < WEIGHT_RANGE[1] / 1.01)
    assert inside.any()
    of_weights = np.r_[slopes["baseline_weight"], slopes["group_weight"]]
    assert np.abs(np.r_[slopes["beta"][fit.selected], slopes["intercept"], of_weights[inside]]).max() < 1e-3


def test_the_joint_sigma_is_a_mode():
    X, y = problem(n=40, p=10)
    options = {"groups": PATHWAYS, "g": 1, "standardize": False}
    fit = sz.fit_map(sz.models.neg_group(X, y, **options), noise="joint", tol=1e-9)

    def density(sigma):
        model = sz.models.neg_group(X, y, sigma=sigma, **options)
        point = {"beta": fit.beta.values, "intercept": fit.intercept}
        point |= {
            f"{name}_log__": np.log(np.asarray(getattr(fit, name)))
            for name in ("baseline_weight", "group_weight")
        }
        return model.compile_logp(mode="FAST_COMPILE")(point) - 4 * np.log(sigma) - 1 / sigma**2

    assert np.argmax([density(fit.sigma * step) for step in (0.999, 1, 1.001)]) == 1


@pytest.mark.heavy
@pytest.mark.parametrize(("grouping", "false_discoveries"), [(1, 2), (2, 5)])
def test_section_7_1_with_the_defaults(grouping, false_discoveries):
    rows = []
    for seed in range(20):
        data = sz.datasets.simulate_blocks(grouping, random_seed=seed)
        fit, true = sz.fit_map(sz.models.neg_group(data.X, data.y, groups=data.groups)), data.beta.values != 0
        rows.append(
            [np.sum(true & ~fit.selected), np.sum(~true & fit.selected), abs(fit.sigma / data.sigma - 1)]
        )
    missed, false, sigma_error = np.median(rows, axis=0)
    assert missed == 0
    assert false <= false_discoveries
    assert sigma_error < 0.2


@pytest.mark.heavy
@pytest.mark.parametrize("a", [0.5, 1, 3])
def test_the_joint_mode_has_the_pattern_of_table_1(a):
    data = sz.datasets.simulate_blocks(random_seed=0)
    fit = sz.fit_map(sz.models.neg_group(data.X, data.y, groups=data.groups, a=a, noise="joint"))
    groups = sz.summary_groups(fit)
    np.testing.assert_allclose(groups.weight[["g1", "g3"]], 5 * a, rtol=0.15)
    assert groups.weight[["g2", "g4"]].max() < 0.01
    assert groups.index[groups.selected].tolist() == ["g1", "g3"]
    assert fit.selected.sum() > 30
    assert sz.select(fit, hierarchical=True) == data.beta.index[data.beta != 0].tolist()


def test_the_rescaled_prior_finds_the_effects_from_the_papers_start():
    data = sz.datasets.simulate_blocks(random_seed=0)
    model = sz.models.neg_group(data.X, data.y, groups=data.groups, g="rescaled", standardize=False)
    fit = sz.fit_map(model, init=1.0, init_sigma=1.0, noise="joint", tol=1e-4)
    assert sz.select(fit, hierarchical=True) == data.beta.index[data.beta != 0].tolist()
    np.testing.assert_allclose(fit.group_weight[[0, 2]], 5, rtol=0.05)


def test_sandwich_errors_become_whites_when_nothing_is_shrunk():
    X, y = problem(n=200, p=3, effects=(1e4, -1e4, 1e4))
    y = y + 3 * X[:, 0] * np.random.default_rng(1).normal(size=200)
    fit = sz.fit_map(sz.models.neg_group(X, y, groups=[0, 0, 1]))
    np.testing.assert_allclose(fit.se, sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC0").bse[1:], rtol=1e-4)


@pytest.mark.parametrize(("n", "p", "size"), [(100, 1000, 0), (100, 1000, 8), (60, 50, 5), (300, 40, 40)])
def test_the_noise_estimate_does_not_drift(n, p, size):
    problems = [problem(n=n, p=p, effects=np.ones(size), seed=seed) for seed in range(12)]
    ratios = [refitted_sigma(prepare(X, y, standardize=False)) / 0.5 for X, y in problems]
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


@pytest.mark.heavy
@given(st.integers(0, 10**6), st.sampled_from(["neg", "horseshoe", "neg_group"]), st.integers(-8, 8))
def test_units_and_row_order_change_nothing(seed, name, power):
    rng, options = np.random.default_rng(seed), {"groups": PATHWAYS} if name == "neg_group" else {}
    X, y = problem(n=30, p=40, seed=seed)
    rows, units, factory = rng.permutation(30), 10.0 ** rng.integers(-8, 9, 40), getattr(sz.models, name)
    fit, moved = (
        sz.fit_map(factory(X, y, **options)),
        sz.fit_map(factory((X * units)[rows], y[rows] * 10.0**power, **options)),
    )
    assert never_falls(fit)
    np.testing.assert_allclose(moved.beta * units / 10.0**power, fit.beta, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anneal": 0.5}, "at least 1"),
        ({"algorithm": "newton"}, "algorithm must be"),
        ({"noise": "joint"}, "Gaussian"),
        ({"init_sigma": 1.0}, "init_sigma needs"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sz.fit_map(sz.models.neg_group(*problem("probit"), family="probit"), **options)
