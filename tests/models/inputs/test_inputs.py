"""Bad input is refused by the factory, with its cause; good input is read the same in every form."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.models.columns.groups import as_groups
from shrinkzoo.models.regression.preparation import prepare

NAMES = pd.Index(list("abcd"))
ARRAY, Y = problem(n=8, p=4)
X = pd.DataFrame(ARRAY, columns=NAMES, index=[f"m{i}" for i in range(8)])
BINARY = np.arange(8) % 2


def changed(values, where, value):
    values = np.array(values, dtype=float)
    values[where] = value
    return values


BAD = [
    ({"X": X.assign(c=changed(X.c, 5, np.nan))}, r"X has a missing value \(NaN\) in row 'm5', column 'c'"),
    ({"X": changed(ARRAY, (2, 1), -np.inf)}, "X has an infinite value in row 2, column 1"),
    ({"X": X.assign(b=pd.array([1, None] * 4, dtype="Int64"))}, "missing value.*'m1', column 'b'"),
    ({"X": np.ma.masked_greater(ARRAY, 1)}, "missing value"),
    ({"X": X.assign(b="high")}, "not numbers in the columns 'b'"),
    ({"X": ARRAY + 1j}, "not numbers"),
    ({"X": 0 * X + 7}, "only constant columns"),
    ({"missing": "drop"}, "missing must be one of"),
    ({"X": X.set_axis(list("abca"), axis=1)}, "repeats the column names 'a'"),
    ({"X": ARRAY[:, 0]}, "two dimensions"),
    ({"X": ARRAY[:0]}, "empty"),
    ({"X": [[1, 2], [3]]}, "rectangular"),
    ({"y": changed(Y, 3, np.nan)}, "y has a missing value.*row 3"),
    ({"y": Y[:7]}, "y has 7 rows but X has 8"),
    ({"y": ARRAY, "family": "student_t"}, "several responses need the gaussian"),
    ({"y": None}, "y must be an array"),
    ({"y": pd.Series(Y)}, "label their rows differently"),
    ({"y": np.full(8, 0.1)}, "y is constant"),
    ({"y": changed(BINARY, 4, 2), "family": "binomial"}, "y is 2 in row 'm4'.*binomial"),
    ({"y": changed(BINARY, 4, 0.5), "family": "probit"}, "y is 0.5"),
    ({"y": changed(BINARY, 0, -1), "family": "poisson"}, "y is -1.*whole number"),
    ({"y": changed(BINARY, 0, 1.5), "family": "negative_binomial"}, "y is 1.5"),
    ({"y": BINARY, "family": "gamma"}, "y is 0.*positive"),
    ({"y": np.zeros(8), "family": "poisson"}, "all zero"),
    ({"y": np.ones(8), "family": "binomial"}, "all successes"),
    ({"y": BINARY * 4, "family": "binomial", "trials": 3}, "y is 4"),
    ({"y": BINARY, "family": "binomial", "trials": 0}, "trials is 0"),
    ({"y": BINARY, "family": "binomial", "sigma": 1}, "sigma has no meaning"),
    ({"trials": 2}, "trials belongs to"),
    ({"family": "logit"}, "family must be one of"),
    ({"offset": np.zeros(3)}, "offset has 3 rows"),
    ({"offset": changed(Y, 0, np.inf)}, "offset has an infinite"),
    ({"offset": pm.Normal.dist(shape=5)}, r"offset has shape \(5,\)"),
    ({"offset": pm.Normal.dist(shape=8)}, "not the open model's"),
    ({"covariates": np.c_[BINARY, 1 - BINARY]}, "collinear"),
    ({"covariates": changed(Y, 1, np.nan)}, "covariates has a missing"),
    ({"sigma": -1}, "sigma must be positive"),
    ({"sigma": "1"}, "sigma must be a number"),
    ({"standardize": "no"}, "True or False"),
    ({"groups": {"g": ["a", "z"]}}, "'z' under 'g'"),
    ({"groups": {"g": [4]}}, "4 under 'g'"),
    ({"groups": {"g": [-1]}}, "-1 under 'g'"),
    ({"groups": {"g": []}}, "no members"),
    ({"groups": {"g": [True, False, True, False]}}, "boolean mask"),
    ({"groups": pd.Series({"a": 1, "z": 1})}, "names 'z'"),
    ({"groups": [1, 2]}, "2 labels but X has 4"),
    ({"groups": "abcd"}, "one label per column"),
    ({"groups": {"g": ["a", "b"], "h": ["b"]}}, "overlap: 'b'"),
    ({"groups": [1, 1, 2, 2], "group_prior": (0, 1)}, "shape must be positive"),
    ({"groups": [1, 1, 2, 2], "group_prior": 1}, "pair"),
    ({"group_prior": (1, 1)}, "no effect"),
    ({"s": 1, "b": 1}, "only one"),
    ({"s": [1, 2]}, "one per feature"),
    ({"b": -1}, "b must be positive"),
    ({"a": np.nan}, "a must be positive"),
    ({"grups": None}, r"hierarchical_\w+\(\) got an unexpected keyword argument 'grups'"),
]


@pytest.mark.parametrize("factory", [sz.models.hierarchical_cauchy, sz.models.hierarchical_de])
@pytest.mark.parametrize(("arguments", "message"), BAD)
def test_bad_input_names_its_cause(factory, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        factory(**{"X": X, "y": Y} | arguments)


def test_a_refused_call_leaves_the_open_model_as_it_was():
    with pm.Model() as model:
        pm.HalfNormal("sigma")
        with pytest.raises(ValueError, match="already has variables named 'sigma'"):
            sz.models.hierarchical_de(X, Y)
    assert list(model.named_vars) == ["sigma"]


def test_shared_arguments_show_in_the_signature():
    assert inspect.signature(sz.models.hierarchical_de).parameters["family"].default == "gaussian"


@pytest.mark.parametrize(
    "groups",
    [
        ["v", None, "u", "v"],
        np.array(["v", np.nan, "u", "v"], dtype=object),
        pd.Categorical(["v", None, "u", "v"]),
        pd.Series(["v", None, "u", "v"]),
        pd.Series({"d": "v", "c": "u", "a": "v"}),
        {"v": ["a", "d", "a"], "u": "c"},
        {"v": np.array([3, 0]), "u": {2}},
    ],
)
def test_every_form_of_groups_reads_alike(groups):
    read = as_groups(groups, NAMES)
    assert read.names.tolist() == ["v", "u"]
    assert read.membership.toarray().tolist() == [[1, 0, 0, 1], [0, 0, 1, 0]]


def test_whole_number_names_are_names():
    assert as_groups({"g": [1]}, pd.Index([1, 0, 5])).members(0).tolist() == [0]


def test_rows_are_matched_by_label():
    np.testing.assert_array_equal(prepare(X, pd.Series(Y, X.index).iloc[::-1]).observed.original_y, Y)


@pytest.mark.parametrize("form", [xr.DataArray(X), X.astype(object), X.convert_dtypes()])
def test_other_containers(form):
    design = prepare(form, Y)
    assert design.columns.features.tolist() == list("abcd")
    np.testing.assert_allclose(design.columns, prepare(X, Y).columns)


def test_the_model_keeps_its_own_copy_and_changes_nothing():
    data, y = ARRAY.copy(), Y.copy()
    design = prepare(data, y, standardize=False, intercept=False)
    np.testing.assert_array_equal(data, ARRAY)
    data[:], y[:] = 0, 0
    np.testing.assert_array_equal(design.columns[:].T, ARRAY)
    np.testing.assert_array_equal(design.observed.original_y, Y)


@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.integers(-8, 8), st.integers(-8, 8))
def test_working_and_original_units_give_one_prediction(seed, standardize, intercept, x_power, y_power):
    rng = np.random.default_rng(seed)
    data, fixed = rng.normal(3, 1, (9, 3)) * 10.0**x_power, rng.normal(2, 5, (9, 2))
    y = rng.normal(size=9) * 10.0**y_power
    design = prepare(data, y, covariates=fixed, standardize=standardize, intercept=intercept)
    coef = rng.normal(size=len(design.columns)) / np.abs(design.columns[:]).max(axis=1)
    values = design.named(coef, 0.7)
    eta = data @ values["beta"] + values.get("intercept", 0) + fixed @ values["covariate_effect"]
    np.testing.assert_allclose(eta, design.likelihood.unit * (coef @ design.columns), rtol=1e-8)
    np.testing.assert_allclose(np.hstack(design.unnamed(values)), np.r_[coef, 0.7], rtol=1e-8)
