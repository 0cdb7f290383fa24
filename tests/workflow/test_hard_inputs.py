"""Inputs that break similar packages give the right answer or a clear error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import KINDS, PRIORS, build, draw
from shrinkzoo.models.regression.description import describe

X, y = problem(n=60, p=6, effects=(2.0, -1.5))
NAMES = list("abcdef")
FRAME = pd.DataFrame(X, columns=NAMES)


def results(prior, X, y, **arguments):
    model = build(prior, X, y, **arguments)
    found = [sz.fit_map(model)] + ([] if prior == "normal_jeffreys" else [draw(model, 60)])
    for result in found:
        assert np.isfinite(sz.summary(result).to_numpy(float)).all()
        assert np.isfinite(sz.predict(result, X)).all()
    return found


@pytest.mark.parametrize("prior", PRIORS)
def test_useless_columns_and_responses_are_named(prior):
    for data, response, arguments, message in [
        (0 * FRAME, y, {}, "only constant columns"),
        (FRAME, y, {"covariates": np.c_[X[:, 0], 1 - 2 * X[:, 0]]}, "covariates are collinear"),
        (FRAME.set_axis(list("abcdea"), axis=1), y, {}, "repeats the column names 'a'"),
        (FRAME, 0 * y, {}, "y is constant"),
        (FRAME, 0 * y, {"family": "binomial"}, "y is all zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(prior, data, response, **arguments)


@pytest.mark.parametrize("prior", KINDS)
def test_ones_own_intercept_works_without_ours(prior):
    for result in results(prior, FRAME.assign(const=1.0), y + 10, intercept=False):
        assert np.mean(sz.predict(result, FRAME.assign(const=1.0)) - y) == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("prior", PRIORS)
def test_copies_of_a_column_share_its_effect(prior):
    for result in results(prior, FRAME.assign(same=X[:, 0], negated=-X[:, 0]), y):
        estimate = sz.summary(result)["estimate"]
        assert estimate["a"] + estimate["same"] - estimate["negated"] == pytest.approx(2, abs=0.5)


@pytest.mark.heavy_after_first
@pytest.mark.filterwarnings("ignore::shrinkzoo.ConvergenceWarning")
@pytest.mark.parametrize("prior", PRIORS)
def test_separation_one_feature_and_three_rows(prior):
    for result in results(prior, X, X[:, 0] > 0, family="binomial"):
        assert np.mean((sz.predict(result, X) > 0.5) == (X[:, 0] > 0)) > 0.9
    for result in results(prior, X[:, :1], y + 1.5 * X[:, 1]):
        assert sz.summary(result)["estimate"].item() == pytest.approx(2, abs=0.3)
    for result in results(prior, X[:3], y[:3]):
        assert np.abs(sz.predict(result, X[:3]) - y[:3]).max() < 2 * np.ptp(y[:3])


@pytest.mark.parametrize(
    ("no", "yes"), [("no", "yes"), ("control", "Case"), (False, True), ("FALSE", "TRUE"), ("0", "1")]
)
@pytest.mark.parametrize(
    "form", [np.array, list, pd.Series, lambda v: pd.Series(v, dtype="category"), pd.DataFrame]
)
@pytest.mark.filterwarnings("error")
def test_a_two_level_response(no, yes, form):
    model = sz.models.neg(X, form([yes if value > 0 else no for value in y]), family="binomial")
    np.testing.assert_array_equal(describe(model).design.observed.y, y > 0)


def test_levels_without_a_meaning_are_announced():
    text = np.where(y > 0, "mutant", "wild")
    with pytest.warns(UserWarning, match="1 for 'wild' and 0 for 'mutant'"):
        fit = sz.fit_map(sz.models.neg(X, text, family="probit"))
    assert fit.about["success"] == "wild"
    assert fit.beta[0] < 0
    with pytest.raises(TypeError, match='use family="binomial"'):
        sz.models.neg(X, text)
    with pytest.raises(ValueError, match="exactly two"):
        sz.models.neg(X, np.r_[["other"], text[1:]], family="binomial")
    with pytest.raises(ValueError, match=r"missing value.*row 0"):
        sz.models.neg(X, [None, *np.where(y > 0, "yes", "no")[1:]], family="binomial")


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", KINDS)
@settings(max_examples=3)
@given(
    x_powers=st.lists(st.sampled_from([-8, 0, 8]), min_size=6, max_size=6), y_power=st.sampled_from([-8, 8])
)
def test_units_only_rescale_the_result(prior, x_powers, y_power):
    x_unit, y_unit = 10.0 ** np.array(x_powers), 10.0**y_power
    (fit, posterior), (fit_2, posterior_2) = (
        results(prior, X, y),
        results(prior, (X + 5) * x_unit, (y - 3) * y_unit),
    )
    np.testing.assert_allclose(fit_2.beta * x_unit / y_unit, fit.beta, atol=0.01)
    before, after = sz.summary(posterior), sz.summary(posterior_2)
    assert (np.abs(after["estimate"] * x_unit / y_unit - before["estimate"]) <= before["sd"].max()).all()
    assert sz.diagnose(posterior_2).table["ess_bulk"].iloc[0] != 120  # What ArviZ gives for a constant.


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", KINDS)
@settings(max_examples=3)
@given(rows=st.permutations(range(60)), columns=st.permutations(NAMES))
def test_the_order_of_rows_and_columns_does_not_matter(prior, rows, columns):
    structure = {"graph": sz.graphs.chain(NAMES)} if "ising" in prior else {}
    structure |= (
        {"groups": pd.Series(list("uuvvww"), NAMES)} if prior not in ("neg", "ising_spike_slab") else {}
    )
    structure |= {"group_spike_slab": {"lam": 0.3}, "sparse_group_spike_slab": {"t": 5.0}}.get(prior, {})
    expected = sz.fit_map(build(prior, FRAME, y, **structure))
    fit = sz.fit_map(build(prior, FRAME.iloc[rows][columns], pd.Series(y)[::-1], **structure))
    np.testing.assert_allclose(fit.beta.sel(feature=NAMES), expected.beta, atol=1e-4)
    np.testing.assert_allclose(sz.predict(fit, FRAME), sz.predict(expected, FRAME[columns]), atol=1e-3)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", KINDS)
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32])
def test_the_type_of_x_does_not_matter(prior, dtype):
    fit, expected = (sz.fit_map(build(prior, (X > 0).astype(each), y)) for each in (dtype, float))
    np.testing.assert_array_equal(fit.beta, expected.beta)


def test_pathway_members_that_were_not_measured():
    with pytest.warns(UserWarning, match="2 members.*'TP53', 'BAX'.*groups 'gone'"):
        model = sz.models.neg_group(
            FRAME, y, groups={"u": ["b", "TP53", "a"], "gone": ["BAX"], "v": ["b", "c"]}
        )
    expected = sz.fit_map(sz.models.neg_group(FRAME, y, groups={"u": ["a", "b"], "v": ["b", "c"]}))
    assert sz.fit_map(model).group_weight.equals(expected.group_weight)
    with pytest.raises(ValueError, match=r"'TP53'.*no such column"):
        sz.models.neg_group(FRAME, y, groups={"u": ["TP53"]})


def test_self_loops_repeated_edges_and_isolated_nodes():
    untidy = [("a", "b"), ("b", "a"), ("a", "b"), ("c", "c"), ("b", "c")]
    (fit, posterior), (clean, expected) = (
        results("ising_spike_slab", FRAME, y, graph=graph) for graph in (untidy, [("a", "b"), ("b", "c")])
    )
    assert fit.pip.equals(clean.pip)
    pd.testing.assert_frame_equal(sz.summary(posterior), sz.summary(expected))
