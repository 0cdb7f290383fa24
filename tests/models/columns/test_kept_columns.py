"""A constant column changes nothing, a gap is its column's mean, and a response may have any two values."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import KINDS, build
from shrinkzoo.factories import takes
from shrinkzoo.models.columns import kept
from shrinkzoo.models.columns import storage as columns
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.regression.preparation import prepare

pytestmark = pytest.mark.filterwarnings("ignore:.*constant columns")
ARRAY, y = problem(p=6)
X = pd.DataFrame(ARRAY, columns=list("abcdef"))
WIDE = X.assign(one=1.0, zero=0.0, rounded=np.resize([0.3, 0.1 + 0.2], len(X)))[
    ["one", "a", "b", "zero", "rounded", "c", "d", "e", "f"]
]
USED = [1, 2, 5, 6, 7, 8]


def arguments_for(prior, frame):
    group = {"one": "lost", "a": "u", "b": "u", "zero": "u", "c": "v", "d": "v", "e": "w"}
    arguments = {"groups": [group.get(name) for name in frame], "graph": sz.graphs.chain(frame.columns)}
    arguments |= {"lam": 1.0, "t": 1.0}
    return {key: value for key, value in arguments.items() if takes(prior, key)}


@pytest.mark.parametrize("prior", KINDS)
def test_constant_columns_change_nothing_and_get_one_warning(prior):
    with pytest.warns(UserWarning, match="'one', 'zero', 'rounded'.*covariates.*: 0") as caught:
        model = build(prior, WIDE, y, covariates=np.ones(len(y)), **arguments_for(prior, WIDE))
    assert len(caught) == 1
    wide, plain = sz.fit_map(model), sz.fit_map(build(prior, X, y, **arguments_for(prior, X)))
    pd.testing.assert_frame_equal(sz.summary(wide), sz.summary(plain))
    assert wide.groups.names.equals(plain.groups.names)
    assert wide.by_feature["position"].values.tolist() == USED
    assert [wide.about[key] for key in ("width", "covariate_width", "covariate_positions")] == ["9", "1", ""]


def test_arguments_go_by_the_columns_that_were_given():
    values = np.arange(1.0, 10)
    labelled = pd.Series(values, WIDE.columns)
    for s in values, labelled[::-1], labelled[X.columns], labelled.to_dict(), values[USED]:
        np.testing.assert_array_equal(describe(sz.models.hierarchical_de(WIDE, y, s=s)).prior.s, values[USED])
    groups = {"lost": [0], "u": [1, 2, 3], "v": [5, 6, 7, 8]}
    for lam in [9, 1, 2, 9], {"v": 2, "u": 1}:
        prior = describe(sz.models.group_spike_slab(WIDE.to_numpy(), y, groups=groups, lam=lam)).prior
        assert dict(zip(prior.groups.names, prior.held["lam"], strict=True)) == {"u": 1, "v": 2}
    start = np.r_[5, 0, 0, 5, 5, 1, 0, 0, 0]
    np.testing.assert_allclose(
        sz.fit_map(sz.models.neg(WIDE, y), init=start).beta,
        sz.fit_map(sz.models.neg(X, y), init=start[USED]).beta,
    )


def test_a_chain_closes_up_and_other_graphs_lose_the_edges():
    def edges(graph):
        matrix = describe(sz.models.ising_spike_slab(WIDE, y, graph=graph)).prior.couplings.graph
        return np.argwhere(np.triu(matrix.toarray())).tolist()

    assert edges(sz.graphs.chain(WIDE.columns)) == [[j, j + 1] for j in range(5)]
    apart = [[0, 1], [2, 3], [3, 4], [4, 5]]
    assert edges(sz.graphs.chain(WIDE.columns, [1] * 4 + [2] * 5)) == apart
    assert edges([(j, j + 1) for j in range(8)]) == apart
    pd.testing.assert_frame_equal(sz.graphs.from_correlation(WIDE, 0.1), sz.graphs.from_correlation(X, 0.1))


def test_without_an_intercept_only_zeros_are_left_out():
    assert prepare(WIDE, y, intercept=False).columns.kept.left_out.tolist() == ["zero"]


CALLS = np.random.default_rng(0).integers(0, 3, (len(y), 8)).astype(float)
CALLS[np.random.default_rng(1).random(CALLS.shape) < 0.2] = np.nan
CALLS[:, 2], CALLS[~np.isnan(CALLS[:, 4]), 4] = np.nan, 2
GAPPY = {
    "array": CALLS,
    "float32": CALLS.astype(np.float32),
    "nullable": pd.DataFrame(CALLS).astype("Int8"),
    "objects": pd.DataFrame(CALLS).astype("Int8").astype(object).to_numpy(),
    "masked": np.ma.masked_equal(np.nan_to_num(CALLS, nan=-1).astype(np.int8), -1),
    "sparse": scipy.sparse.csr_array(CALLS),
}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("form", GAPPY)
def test_gaps_are_filled_with_means(form, large, monkeypatch):
    varying = pd.DataFrame(CALLS).drop(columns=[2, 4])
    expected = prepare(varying.fillna(varying.mean()), y)
    for module in (columns, kept) if large else ():
        monkeypatch.setattr(module, "LARGE", 100)
    with pytest.raises(ValueError, match='missing="mean"'):
        prepare(GAPPY[form], y)
    design = prepare(GAPPY[form], y, missing="mean")
    assert isinstance(design.columns.values, columns.PackedColumns) == large
    np.testing.assert_allclose(design.columns[:], expected.columns, atol=1e-6)
    np.testing.assert_allclose(design.by_feature["fill"], varying.mean(), rtol=1e-6)
    again = design.columns.kept.restore(design.columns.original_features)
    again = again.toarray() if scipy.sparse.issparse(again) else again
    np.testing.assert_allclose(again[:, varying.columns], varying, atol=1e-12)


@pytest.mark.parametrize(("factor", "dtype", "error"), [(1, np.int8, 1 / 128), (3, np.float32, 1e-6)])
def test_only_allele_counts_have_their_means_rounded_to_fit_a_byte(factor, dtype, error, monkeypatch):
    for module, name in (columns, "LARGE"), (kept, "LARGE"), (kept, "HUGE"):
        monkeypatch.setattr(module, name, 100)
    varying = factor * pd.DataFrame(CALLS).drop(columns=[2, 4])
    design = prepare(varying, y, missing="mean")
    fill = design.by_feature["fill"]
    assert design.columns.values.coding.dtype == dtype
    np.testing.assert_allclose(fill, varying.mean(), rtol=0, atol=error)
    expected = prepare(np.where(varying.isna(), fill, varying), y)
    np.testing.assert_allclose(design.columns[:], expected.columns[:], atol=1e-12)
    again = design.columns.original_features
    np.testing.assert_array_equal(design.columns.kept.restore(again), varying)


def test_covariates_are_filled_too():
    record = describe(sz.models.ridge(X, y, covariates=CALLS[:, 1:4], missing="mean")).record
    assert record.covariate_positions == [0, 2]
    np.testing.assert_allclose(record.covariate_fill, np.nanmean(CALLS[:, [1, 3]], 0))


@pytest.mark.parametrize("form", [np.asarray, pd.Series, pd.Categorical, lambda values: values[:, None]])
@pytest.mark.parametrize(
    ("failure", "success"), [(1, 2), (-1, 1), (2.5, 7), (-1, 0), ("1", "2"), ("9", "10")]
)
def test_a_binary_response_is_any_two_values(failure, success, form):
    with pytest.warns(UserWarning, match=f"1 for '?{success}.* and 0 for '?{failure}"):
        design = prepare(X, form(np.where(y > 0, success, failure)), family="binomial")
    np.testing.assert_array_equal(design.observed.y, y > 0)
    assert design.observed.success == str(success)


def test_what_needs_no_coding_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        for response in y > 0, pd.array(y > 0), pd.Categorical(y > 0), np.where(y > 0, "1", "0"):
            np.testing.assert_array_equal(prepare(X, response, family="probit").observed.y, y > 0)
        np.testing.assert_array_equal(
            prepare(X, 1 + (y > 0), family="binomial", trials=2).observed.y, 1 + (y > 0)
        )
