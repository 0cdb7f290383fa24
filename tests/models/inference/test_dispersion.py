"""A likelihood whose fixed variance is plainly wrong fails the diagnosis, and a right one does not."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import shrinkzoo as sz
from helpers.zoo import draw
from shrinkzoo.models.inference.dispersion import overdispersion
from shrinkzoo.models.regression.description import describe


def data(rng, family, n, p, level, wrong, size=3):
    X = rng.normal(size=(n, p))
    eta = level + X[:, :size] @ np.full(size, 0.7 / np.sqrt(size))
    if family == "gaussian":
        return X, eta + rng.normal(0, 0.3 * (2 if wrong else 1), n), {"sigma": 0.3}
    if family == "binomial":
        chance = rng.beta(4 * special.expit(eta), 4 * special.expit(-eta)) if wrong else special.expit(eta)
        return X, rng.binomial(30, chance), {"trials": 30}
    if family == "gamma":
        shape = 1.5 if wrong else 5
        return X, rng.gamma(shape, np.exp(eta) / shape), {"dispersion": 0.2}
    return X, rng.poisson(np.exp(eta) * (rng.gamma(0.7, 1 / 0.7, n) if wrong else 1)), {}


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(("n", "p", "size"), [(200, 40, 3), (200, 40, 40), (120, 400, 4)])
@pytest.mark.parametrize(
    ("family", "level"), [("poisson", 3), ("poisson", 0.5), ("binomial", 0), ("gaussian", 0), ("gamma", 1)]
)
def test_it_is_found_where_it_is_and_nowhere_else(family, level, n, p, size):
    """The fit is taken to have selected the true features, or as many more as would fit the excess away."""
    rng = np.random.default_rng(0)
    found = {}
    for wrong in False, True:
        verdicts = []
        for _ in range(5):
            X, y, options = data(rng, family, n, p, level, wrong, size)
            model = sz.models.spike_slab(X, y, family=family, **options)
            selected = np.arange(p) < (max(size, min(p, n) // 2) if wrong else size)
            verdicts.append(overdispersion(describe(model), model, [], selected.copy) is not None)
        found[wrong] = sum(verdicts)
    assert found[False] == 0
    assert found[True] >= 4


def test_many_small_effects_under_a_ridge_are_no_excess():
    X, y, _ = data(np.random.default_rng(0), "poisson", 100, 300, 2, wrong=False, size=300)
    assert sz.fit_map(sz.models.ridge(X, y, family="poisson")).misfit is None


@pytest.mark.heavy
@pytest.mark.parametrize("fit", [sz.fit_map, lambda model: draw(model, 100)], ids=["mode", "posterior"])
def test_features_that_take_up_the_excess_do_not_hide_it(fit, tmp_path):
    X, y, _ = data(np.random.default_rng(0), "poisson", 80, 300, 3, wrong=True)
    sz.save(fit(sz.models.spike_slab(X, y, family="poisson")), tmp_path / "result.nc")
    result = sz.load(tmp_path / "result.nc")
    diagnosis = sz.diagnose(result)
    assert not diagnosis.ok
    assert 'family="negative_binomial"' in str(diagnosis)
    with pytest.warns(sz.ErrorRateWarning, match="overdispersed"):
        sz.select(result, fdr=0.1)
    assert "overdispersed" not in str(
        sz.diagnose(fit(sz.models.spike_slab(X, y, family="negative_binomial")))
    )


@pytest.mark.parametrize("wrong", [False, True])
@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_a_likelihood_of_the_users_own(family, wrong):
    rng = np.random.default_rng(0)
    X, y, _ = data(rng, family, 200, 20, 1.0, wrong)
    with pm.Model() as model:
        eta = pm.Normal("level") + sz.terms.spike_slab(X, unit=1)
        if family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        elif family == "binomial":
            pm.Binomial("y", 30, logit_p=eta, observed=y)
        else:
            pm.Normal("y", eta, 0.3, observed=y)
    selected = np.arange(20) < 3
    point = {"level": 1.0, "beta": 0.4 * selected}
    found = overdispersion(describe(model), model, [point], selected.copy)
    assert (found and found.family) == (family if wrong else None)
