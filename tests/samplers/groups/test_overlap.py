"""Overlapping groups under a point mass, against enumeration."""

import itertools

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import shrinkzoo as sz
from helpers.data import correlated, log_likelihood, problem
from helpers.proofs import Z_LIMIT, importance_mean_and_error, mean_and_error, run_chain, tallied_chances
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers.groups.transition import GroupTransition

SPARSE = sz.models.sparse_group_spike_slab
PATHWAYS = {"u": [0, 1], "v": [1, 2, 3], "w": [0, 1, 3]}
HOLDS = np.array([np.isin(range(4), members) for members in PATHWAYS.values()])
PLAIN = {"standardize": False, "intercept": False}


def shared_gene(seed=0):
    """Gene 0 is in two pathways. Only "driver" has other effects."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 60))
    pathways = {"driver": range(6), "bystander": [0, *range(6, 11)]}
    pathways |= {f"null{k}": range(k, k + 6) for k in range(10, 55, 4)}
    return X, X[:, :6].sum(axis=1) + rng.normal(size=80), pathways


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(("family", "pi1"), [("gaussian", None), ("gaussian", 0.4), ("poisson", None)])
def test_against_importance_sampling(family, pi1):
    X, y = problem(family, n=9, p=4, effects=(0.8,), rho=0.7, intercept=0)
    rng, size = np.random.default_rng(0), 400_000
    pi0 = rng.random((size, 1))
    on = rng.random((size, 3)) > pi0
    included = (on @ HOLDS) & (rng.random((size, 4)) > (pi1 or rng.random((size, 1))))
    tau = np.abs(rng.normal(0, np.sqrt(0.4 / rng.exponential(size=(size, 1))), (size, 4)))
    beta = included * tau * rng.normal(size=(size, 4))
    with np.errstate(all="ignore"):
        log_weight = np.nan_to_num(log_likelihood(family, y, beta @ X.T, 1.0).sum(axis=1), nan=-np.inf)
    exact, exact_error = importance_mean_and_error(np.hstack([included, on, pi0, np.tanh(beta)]), log_weight)

    noise = {"sigma": 1.0} if family == "gaussian" else {}
    model = SPARSE(X, y, groups=PATHWAYS, family=family, t=0.4, pi1=pi1, **noise, **PLAIN)
    draws = run_chain(model, 8_000)
    found = [draws["beta"] != 0, draws["group_on"], draws["pi0"][:, None], np.tanh(draws["beta"])]
    mean, error = mean_and_error(np.hstack(found))
    assert np.abs((mean - exact) / np.hypot(error, exact_error)).max() < Z_LIMIT
    mean, error = mean_and_error(tallied_chances(model, 100, 50))
    assert np.abs((mean - exact[:4]) / np.hypot(error, exact_error[:4])).max() < Z_LIMIT


def test_the_models_density_sums_to_that_of_disjoint_groups():
    """A group that only repeats another is the same as one group that is likelier to be on."""
    X, y = problem("gaussian", n=9, p=3)
    given = {"t": 1.0, "pi1": 0.3, "sigma": 1.0, **PLAIN}
    twice = SPARSE(X, y, groups={"u": [0, 1, 2], "v": [0, 1, 2]}, pi0=0.6, **given)
    once = SPARSE(X, y, groups=[0, 0, 0], pi0=0.36, **given)
    logp = {model: model.compile_logp(mode="FAST_COMPILE") for model in (twice, once)}
    for beta in np.zeros(3), np.array([0.5, 0.0, -1.0]):
        point = {"beta": beta, "slab_variance_log__": np.array(0.2)}
        settings = [logp[twice](point | {"group_on": np.int8(on)}) for on in np.ndindex(2, 2)]
        assert special.logsumexp(settings) == pytest.approx(logp[once](point))
        assert np.isfinite(settings[0]) == (not beta.any())


@given(st.lists(st.booleans(), min_size=5, max_size=5))
def test_a_scouts_prior_of_a_pattern_is_exact_for_disjoint_groups(included):
    X, y = problem("gaussian", n=9, p=5)
    group, included = np.array([0, 1, 0, 2, 1]), np.array(included)
    transition = GroupTransition(describe(SPARSE(X, y, groups=group, k=1)), 1)
    exact = sum(
        np.prod(stats.bernoulli(0.3).pmf(on))
        * np.prod(stats.bernoulli(0.6 * np.array(on)[group]).pmf(included))
        for on in np.ndindex(2, 2, 2)
    )
    assert transition._log_pattern(included, np.zeros(0, bool), 0.7, 0.4) == pytest.approx(np.log(exact))


@pytest.mark.parametrize("seed", range(4))
def test_the_mode_is_the_most_probable_pattern_and_cover(seed):
    rng = np.random.default_rng(seed)
    X = correlated(rng, 30, 4)
    y = X @ (rng.random(4) < 0.5) + rng.normal(size=30)
    fit = sz.fit_map(
        SPARSE(X, y, groups=PATHWAYS, t=1.0, pi0=0.8, sigma=1.0, **PLAIN), n_starts=5, random_seed=0
    )

    def log_posterior(on, included):
        eligible = np.array(on) @ HOLDS > 0
        if (included & ~eligible).any():
            return -np.inf
        prior = stats.bernoulli(0.2).logpmf(on).sum()
        prior += special.betaln(1 + included.sum(), 1 + eligible.sum() - included.sum())
        return prior + stats.multivariate_normal(cov=np.eye(30) + (X * included) @ X.T).logpdf(y)

    states = itertools.product(np.ndindex(2, 2, 2), np.array([*np.ndindex(2, 2, 2, 2)], dtype=bool))
    best = max(itertools.starmap(log_posterior, states))
    assert log_posterior(fit.group_on.values, fit.selected) == pytest.approx(best)
    assert np.isfinite(fit.logp)


@pytest.mark.parametrize("store", ["all", "nonzero"])
def test_pathways_compete_for_a_shared_gene(store, tmp_path):
    X, y, pathways = shared_gene()
    model = SPARSE(X, y, groups=pathways)
    fit = sz.fit_map(model)
    posterior = sz.sample(model, 400, tune=100, chains=2, start=fit, store=store, random_seed=0, quiet=True)
    for result in fit, posterior:
        sz.save(result, tmp_path / "result.nc")
        table = sz.summary_groups(sz.load(tmp_path / "result.nc"))
        assert table.index[table["selected"]].tolist() == ["driver"]
        assert table.loc["bystander", "n_selected"] == 1
        assert sz.select(result, hierarchical=True) == [*range(6)]
    np.testing.assert_allclose(table["pip"], posterior.posterior["group_on"].mean(("chain", "draw")))
    assert table.loc["driver", "pip"] > 0.99
    assert table.loc["bystander", "pip"] < 0.2
    assert sz.top_models(posterior, 1, level="group")["members"][0] == ("driver",)
    assert sz.diagnose(posterior).table.loc["group_on[bystander]", "pip"] < 0.2


@pytest.mark.heavy
def test_plain_pymc_draws_the_switches_and_refuses_to_fix_them():
    X, y, pathways = shared_gene()
    model = SPARSE(X, y, groups=pathways)
    quick = {"tune": 50, "chains": 1, "progressbar": False, "random_seed": 0}
    posterior = pm.sample(200, model=model, **quick)
    assert sz.summary_groups(posterior).query("selected").index.tolist() == ["driver"]
    assert posterior.posterior["group_included"].sel(group="bystander").mean() < 0.2
    with pytest.raises(ValueError, match="group_on moves together"):
        pm.sample(5, model=pm.do(model, {"group_on": np.ones(len(model.coords["group"]), "int8")}), **quick)


def test_a_start_whose_effects_no_group_covers_is_mended():
    X, y, pathways = shared_gene()
    transition, rng = GroupTransition(describe(SPARSE(X, y, groups=pathways)), 1), np.random.default_rng(0)
    values = transition.start(transition.description, rng)
    values |= {"beta": np.eye(60)[3], "group_on": 0 * values["group_on"]}
    assert np.flatnonzero(transition.values(transition.state(values))["group_on"]).tolist() == [0]


def test_members_that_were_not_measured_are_left_out_of_pathways_alone():
    data = sz.datasets.simulate_groups(1, n=9, random_seed=0)
    X, y = data.X.iloc[:, :3], data.y
    with pytest.warns(UserWarning, match="left out: 'x9'"):
        SPARSE(X, y, groups={"u": ["x1", "x2"], "v": ["x2", "x9"]})
    with pytest.raises(ValueError, match="no such column"):
        SPARSE(X, y, groups={"u": ["x1", "x2"], "v": ["x3", "x9"]})
