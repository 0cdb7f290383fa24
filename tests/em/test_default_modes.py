"""Default modes keep little noise, and their noise estimates hold, whatever the shape of the data."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import PRIORS, build
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.regression.pilot.noise import refitted_sigma
from shrinkzoo.models.regression.preparation import prepare


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("prior", "family"),
    [
        *[(prior, "gaussian") for prior in ("neg", "horseshoe", "hierarchical_de", "hierarchical_cauchy")],
        *[("neg", family) for family in ("binomial", "poisson", "gamma")],
    ],
)
def test_few_features_and_many_rows(prior, family):
    kept = 0
    for seed in range(8):
        X, y = problem(family, n=600, p=6, seed=seed, effects=(0.6,), rho=0)
        selected = sz.fit_map(getattr(sz.models, prior)(X, y, family=family)).selected
        assert selected[0]
        kept += selected[1:].sum()
    assert kept <= 7  # Of 40, at a rate of 5% at most.


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", ["neg", "horseshoe", "normal_gamma", "laplace"])
def test_a_lone_feature_must_pass_a_five_percent_test(prior):
    X, y = problem(n=10_000, p=1, effects=(0.0,))
    penalty = sz.Penalty(prior, scale=describe(getattr(sz.models, prior)(X, y)).prior.scale)
    least = optimize.minimize_scalar(lambda z: z + penalty.slope(z / 100) / 100, bounds=(1e-6, 5))
    assert least.fun == pytest.approx(1.96, abs=0.01)


@pytest.mark.parametrize(("n", "p"), [(8, 50), (20, 200)])
def test_the_refitted_noise_survives_few_rows(n, p):
    problems = [problem(n=n, p=p, effects=(0.0,), seed=seed, rho=0) for seed in range(60)]
    assert sum(refitted_sigma(prepare(X, y)) < 0.8 for X, y in problems) <= 3


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::shrinkzoo.ConvergenceWarning")
@pytest.mark.parametrize(("prior", "family"), [("hierarchical_cauchy", "gaussian"), ("laplace", "gamma")])
def test_a_learned_dispersion_survives_few_rows(prior, family):
    for seed in range(8):
        X, y = problem(family, n=20, p=200, effects=(0.0,), seed=seed, rho=0)
        plain = y.var() if family == "gaussian" else y.var() / y.mean() ** 2
        assert sz.fit_map(build(prior, X, y, family=family)).dispersion > 0.4 * plain


def test_groups_of_effects_that_refitting_misses_keep_their_own_noise_estimate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 1000))
    y = X[:, :50] @ rng.choice([-2, 2], 50) + rng.normal(size=150)
    assert refitted_sigma(prepare(X, y, standardize=False)) > 5
    assert sz.fit_map(sz.models.hierarchical_cauchy(X, y, groups=np.arange(1000) // 10)).sigma < 1.5


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", PRIORS)
def test_a_start_does_not_hold_a_clear_effect_at_zero(prior):
    X, y = problem(n=100, p=10, effects=(2.0, 0.0, -1.0), rho=0)
    model = build(prior, X, y)
    for init in 0, 1e-9, -np.eye(10)[2]:
        np.testing.assert_allclose(sz.fit_map(model, init=init).beta[[0, 2]], [2, -1], atol=0.35)


@pytest.mark.heavy
def test_a_background_does_not_take_what_the_lasso_shrinks():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = np.repeat(rng.normal(size=(40, 150)), 4, axis=0) + rng.normal(size=(160, 150))
        X /= X.std(axis=0)
        y = X[:, :2].sum(axis=1) + X @ rng.normal(size=150) / 150**0.5 + rng.normal(size=160)
        fit = sz.fit_map(sz.models.laplace(X, y, background=True))
        assert fit.selected[:2].all()
        assert fit.sparse_share > 0.3


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("family", ["binomial", "probit", "gaussian", "poisson"])
def test_a_few_weak_features_do_not_hold_each_other_in(family):
    for seed in range(8):
        X, y = problem(family, n=200, p=8, effects=(0.3, -0.3), seed=seed, rho=0)
        for prior in "spike_slab", "ising_spike_slab":
            fit = sz.fit_map(build(prior, X, y, family=family))
            assert fit.converged
            assert np.median(fit.pip[2:]) < 0.4


@pytest.mark.heavy
@pytest.mark.parametrize("background", [None, True])
def test_binary_effects_are_not_shrunk_by_a_narrow_slab(background):
    for seed in range(4):
        X, y = problem("binomial", n=400, p=60, effects=(1.2, -1.2), seed=seed, rho=0)
        fit = sz.fit_map(sz.models.spike_slab(X, y, family="binomial", background=background))
        unshrunk = sm.Logit(y, sm.add_constant(X[:, :2])).fit(disp=False).params[1:]
        np.testing.assert_allclose(fit.beta[:2], unshrunk, rtol=0.12)
