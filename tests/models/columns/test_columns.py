"""A packed X gives what a dense one gives."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse

import shrinkzoo as sz
from helpers.proofs import run_chain
from helpers.zoo import KINDS, build, draw
from shrinkzoo.models.columns import storage as columns
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.regression.preparation import prepare
from shrinkzoo.samplers import neighbours

rng = np.random.default_rng(0)
COUNTS = rng.binomial(2, 0.2, (40, 50))
y = 2.0 * COUNTS[:, 0] - 2 * COUNTS[:, 9] + 0.5 * rng.normal(size=40)
FORMS = {
    "int8": COUNTS.astype(np.int8),
    "whole floats": pd.DataFrame(COUNTS.astype(float)),
    "fractional counts": np.where(COUNTS == 1, 37 / 64, COUNTS),
    "float32": (COUNTS * 0.3 + 1000).astype(np.float32),
    "sparse": scipy.sparse.coo_array(COUNTS * 0.3),
}


def both(monkeypatch, make):
    dense = make()
    with monkeypatch.context() as patch:
        patch.setattr(columns, "LARGE", 200)
        return dense, make()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "options", [{"covariates": np.arange(40)}, {"intercept": False, "standardize": False}]
)
def test_it_acts_as_the_dense_matrix(form, options, monkeypatch):
    dense, packed = both(monkeypatch, lambda: prepare(FORMS[form], y, **options))
    assert isinstance(packed.columns.values, columns.PackedColumns)
    A, B, coef = dense.columns, packed.columns, rng.normal(size=(2, len(dense.columns)))
    original = B.original_features
    for found, expected in [
        (np.asarray(B), A),
        (B[[7, 3]], A[[7, 3]]),
        (B @ y, A @ y),
        (B @ A[:2].T, A @ A[:2].T),
        (coef @ B, coef @ A),
        (packed.norms, dense.norms),
        (original @ np.ones(50), FORMS[form] @ np.ones(50)),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("prior", KINDS)
@pytest.mark.parametrize(("form", "family"), [("int8", "gaussian"), ("sparse", "binomial")])
@pytest.mark.heavy
def test_modes_and_chains_are_the_same(prior, form, family, monkeypatch):
    fixed = {"group_spike_slab": {"lam": 0.5}, "sparse_group_spike_slab": {"t": 2.0}}.get(prior, {})
    response = y if family == "gaussian" else y + np.sin(np.arange(40)) > 0
    models = both(monkeypatch, lambda: build(prior, FORMS[form], response, family=family, **fixed))
    np.testing.assert_allclose(*(sz.fit_map(model).beta for model in models), atol=1e-5)
    nearest = neighbours._nearest(describe(models[0]).design)
    monkeypatch.setattr(neighbours, "_nearest", lambda _: nearest)  # Rounding would break their ties.
    if "slab" in prior:  # One seed gives one path, until rounding errors grow.
        first, second = (run_chain(model, 4, sweeps=2, burn=0, informed=True) for model in models)
        np.testing.assert_allclose(first["beta"], second["beta"], atol=1e-6)
    else:
        assert np.corrcoef(*(sz.predict(draw(model, 50), FORMS[form]) for model in models))[0, 1] > 0.95


def test_the_pymc_model_is_the_same(monkeypatch):
    dense, packed = both(monkeypatch, lambda: sz.models.ridge(FORMS["sparse"], y))
    point = {name: rng.normal(size=np.shape(value)) for name, value in dense.initial_point().items()}
    for graph in pm.Model.compile_logp, pm.Model.compile_dlogp:
        np.testing.assert_allclose(*(graph(model, mode="FAST_COMPILE")(point) for model in (dense, packed)))


def test_bad_values_are_found_without_a_dense_copy(monkeypatch):
    monkeypatch.setattr(columns, "LARGE", 200)
    X = COUNTS * 0.3
    X[:, 5] = 0
    with pytest.warns(UserWarning, match="constant columns: 5"):
        prepare(scipy.sparse.csr_array(X), y)
    X[3, 5] = np.nan
    with pytest.raises(ValueError, match="row 3, column 5"):
        prepare(scipy.sparse.csr_array(X), y)


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["spike_slab", "neg_group", "laplace"])
def test_a_large_x_is_fitted_and_never_made_dense(prior, monkeypatch):
    X = np.random.default_rng(1).integers(0, 3, (400, 22_000), dtype=np.int8)
    response = X[:, [5, 9000, 20_000]].sum(axis=1) + np.random.default_rng(2).normal(size=400)
    rows = columns.PackedColumns.__getitem__

    def few_rows(self, chosen):
        found = rows(self, chosen)
        assert found.size < X.size / 4
        return found

    monkeypatch.setattr(columns.PackedColumns, "__getitem__", few_rows)
    fit = sz.fit_map(build(prior, X, response))
    assert {5, 9000, 20_000} <= set(sz.select(fit))
    assert fit.sigma == pytest.approx(1, abs=0.15)
