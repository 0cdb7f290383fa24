"""Three ways to the width of a group prior's slab: the posterior, the search, and Monte Carlo EM."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import shrinkzoo as sz
from helpers.proofs import run_chain

GROUP, SPARSE = sz.models.group_spike_slab, sz.models.sparse_group_spike_slab
RNG, GROUPS = np.random.default_rng(0), np.arange(120) // 4
X = RNG.normal(size=(400, 120))
TAU = np.sqrt(RNG.gamma(2.5, 2 / (4 * 1.5**2), 30))
Y = {
    GROUP: X @ (TAU[GROUPS] * RNG.normal(size=120)) + RNG.normal(size=400),
    SPARSE: X @ (0.7 * RNG.normal(size=120) * RNG.normal(size=120)) + RNG.normal(size=400),
}
OPTIONS = {"groups": GROUPS, "standardize": False, "sigma": 1.0}


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("factory", "name", "truth", "rel"), [(GROUP, "lam", 1.5, 0.3), (SPARSE, "t", 0.49, 0.5)]
)
def test_each_finds_the_slab(factory, name, truth, rel):
    model = factory(X, Y[factory], **OPTIONS)
    estimate = sz.em.monte_carlo_em(model)
    assert estimate == sz.em.monte_carlo_em(model)
    assert estimate[name] == pytest.approx(truth, rel=rel)
    assert float(sz.fit_map(model).about[name]) == pytest.approx(truth, rel=rel)
    low, high = np.quantile(run_chain(model, 1_000)[name], [0.01, 0.99])
    assert low < truth < high

    held = factory(X, Y[factory], **OPTIONS, **estimate)
    assert name not in held.named_vars
    with pytest.raises(ValueError, match="no lam or t left"):
        sz.em.monte_carlo_em(held)


def test_each_group_can_have_its_own():
    model = GROUP(X, Y[GROUP], lam="adaptive", **OPTIONS)
    estimate = sz.em.monte_carlo_em(model)
    searched = np.array(sz.fit_map(model).about["lam"].split(), dtype=float)
    for lam in estimate["lam"], searched, run_chain(model, 300)["lam"].mean(axis=0):
        assert stats.spearmanr(lam, TAU).statistic < -0.4
    assert "lam" not in GROUP(X, Y[GROUP], **OPTIONS, **estimate).named_vars


def test_a_users_own_t_keeps_its_name():
    with pm.Model() as model:
        pm.Data("t", np.arange(3))
        SPARSE(X[:30, :8], Y[SPARSE][:30])
    result = sz.sample(model, 20, tune=5, chains=1, store="nonzero", progressbar=False)
    assert result.posterior["slab_t"].std() > 0


@pytest.mark.parametrize(("factory", "name"), [(GROUP, "lam"), (SPARSE, "t")])
def test_the_value_that_a_mode_reports_gives_that_mode(factory, name):
    features, y = X[:60, :12], X[:60, :3] @ [1, 0.5, -0.4] + X[:60, -1]
    fit = sz.fit_map(factory(features, y))
    again = sz.fit_map(factory(features, y, **{name: float(fit.about[name])}))
    assert fit.selected.any()
    np.testing.assert_allclose(again.beta, fit.beta, atol=1e-9)


@pytest.mark.heavy
def test_monte_carlo_em_forgets_its_start_among_many_groups():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(80, 3000))
    model = GROUP(features, features[:, :3].sum(axis=1) + rng.normal(size=80))
    assert np.ptp(np.log([sz.em.monte_carlo_em(model, random_seed=seed)["lam"] for seed in range(4)])) < 0.15
