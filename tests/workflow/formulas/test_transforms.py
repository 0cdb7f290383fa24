"""What a transform learns is plain data, gives formulaic's columns, and is read from earlier files too."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import shrinkzoo as sz
from shrinkzoo.formulas import columns_for
from shrinkzoo.models.columns.provenance import FORMULA

SAVED = Path(__file__).parents[2] / "data" / "saved" / "2"
rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.uniform(0, 10, 80).round(), "y": rng.normal(size=80)})
NEW = pd.DataFrame({"x": [-1, 0.5, 4.2, 9.9, 12]})

splines = st.builds(
    "{}{}, extrapolation={!r})".format,
    st.builds(
        "bs(x, {}, degree={}, include_intercept={}".format,
        st.sampled_from(["df=4", "df=7", "knots=[3, 5]", "knots=None"]),
        st.integers(1, 3),
        st.booleans(),
    )
    | st.builds(
        "{}(x, {}, constraints={!r}".format,
        st.sampled_from(["cr", "cc", "cs"]),
        st.sampled_from(["df=3", "df=5", "knots=[5, 3]"]),
        st.sampled_from([None, "center"]),
    ),
    st.sampled_from(["", ", lower_bound=1", ", lower_bound=-2, upper_bound=8"]),
    st.sampled_from(["clip", "extend", "zero"]),
)
scalings = st.builds(
    "{}({}, {}, {}, ddof={})".format,
    st.sampled_from(["scale", "standardize"]),
    st.sampled_from(["x", "poly(x, 2)", "cr(x, df=3)"]),
    st.sampled_from([True, False, 2.5]),
    st.sampled_from([True, False, 3]),
    st.integers(0, 1),
)


@settings(max_examples=120, deadline=None, derandomize=True)
@given(splines | scalings | st.builds("poly(x, {})".format, st.integers(1, 8)))
def test_fitted_and_new_rows_get_formulaic_s_columns(term):
    theirs = formulaic.model_matrix(term, DATA)
    X = sz.Formula(f"y ~ {term}", DATA).X
    np.testing.assert_allclose(X, theirs.to_numpy()[:, 1:], atol=1e-12)
    expected = theirs.model_spec.get_model_matrix(NEW).to_numpy()[:, 1:]
    np.testing.assert_allclose(columns_for(X.attrs[FORMULA], NEW), expected, atol=1e-12)


def test_what_is_saved_means_what_the_manual_says():
    X = sz.Formula("y ~ scale(x) + bs(x, df=5) + poly(x, 1)", DATA).X
    scale, spline, line = (part["learnt"][0] for part in json.loads(X.attrs[FORMULA])["parts"])
    assert scale == pytest.approx({"origin": DATA.x.mean(), "unit": DATA.x.std()})
    basis = BSpline.design_matrix(DATA.x, spline["knots"], 3).toarray()
    np.testing.assert_allclose(X.filter(like="bs("), basis[:, 1:], atol=1e-12)
    np.testing.assert_allclose(line["centres"], [DATA.x.mean()])
    np.testing.assert_allclose(line["squares"], [80, 79 * DATA.x.var()])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("bs(x, df=2)", "df must be at least 3"),
        ("cr(x, df=1)", "df must be at least 2"),
        ("cr(x)", "needs df or knots"),
        ("bs(x, df=5, knots=[3])", "not both"),
        ("bs(x, df=5, lower_bound=20, upper_bound=30)", "no value is between"),
        ("poly(x, 0)", "degree must be at least 1"),
    ],
)
def test_arguments_that_give_no_basis(term, message):
    with pytest.raises(ValueError, match=message):
        sz.Formula(f"y ~ {term}", DATA)


def test_a_file_that_holds_formulaic_s_state_predicts_what_it_did():
    """It has every transform, factors and a covariate. It was written once, and must never be again."""
    fit, rows = sz.load(SAVED / "mode_transforms.nc"), pd.read_csv(SAVED / "mode_transforms.csv")
    assert "norms2" in fit.about["formula"]
    np.testing.assert_allclose(sz.predict(fit, rows), rows["prediction"], rtol=1e-12)
    columns = columns_for(fit.about["formula"], rows)
    assert "norms2" not in columns.attrs[FORMULA]
    pd.testing.assert_frame_equal(columns_for(columns.attrs[FORMULA], rows), columns, check_exact=True)
    np.testing.assert_allclose(sz.predict(fit, columns), rows["prediction"], rtol=1e-12)


def test_a_later_version_of_the_description_is_refused():
    description = json.loads(sz.Formula("y ~ x", DATA).X.attrs[FORMULA])
    description["version"] += 1
    with pytest.raises(ValueError, match="cannot be read"):
        columns_for(json.dumps(description), DATA)
