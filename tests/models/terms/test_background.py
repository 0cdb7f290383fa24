"""A relationship matrix as it is read, and the model that a background makes."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shrinkzoo as sz
from helpers.data import correlated, problem
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.regression.preparation import prepare

X, y = problem(n=12, p=5)
NAMES = [f"mouse{i}" for i in range(12)]
FRAME = pd.DataFrame(X, NAMES)
K = np.cov(correlated(np.random.default_rng(0), 12, 40))
LABELLED = pd.DataFrame(K, NAMES, NAMES)


def read(background, X=X):
    return prepare(X, y, background=background).background


@given(st.integers(3, 20), st.integers(1, 30), st.floats(-6, 6), st.integers(0, 1000))
def test_any_covariance_is_kept_whatever_its_rank_and_unit(n, rank, log_unit, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, rank))
    matrix = 10**log_unit * root @ root.T
    background = prepare(rng.normal(size=(n, 2)), rng.normal(size=n), background=matrix).background
    assert len(background.values) == min(n, rank)
    np.testing.assert_allclose(background.matrix, matrix, atol=1e-8 * 10**log_unit)
    raw = rng.normal(size=len(background.values))
    assert background.variance(raw) == pytest.approx(background.on_rows(raw).var())


@given(st.integers(4, 25), st.integers(1, 25), st.integers(0, 1000))
def test_the_rotation_is_orthogonal_and_makes_the_features_matrix_diagonal(n, p, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) * rng.uniform(0.1, 10, p)
    background = prepare(X, rng.normal(size=n), background=True).background
    rotation = background.rotate(np.eye(n))
    Z = stats.zscore(X)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(n), atol=1e-9)
    np.testing.assert_allclose(rotation.T @ Z @ Z.T @ rotation / p, np.diag(background.spectrum), atol=1e-7)


@given(st.permutations(NAMES), st.permutations(NAMES))
def test_a_labelled_matrix_is_matched_on_both_axes(down, across):
    np.testing.assert_allclose(read(LABELLED.loc[down, across], FRAME).matrix, K, atol=1e-10)


def test_a_labelled_matrix_may_have_other_rows():
    background = prepare(FRAME[3:], y[3:], background=LABELLED).background
    np.testing.assert_allclose(background.matrix, K[3:, 3:], atol=1e-10)


def test_rounding_is_no_error():
    singular = np.corrcoef(X)
    assert np.linalg.eigvalsh(singular.round(3)).min() < -1e-4
    np.testing.assert_allclose(read(singular.round(3)).matrix, singular, atol=3e-3)


def estimated(how, seed):
    """Genotypes of 80 families of three, their relationships, and an estimate that is indefinite."""
    rng = np.random.default_rng(seed)
    Z = stats.zscore(rng.normal(size=(80, 200)).repeat(3, axis=0) + 0.7 * rng.normal(size=(240, 200)))
    exact = Z @ Z.T / 200
    seen = 1.0 * (rng.random(Z.shape) > 0.1)
    by_pair = (Z * seen) @ (Z * seen).T / (seen @ seen.T)
    return Z, exact, by_pair if how == "by pair" else np.where(exact > 0.05, exact, 0.0)


@pytest.mark.parametrize("how", ["by pair", "cut off"])
@given(seed=st.integers(0, 1000))
def test_an_indefinite_estimate_is_mended_and_loses_next_to_nothing(how, seed):
    Z, exact, matrix = estimated(how, seed)
    assert np.linalg.eigvalsh(matrix)[0] < -0.05
    mended = prepare(Z[:, :2], Z[:, 2], background=matrix).background.matrix
    assert np.linalg.eigvalsh(mended)[0] > -1e-9
    assert np.trace(mended) == pytest.approx(np.trace(matrix), rel=0.03)
    assert np.linalg.norm(mended - exact) < 1.05 * np.linalg.norm(matrix - exact)


def test_one_inconsistent_family_costs_the_others_little():
    matrix = np.eye(12)
    matrix[0, 1:3] = matrix[1:3, 0] = 0.9
    matrix[3, 4] = matrix[4, 3] = matrix[5, 6] = matrix[6, 5] = 0.5
    matrix[3:, 3:] *= 1.2
    matrix[7, 8] = matrix[8, 7] = 0.9
    matrix[9, 10] = matrix[10, 9] = 0.7
    lost = np.trace(matrix[3:, 3:] - read(matrix).matrix[3:, 3:])
    assert lost <= -2 * np.linalg.eigvalsh(matrix)[0]


@pytest.mark.parametrize("how", ["by pair", "cut off"])
@pytest.mark.parametrize("method", ["map", pytest.param("mcmc", marks=pytest.mark.heavy)])
def test_an_indefinite_estimate_predicts_as_the_exact_matrix_does(how, method):
    Z, exact, matrix = estimated(how, 0)
    rng = np.random.default_rng(1)
    trait = Z[:, 0] + Z @ rng.normal(0, 0.07, 200) + rng.normal(size=240)
    new = np.arange(240) % 6 == 0
    fit = sz.fit_map if method == "map" else partial(sz.sample, draws=300, random_seed=0, quiet=True)

    def predicted(K):
        result = fit(sz.models.spike_slab(Z[~new, :10], trait[~new], background=K[~new][:, ~new]))
        related = np.c_[K[new][:, ~new], K[new][:, new]]
        return sz.predict(result, Z[new, :10], background=related, interval=0.9)

    found, expected = predicted(matrix), predicted(exact)
    width, exact_width = (each["upper"] - each["lower"] for each in (found, expected))
    assert np.abs(found["estimate"] - expected["estimate"]).mean() < exact_width.mean() / 4
    assert (width / exact_width).between(2 / 3, 3 / 2).all()


@pytest.mark.parametrize("loadings", [None, 20])
def test_a_new_row_keeps_a_variance_of_its_own(loadings, monkeypatch):
    """Without its relationship to itself, after mending, and whether or not every loading is kept."""
    if loadings:
        monkeypatch.setattr("shrinkzoo.em.latent.background.MOST_LOADINGS", 240 * loadings)
    Z, _, matrix = estimated("cut off", 0)
    rng = np.random.default_rng(1)
    trait = Z @ rng.normal(0, 0.1, 200) + rng.normal(size=240)
    fit = sz.fit_map(sz.models.spike_slab(Z[:, :10], trait, background=matrix))
    related = np.array([np.zeros(240), 0.06 * np.eye(240)[0], 5 * matrix[0]])
    found = sz.predict(fit, np.zeros((3, 10)), background=related, interval=0.9)
    unrelated, distant, extreme = found["upper"] - found["lower"]
    assert distant == pytest.approx(unrelated, rel=0.1)
    assert extreme > 0


@pytest.mark.parametrize(
    ("background", "message"),
    [
        (np.tril(K), "not symmetric"),
        (LABELLED + np.eye(12, k=3), "not symmetric: between the rows 'mouse0', 'mouse3'"),
        (K.max() - K, "not positive semi-definite"),
        (-K, "not positive semi-definite|not symmetric"),
        (np.eye(12) - 0.3, "not positive semi-definite.*eigenvalues"),
        (np.eye(12) + 2 * (np.eye(12, k=11) + np.eye(12, k=-11)), "2 between rows that have 1 and 1"),
        (K - np.diag(np.diag(K)), "not positive semi-definite"),
        (np.ones((12, 12)), "only an intercept"),
        (np.zeros((12, 12)), "only an intercept"),
        (K[:5], "square"),
        (K[1:, 1:], "has 11 rows but X has 12"),
        (np.where(np.eye(12, k=1), np.nan, K), "missing value"),
        (LABELLED.iloc[1:, 1:], "no row for X's 'mouse0'"),
        (LABELLED.add_suffix("x"), "rows and its columns differently"),
        ("yes", "True, False or a square"),
        (1, "True, False or a square"),
    ],
)
def test_a_bad_matrix_is_refused_with_the_cause(background, message):
    with pytest.raises(ValueError, match=message):
        read(background, FRAME)


def test_a_changeable_x_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"cannot follow pm\.set_data"):
        sz.models.spike_slab(pm.Data("X", X), y, background=True)


@pytest.mark.parametrize("background", [True, K], ids=["features", "matrix"])
def test_the_models_own_draws_have_the_stated_covariance(background):
    """Beyond the sparse part, it is sigma^2 (I + ratio K), for a K that gives the rows a variance of 1."""
    model = sz.models.ridge(X, y, background=background, scale=1e-9, sigma=2.0, intercept=False)
    fixed = pm.do(model, {"background_ratio": 1.5})
    draws = pm.draw(fixed["y"], 20_000, random_seed=0, mode="FAST_COMPILE")
    columns = describe(model).design.columns[:]
    matrix = columns.T @ columns if background is True else K
    unit = np.diag(matrix).mean() - (0 if background is True else matrix.mean())
    expected = 4 * (np.eye(12) + 1.5 * matrix / unit)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=4.5 * np.sqrt(2 / 20_000) * expected.max())
