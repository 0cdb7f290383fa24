"""Permuting the rows, columns or groups of labelled input changes nothing but the order."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.estimators import ShrinkzooRegressor
from shrinkzoo.models.columns.graph import as_graph
from shrinkzoo.models.columns.groups import as_groups
from shrinkzoo.models.regression.description import describe

N, P = 40, 6
ARRAY, Y = problem(n=N, p=P)
LABELS = {
    "positions": lambda size: np.arange(size),
    "from one": lambda size: np.arange(size) + 1,
    "identifiers": lambda size: 7 * np.arange(size) + 100,
    "objects": lambda size: np.arange(size).astype(object),
    "text": lambda size: np.array([f"v{i}" for i in range(size)]),
}
cases = given(st.sampled_from(list(LABELS)), st.integers(0, 2**32))
pytestmark = pytest.mark.filterwarnings("ignore:.*(constant columns|matched by label)")


def inputs(kind, seed=None):
    """The same labelled data every time. With a seed, each piece is in an order of its own."""
    rng = np.random.default_rng(seed)

    def mixed(data):
        return data if seed is None else data.iloc[rng.permutation(len(data))]

    rows, names, groups = (pd.Index(LABELS[kind](size)) for size in (N, P, 3))
    X = pd.DataFrame(ARRAY, rows, names)
    X[names[3]] = 1.0
    membership = pd.Series(groups.repeat(2), names)
    return {
        "X": mixed(mixed(X).T).T,
        "y": mixed(pd.Series(Y, rows)),
        "offset": mixed(pd.Series(np.sin(np.arange(N)), rows)),
        "covariates": mixed(pd.Series(np.cos(np.arange(N)), rows, name="age")),
        "folds": mixed(pd.Series(np.arange(N) % 2, rows)),
        "groups": mixed(membership),
        "members": {
            name: each.index.tolist() for name, each in mixed(membership).groupby(membership, sort=False)
        },
        "by_feature": mixed(pd.Series(np.linspace(0.5, 2, P), names)),
        "by_group": mixed(pd.Series([1.0, 2.0, 3.0], groups)),
        "graph": mixed(sz.graphs.chain(names)),
    }


def shared(data):
    return {key: data[key] for key in ("X", "y", "offset", "covariates")}


def assert_same(find, kind, seed):
    found, expected = find(inputs(kind, seed)), find(inputs(kind))
    assert len(found) == len(expected)
    np.testing.assert_allclose(found.loc[expected.index], expected, atol=1e-4)


@pytest.mark.heavy
@settings(max_examples=15, deadline=None)
@cases
def test_modes_folds_and_scans(kind, seed):
    def model(data):
        return sz.models.hierarchical_de(**shared(data), s=data["by_feature"])

    def mode(data):
        return sz.fit_map(model(data), init=data["by_feature"]).beta.to_pandas()

    def grouped(data):
        return sz.fit_map(
            sz.models.hierarchical_de(**shared(data), groups=data["groups"])
        ).group_weight.to_pandas()

    def scan(data):
        results = sz.fit_many(
            "ridge", data["X"], data["y"], offset=data["offset"], covariates=data["covariates"]
        )
        return results[0].beta.to_pandas()

    def estimator(data):
        fitted = ShrinkzooRegressor("hierarchical_de", groups=data["members"])
        fitted.fit(data["X"], data["y"], offset=data["offset"])
        new = data["X"] if kind == "text" else inputs(kind)["X"]  # scikit-learn refuses reordered text.
        return pd.Series(fitted.predict(new, offset=data["offset"]), new.index)

    for find in (
        mode,
        grouped,
        scan,
        estimator,
        lambda data: sz.kfold(model(data), data["folds"], method="map"),
    ):
        assert_same(find, kind, seed)


@pytest.mark.heavy
@settings(max_examples=15, deadline=None)
@cases
def test_groups_and_graphs(kind, seed):
    def slab(data):
        model = sz.models.group_spike_slab(**shared(data), groups=data["members"], lam=data["by_group"], k=1)
        prior = describe(model).prior
        return pd.Series(prior.held_slab[prior.group_of], describe(model).design.columns.features)

    def field(data):
        model = sz.models.ising_spike_slab(**shared(data), graph=data["graph"], log_odds=data["by_feature"])
        prior = describe(model).prior
        return pd.Series(prior.couplings.graph @ prior.log_odds, describe(model).design.columns.features)

    def built(data):
        names, weight = data["X"].columns, data["by_feature"]
        graphs = sz.graphs.from_groups(data["members"], names), sz.graphs.from_correlation(data["X"], 0.1)
        return pd.DataFrame(
            {k: as_graph(each, names) @ weight.loc[names] for k, each in enumerate(graphs)}, names
        )

    for find in slab, field, built:
        assert_same(find, kind, seed)


def test_labels_and_positions_are_not_mixed_among_numbered_columns():
    for names in pd.Index([5, 1, 9], dtype=object), pd.Index([5.0, 1.0, 9.0]), pd.CategoricalIndex([5, 1, 9]):
        with pytest.raises(ValueError, match="labelled by numbers"):
            as_groups({"g": [0, 9]}, names)
    with pytest.warns(UserWarning, match="left out: 4"):
        assert as_groups({"g": [9, 4]}, pd.Index([5, 1, 9]), allow_overlap=True).members(0).tolist() == [2]


def test_numbers_among_columns_numbered_in_text():
    names = pd.Index(["1", "2", "3"])
    assert as_groups({"g": [1], "h": [2, 3]}, names).members(0).tolist() == [0]
    assert as_groups({"g": [0], "h": [1, 2]}, names).members(0).tolist() == [0]
    with pytest.raises(ValueError, match="could be positions or"):
        as_groups({"g": [1, 2]}, names)


def test_an_adjacency_table_goes_by_its_labels():
    table = pd.DataFrame([[0, 2, 0], [2, 0, 0], [0, 0, 0]], [2, 0, 1], [2, 0, 1])
    assert as_graph(table, pd.RangeIndex(3)).toarray().tolist() == [[0, 0, 2], [0, 0, 0], [2, 0, 0]]


def test_labels_that_cannot_be_matched_are_refused():
    y = pd.Series(Y)
    with pytest.raises(ValueError, match="y and offset have the same row labels in different orders"):
        sz.models.ridge(ARRAY, y, offset=y[::-1] / 2)
    with pytest.raises(ValueError, match="folds and X label their rows differently"):
        sz.kfold(sz.models.ridge(pd.DataFrame(ARRAY), y), pd.Series(np.arange(N) % 2, y.index + 1))
