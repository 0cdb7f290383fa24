import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from shrinkzoo.formulas.varying import split_off

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(96, 2)), columns=["a", "b"]).assign(
    site=np.tile(list("pqrstuvw"), 12), plot=np.arange(96) % 3, dose=np.arange(96) % 5
)
SLOPES = pd.Series(rng.normal(0, 2, 8), list("pqrstuvw"))
DATA["y"] = 3 * DATA["a"] + DATA["site"].map(SLOPES) * DATA["b"] + 0.3 * rng.normal(size=96)


@pytest.mark.parametrize(
    ("text", "rest", "bars"),
    [
        ("a + (1 | site)", "a ", [("1 ", " site")]),
        ("(b||site) + a - 1", " + a - 1", [("b", "site")]),
        ("(1|`x|y`)", "1", [("1", "`x|y`")]),
        ("I((a > 0) | (b > 0)) + (a + b):c", "I((a > 0) | (b > 0)) + (a + b):c", []),
        ("a + (I((a > 0) | (b > 0)) | site)", "a ", [("I((a > 0) | (b > 0)) ", " site")]),
    ],
)
def test_only_a_bracketed_term_with_a_bar_is_taken_out(text, rest, bars):
    assert split_off(text) == (rest, bars)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("(1 | site)", ["1|site"]),
        ("(b | site)", ["1|site", "b|site"]),
        ("(0 + b | site)", ["b|site"]),
        ("(1 | site/plot)", ["1|site", "1|site:plot"]),
    ],
)
def test_each_term_gets_its_variables(term, names):
    formula = sz.Formula(f"y ~ . + {term}", DATA)
    assert not formula.groups.eq("site").any()
    assert [name for name in formula.model("ridge").named_vars if "|" in name and "_" not in name] == names


@pytest.mark.parametrize("term", ["a:(1 | site)", "1 | site", "(1 | np.floor(a))"])
def test_a_bar_anywhere_else_is_refused(term):
    with pytest.raises(ValueError, match=r"\(1 \| site\)"):
        sz.Formula(f"y ~ b + {term}", DATA)


def test_slopes_reach_raw_rows_from_any_origin_and_new_levels(tmp_path):
    found = []
    for origin in 0, 1000:
        data = DATA.assign(b=DATA["b"] + origin)
        model = sz.Formula("y ~ a + (I(2 * b) | site)", data).model("spike_slab")
        sz.save(
            sz.sample(model, 90, tune=60, chains=1, random_seed=0, progressbar=False), tmp_path / "fit.nc"
        )
        rows = pd.DataFrame({"a": 0.0, "b": origin + 2.0, "site": ["p", "q", "new"]})
        found.append(sz.predict(sz.load(tmp_path / "fit.nc"), rows, interval=0.9))
    for table in found:
        np.testing.assert_allclose(table["estimate"][:2], 2 * SLOPES[["p", "q"]], atol=0.6)
        assert table["upper"][2] - table["lower"][2] > 4 * SLOPES.std()


def test_gaps_are_filled_before_terms_are_computed():
    gappy = DATA.assign(a=DATA["a"].mask(DATA.index % 7 == 0))
    text = "y ~ bs(a, df=4) + a:b + dose"
    formula = sz.Formula(text, gappy, missing="mean")
    whole = sz.Formula(text, gappy.fillna({"a": gappy["a"].mean()}))
    pd.testing.assert_frame_equal(formula.X, whole.X)
    fit = sz.fit_map(formula.model("ridge"))
    rows = gappy[:2].assign(dose=[1, np.nan])
    filled = rows.fillna({"a": gappy["a"].mean(), "dose": DATA["dose"].mean()})
    np.testing.assert_allclose(sz.predict(fit, rows), sz.predict(fit, filled))


def test_gaps_in_a_factor_or_a_response_are_not_filled():
    for name, text in ("dose", "y ~ C(dose)"), ("y", "y ~ a"):
        with pytest.raises(ValueError, match=name):
            sz.Formula(text, DATA.assign(**{name: DATA[name].mask(DATA.index == 3)}), missing="mean")
    with pytest.raises(ValueError, match="deals with gaps itself"):
        sz.Formula("y ~ a + np.isnan(a)", DATA, missing="mean")
