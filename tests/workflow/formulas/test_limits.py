"""A formula that is too large is refused before it is built, and one within the limits is built whole."""

import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shrinkzoo as sz
from shrinkzoo.formulas import limits
from shrinkzoo.formulas.parsing import Parser
from shrinkzoo.models.inputs import limits as machine

N = 400
rng = np.random.default_rng(0)
NUMBERS = pd.DataFrame(rng.normal(size=(N, 40))).add_prefix("x").assign(y=rng.normal(size=N))
FACTORS = NUMBERS.assign(**{f"f{j}": rng.permutation(N) % 2 for j in range(10)}, g=np.arange(N) // 2)


def joined(operator, pattern, count):
    return operator.join(pattern.format(j) for j in range(count))


def assert_refused_unbuilt(text, table, message):
    sz.Formula("y ~ x0", table)  # What is imported on first use is not counted.
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            sz.Formula(text, table)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(.)**6", "interactions, and the limit is 250,000. Cross fewer"),
        (".:.:.:.", "interactions, and the limit"),
        ("(.)**99999999999", "an interaction of 51 columns"),
        (joined("*", "x{}", 30), "an interaction of 13 columns, and the limit is 12. Keep to"),
        ("(.) / x0", "an interaction of 51 columns"),
        (joined(":", "C(f{})", 10), r"crosses 10 factors without their lower terms.*by \*"),
        ("poly(x0, 10**9)", "the degree is 1,000,000,000, and the limit is 50"),
        ("poly(x0, 5000, raw=True)", "the degree is 5,000"),
        ("bs(x0, degree=10**6)", "the degree is 1,000,000"),
        ("bs(x0, df=10**8)", "the spline has 100,000,000 columns"),
        ("cc(x0, knots=np.linspace(-1, 1, 2000))", "the spline has 2,000 columns"),
        ("hashed(x0, levels=10**9)", "1,000,000,000 levels"),
        ("C(g) * C(g + 1) * C(g + 2)", r"8,000,000 or more columns.*C\(g\):C\(g \+ 1\):C\(g \+ 2\) makes"),
    ],
)
def test_too_many_terms_or_columns(terms, message):
    assert_refused_unbuilt(f"y ~ {terms}", FACTORS, message)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            "C(g) * C(g + 1)",
            r"400 rows, the formula's 40,000 columns .* GB is free. C\(g\):C\(g \+ 1\) makes",
        ),
        ("(. - g)**3", "GB is free. Use fewer terms"),
        ("bs(x0, df=900)", "its 900 columns would need"),
    ],
)
def test_more_than_the_memory_holds(terms, message, monkeypatch):
    monkeypatch.setattr(machine, "available_bytes", lambda: 10**7)
    table = FACTORS.drop(columns=[f"x{j}" for j in range(10, 40)])
    assert_refused_unbuilt(f"y ~ {terms}", table, message)


@pytest.mark.parametrize(("terms", "rows_each"), [(".", 1), ("C(id)", 1), (".", 3)])
def test_a_column_of_ids_is_named_as_one(terms, rows_each):
    table = pd.DataFrame({"id": [f"p{i // rows_each}" for i in range(33_000)], "x0": 1.0, "y": 1.0})
    assert_refused_unbuilt(f"y ~ {terms}", table, r"looks like an id: .* in 33,000 rows.*y ~ \. - `id`")


def test_a_few_ids_get_a_warning_and_a_factor_that_is_meant_gets_none():
    with pytest.warns(UserWarning, match="'id' looks like an id: it has 400 different values"):
        sz.Formula("y ~ .", NUMBERS.assign(id=[f"p{i}" for i in range(N)]))
    table = pd.DataFrame({"id": [f"p{i}" for i in range(limits.MOST_IDS + 1)], "y": 1.0})
    with pytest.raises(ValueError, match="looks like an id"):
        sz.Formula("y ~ id", table)
    assert sz.Formula("y ~ C(id)", table).X.shape[1] == limits.MOST_IDS


def test_long_sums_and_high_powers_within_the_limits():
    wide = pd.DataFrame(rng.normal(size=(3, 2000))).add_prefix("x")
    pd.testing.assert_frame_equal(sz.Formula("y ~ " + " + ".join(wide), wide.assign(y=1.0)).X, wide)
    X = sz.Formula(f"y ~ ({joined('+', 'x{}', 9)})**100", NUMBERS).X
    assert X.shape[1] == 2**9 - 1
    nine = NUMBERS.iloc[:, :9]
    np.testing.assert_allclose(X.iloc[:, -1], (nine - nine.mean()).prod(axis=1))


def formulas(*parts):
    return st.recursive(
        st.sampled_from(parts),
        lambda inner: st.one_of(
            st.builds("({} {} {})".format, inner, st.sampled_from("++**:/"), inner),
            st.builds("({})**{}".format, inner, st.integers(1, 3)),
        ),
        max_leaves=6,
    )


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    formulas("a", "b", "c", "log(d)", "(a + b + e - b)", "(c %in% e)"), st.sampled_from(["", "- 1", "- a"])
)
def test_the_terms_are_formulaic_s_own_in_its_order(text, less):
    ours = [[part.name for part in term] for term in Parser("abcde").terms(text + less)]
    assert ours == [[factor.expr for factor in term.factors] for term in formulaic.Formula(text + less)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(formulas("x0", "poly(x1, 2)", "C(f0)", "C(g % 3)", "bs(x2, df=4, include_intercept=True)"))
def test_columns_are_counted_exactly_before_they_are_made(text):
    count = formulaic.model_matrix(text, FACTORS).shape[1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "MOST_COLUMNS", count)
        sz.Formula(f"y ~ {text}", FACTORS)
        patch.setattr(limits, "MOST_COLUMNS", count - 1)
        with pytest.raises(ValueError, match=f"makes {count} or more columns"):
            sz.Formula(f"y ~ {text}", FACTORS)
