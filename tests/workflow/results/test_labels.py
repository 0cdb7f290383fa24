"""Whatever xarray selects from a result, each label keeps its own answer."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import shrinkzoo as sz
from helpers.zoo import draw
from shrinkzoo.fitting import sampling
from shrinkzoo.models.compat import from_groups, groups_of
from shrinkzoo.results.layout import role_of
from shrinkzoo.results.view import view_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::shrinkzoo.ErrorRateWarning", "ignore::shrinkzoo.ReliabilityWarning"
)
SAVED = Path(__file__).parents[2] / "data" / "saved" / "1"
QUICK = {"tune": 30, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
LABELLED = ("feature", "group", "response", "other_response", "covariate", "observation", "chain", "draw")

rng = np.random.default_rng(0)
# Whole numbers that are valid positions too, but not their own.
X = pd.DataFrame(rng.normal(size=(50, 7)), columns=[3, 0, 6, 1, 5, 2, 4])
X[0] = X[3] + 0.05 * rng.normal(size=50)
Z = pd.DataFrame(rng.normal(size=(50, 2)), columns=["age", "dose"])
y = 2 * X[3] - 1.5 * X[2] + Z["age"] + rng.normal(size=50)
Y = pd.DataFrame({1: y, 0: X[2] + 3 * rng.normal(size=50)})
GROUPS = {2: [3, 0, 6], 0: [1], 1: [5, 2, 4]}


@cache
def result_of(kind):
    if kind.startswith("posterior"):
        return sz.load(SAVED / f"{kind}.nc")
    if kind == "continuous":
        return draw(sz.models.neg_group(X, y, groups=GROUPS | {7: [6, 1]}, covariates=Z), 60)
    if kind == "nonzero":
        return draw(sz.models.sparse_group_spike_slab(X, Y, groups=GROUPS, covariates=Z, t=1.0), 60)
    if kind == "dense":
        model = sz.models.sparse_group_spike_slab(X, Y, groups=GROUPS, covariates=Z, t=1.0)
        return sz.sample(model, 60, **QUICK)
    with pm.Model(coords={"feature": ["taken"], "group": ["taken"]}) as model, pm.Model("part"):
        sz.models.group_spike_slab(X, y, groups=GROUPS, covariates=Z, lam=1.0)
    return sz.sample(model, 60, **QUICK)


KINDS = ["continuous", "nonzero", "dense", "submodel", "posterior", "posterior_nonzero", "posterior_several"]


def changed(result, change, only=None):
    groups = groups_of(result)
    return from_groups({key: change(g) if only in (None, key) else g for key, g in groups.items()})


def selected(result, only=None, **labels):
    def change(group):
        return group.sel({dim: labels[role_of(dim)] for dim in group.dims if role_of(dim) in labels})

    return changed(result, change, only)


def answers(result):
    """Every table, in an order of its own."""
    view = view_of(result)
    sets = sz.credible_sets(result, 0.8)
    found = {
        "summary": sz.summary(result),
        "groups": sz.summary_groups(result),
        "beside": sz.compare_estimates({"one": result}, everything=True),
        "diagnosis": sz.diagnose(result).table,
        "sets": sets,
        "compare": sz.compare({"one": result}),
    }
    rules = [{}, {"fdr": 0.2}, {"hierarchical": True}]
    if view.pip is not None:
        rules += [{"rule": "model"}, {"rule": "median"}]
        for level in "feature", "group":
            models = sz.top_models(result, 4, level=level)
            found[level] = models.assign(members=models["members"].map(sorted))
    found["select"] = pd.DataFrame({"chosen": [sorted(sz.select(result, **rule)) for rule in rules]})
    new = pd.read_csv(SAVED / "new_rows.csv") if view.beta.p == 4 else X.join(Z)
    found["predict"] = sz.predict(result, new, interval=0.9)
    return {
        key: table.rename(str).rename(columns=str).sort_index().sort_index(axis=1)
        for key, table in found.items()
    }


@cache
def expected_of(kind):
    return answers(result_of(kind))


def assert_same_answers(found, expected):
    for key, table in expected.items():
        pd.testing.assert_frame_equal(found[key], table, obj=key, rtol=1e-5)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6), only=st.sampled_from([None, "posterior"]), transpose=st.booleans())
def test_permuting_coordinates_changes_nothing_but_the_order(kind, seed, only, transpose):
    rng = np.random.default_rng(seed)

    def shuffle(group):
        """Each group of the result gets an order of its own."""
        group = group.isel({d: rng.permutation(n) for d, n in group.sizes.items() if role_of(d) in LABELLED})
        return group.transpose(*list(group.dims)[::-1]) if transpose else group

    assert_same_answers(answers(changed(result_of(kind), shuffle, only)), expected_of(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_tables_follow_the_results_order(kind):
    result = result_of(kind)
    features, groups = sz.summary(result).index[::-1], sz.summary_groups(result).index[::-1]
    turned = selected(result, feature=features.tolist(), group=groups.tolist())
    assert sz.summary(turned).index.equals(features)
    assert sz.summary_groups(turned).index.equals(groups)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("at", [[3, 0], 2, [1, 3, 2]], ids=str)
def test_a_subset_of_features_keeps_its_rows(kind, at, tmp_path):
    result = result_of(kind)
    whole, groups = sz.summary(result), sz.summary_groups(result)
    kept = whole.index[np.ravel(at)]
    part = selected(result, feature=whole.index[at])
    sz.save(part, tmp_path / "part.nc")
    parts = [part, sz.load(tmp_path / "part.nc")]
    if "beta" in str(list(result.posterior)):
        parts.append(selected(result, "posterior", feature=whole.index[at]))
    counts = view_of(result).groups.membership[:, np.ravel(at)].sum(axis=1)
    for part in parts:
        pd.testing.assert_frame_equal(sz.summary(part), whole.loc[kept])
        assert set(sz.select(part)) == set(sz.select(result)) & set(kept)
        table = sz.summary_groups(part)
        assert table["size"].to_dict() == {g: n for g, n in zip(groups.index, counts, strict=True) if n}
        column = "pip" if "pip" in table else "weight"
        np.testing.assert_allclose(table[column], groups.loc[table.index, column])
        assert all(set(each) <= set(kept) for each in sz.credible_sets(part)["features"])
        assert len(sz.diagnose(part).table) < len(expected_of(kind)["diagnosis"])
        with pytest.raises(ValueError, match="a prediction needs the effect of every one"):
            sz.predict(part, pd.read_csv(SAVED / "new_rows.csv") if len(whole) == 4 else X.join(Z))


@pytest.mark.parametrize("kind", ["continuous", "nonzero", "dense"])
def test_a_signal_survives_the_loss_of_other_features(kind):
    part = selected(result_of(kind), feature=[2, 4, 0, 3])
    assert {frozenset(each) for each in sz.credible_sets(part)["features"]} == {
        frozenset(each) for each in sz.credible_sets(result_of(kind))["features"]
    }
    assert (2,) in sz.credible_sets(part, X=X.to_numpy())["features"].tolist()


def test_keeping_the_best_features_does_not_loosen_the_error_rate():
    result = result_of("continuous")
    for fdr in np.geomspace(0.01, 0.9, 30):
        assert set(sz.select(selected(result, feature=[3, 5]), fdr)) <= set(sz.select(result, fdr))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("at", [[1], 1], ids=str)
def test_a_subset_of_groups_keeps_its_rows(kind, at):
    whole = sz.summary_groups(result_of(kind))
    part = selected(result_of(kind), group=whole.index[at])
    pd.testing.assert_frame_equal(sz.summary_groups(part), whole.iloc[[1]], check_index_type=False)
    pd.testing.assert_frame_equal(sz.summary(part), sz.summary(result_of(kind)))
    sz.credible_sets(part)


@pytest.mark.parametrize("kind", ["nonzero", "dense"])
@pytest.mark.parametrize("only", [None, "posterior"])
@pytest.mark.parametrize("label", [0, [0]], ids=str)
def test_one_response_keeps_its_effects_and_noise(kind, only, label):
    result = result_of(kind)
    part = selected(result, only, response=label)
    np.testing.assert_allclose(sz.summary(part)["estimate"][0], sz.summary(result)["estimate"][0])
    np.testing.assert_allclose(sz.predict(part, X.join(Z))[0], sz.predict(result, X.join(Z))[0])
    np.testing.assert_array_equal(view_of(part).spread[:, 0, 0], view_of(result).spread[:, 1, 1])
    assert sz.diagnose(part).table.index.str.startswith("beta").sum() == 7
    with pytest.raises(ValueError, match="log likelihood is that of them all"):
        sz.compare({"part": part})


def test_what_is_undefined_is_refused():
    result = result_of("dense")
    with pytest.raises(ValueError, match="1 of its covariates"):
        sz.predict(selected(result, covariate="age"), X.join(Z))
    with pytest.raises(ValueError, match="lost part of Sigma"):
        sz.predict(selected(result, other_response=[0]), X.join(Z), interval=0.9, noise=True)
    for spoilt, message in [
        (selected(result, feature=[3, 3]), "repeats the features 3"),
        (selected(result, feature=[]), "no features left"),
        (selected(result, draw=[]), "no draws left"),
        (selected(result, "constant_data", feature=[3]), "Select from the whole result"),
        (changed(result, lambda group: group.mean("chain"), "posterior"), "lost its chain dimension"),
    ]:
        with pytest.raises(ValueError, match=message):
            sz.summary(spoilt)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("kind", ["nonzero", "dense"])
@pytest.mark.parametrize("labels", [{"chain": 1}, {"chain": [1]}, {"draw": list(range(59, 9, -1))}], ids=str)
def test_chains_and_draws_go_by_the_posteriors(kind, labels):
    result = result_of(kind)
    alone = selected(result, "posterior", **labels)
    assert_same_answers(answers(alone), answers(selected(result, **labels)))
    assert not sz.summary(alone).equals(sz.summary(result))


def test_a_nonzero_draw_may_be_taken_twice():
    result = result_of("nonzero")
    whole = view_of(result).beta.of(np.arange(7))
    part = view_of(result.sel(chain=1, draw=[5, 2, 5])).beta.of(np.arange(7))
    np.testing.assert_array_equal(part, whole[[65, 62, 65]])


def test_rows_are_compared_by_label():
    one, other = result_of("submodel"), result_of("continuous")
    expected = sz.compare({"one": one, "other": other})
    turned = selected(other, observation=list(range(49, -1, -1)))
    pd.testing.assert_frame_equal(sz.compare({"one": one, "other": turned}), expected, rtol=1e-4)
    halves = [selected(one, observation=rows) for rows in (slice(0, 0), slice(1, None))]
    total = sum(sz.compare({"half": half})["elpd"].item() for half in halves)
    assert total == pytest.approx(expected.loc["one", "elpd"], abs=0.5)
    with pytest.raises(ValueError, match="other rows"):
        sz.compare({"half": halves[1], "other": other})


@pytest.mark.heavy
def test_a_plain_run_knows_its_places_when_a_column_is_constant():
    frame = X.copy()
    frame.insert(1, 9, 1.0)
    with pytest.warns(UserWarning, match="9"):
        model = sz.models.group_spike_slab(frame, y, groups=GROUPS, covariates=Z, lam=1.0)
    result = pm.sample(30, model=model, compute_convergence_checks=False, **QUICK)
    whole = sz.summary_groups(result)
    part = selected(result, feature=[2, 0], group=[1, 2])
    np.testing.assert_allclose(sz.summary_groups(part)["pip"], whole.loc[[1, 2], "pip"])
    with pytest.raises(ValueError, match="2 of its features"):
        sz.predict(part, frame.to_numpy(), covariates=Z)
    turned = selected(result, feature=sorted(X), covariate=["dose", "age"])
    found = sz.predict(turned, frame.to_numpy(), covariates=Z.to_numpy())
    np.testing.assert_allclose(found, sz.predict(result, frame.join(Z)))


def test_a_posterior_may_be_given_new_names():
    result = result_of("dense")
    named = changed(result, lambda group: group.assign_coords(feature=list("abcdefg")), "posterior")
    np.testing.assert_array_equal(sz.summary(named), sz.summary(result))
    pd.testing.assert_frame_equal(sz.summary_groups(named), sz.summary_groups(result))


def test_one_label_of_any_type_is_saved(tmp_path):
    frame = X.set_axis(pd.Index([("gene", j) for j in range(7)], tupleize_cols=False), axis=1)
    part = draw(sz.models.neg(frame, y), 10).isel(feature=2)
    sz.save(part, tmp_path / "part.nc")
    assert sz.summary(sz.load(tmp_path / "part.nc")).index.tolist() == [("gene", 2)]


def test_plots_put_each_feature_in_its_place():
    result = result_of("nonzero")
    turned = selected(result, feature=[4, 2, 5, 1, 6, 0, 3])
    genome = pd.DataFrame({"chromosome": [1, 2, 2, 1, 2, 2, 1], "position": np.arange(7.0)})
    chain = scipy.sparse.eye_array(7, k=1)

    def points(ax):
        pyplot.close(ax.figure)
        return sorted(
            tuple(point) for each in ax.collections for point in each.get_offsets().round(9).tolist()
        )

    for plot in (
        lambda each: sz.plots.inclusion(each, genome),
        lambda each: sz.plots.effects(each, genome, response=0),
        lambda each: sz.plots.graph(each, chain),
        sz.plots.fdr_curve,
    ):
        assert points(plot(turned)) == points(plot(result))
    part = selected(result, feature=[2, 5, 3])
    edges = list(zip(X.columns[:-1], X.columns[1:], strict=True))
    assert points(sz.plots.graph(part, edges)) == points(sz.plots.graph(part, chain))
    for plot in (
        sz.plots.heatmap,
        sz.plots.group_weights,
        lambda each: sz.plots.inclusion(each, by_group=True),
    ):
        points(plot(part))


def test_a_start_is_matched_by_label(monkeypatch):
    def model(X, Y, Z):
        return sz.models.group_spike_slab(X, Y, groups=GROUPS, covariates=Z, lam=1.0)

    fit = sz.fit_map(model(X.iloc[:, ::-1], Y.iloc[:, ::-1], Z.iloc[:, ::-1]))
    given = {}
    monkeypatch.setattr(sampling, "run_directly", lambda *arguments, **_: given.update(arguments[2][0]))
    sz.sample(model(X, Y, Z), start=fit)
    for name in "beta", "covariate_effect", "intercept", "Sigma":
        np.testing.assert_array_equal(given[name], np.flip(getattr(fit, name).to_numpy()))
    with pytest.raises(ValueError, match="other covariates"):
        sz.sample(model(X, Y, Z[["age"]]), start=fit)
