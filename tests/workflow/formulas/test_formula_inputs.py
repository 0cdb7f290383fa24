"""A formula reads a table as its author meant it, and new rows as it read the first."""

import io
import json
import warnings
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shrinkzoo as sz
from shrinkzoo.formulas import columns_for
from shrinkzoo.models.columns.provenance import FORMULA

N = 60
rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": rng.uniform(1, 6, N),
        "z": rng.normal(size=N),
        "count": rng.integers(1, 5, N),
        "site": rng.choice(list("abc"), N),
        "dose": pd.Categorical(rng.choice([1, 2, 3], N), categories=[3, 1, 2]),
        "smoker": rng.random(N) < 0.5,
        "y": rng.uniform(1, 2, N),
    }
)
TERMS = [
    "x + site + dose + smoker",
    "site * dose + x:site - 1",
    "bs(x, df=5) + scale(z) + center(count)",
    "poly(x, 3):site + poly(z, 2, raw=True)",
    "cr(x, df=4, constraints='center') + cc(z, df=4)",
    "C(count) + C(smoker) + C(site, contr.treatment('b'))",
    "C(site, contr.sum) + C(dose, Helmert) + C(count, contr.poly)",
    "C(site, levels=['c', 'a', 'b']) + C(dose, {'u': [1, 0, -1], 'v': [1, -2, 1]})",
    "log(x) + I(z**2) + {x * z} + np.maximum(z, 0) + I(site == 'a') + 2:x",
    "(x + z + site)**2",
    "site / x + standardize(z) + hashed(count, levels=2)",
    "bs(x, df=4, include_intercept=True) + scale(bs(z, df=4))",
]


def described(formula):
    return formula.X.attrs[FORMULA]


@pytest.mark.parametrize("terms", TERMS)
def test_columns_are_formulaic_s_own_and_any_rows_get_theirs_again(terms):
    formula = sz.Formula(f"y ~ {terms}", DATA)
    expected = pd.DataFrame(formulaic.model_matrix(terms, DATA)).drop(columns="Intercept", errors="ignore")
    expected = expected.loc[:, expected.any()].astype(float)
    uncentred = json.dumps(json.loads(described(formula)) | {"origins": []})
    pd.testing.assert_frame_equal(columns_for(uncentred, DATA), expected)
    expected = formula.X
    for rows in ([7], [9, 3, 3]):
        new = DATA.iloc[rows].drop(columns="y")
        pd.testing.assert_frame_equal(formula.transform(new), expected.iloc[rows])
        pd.testing.assert_frame_equal(columns_for(described(formula), new), expected.iloc[rows])


STORAGE = {
    "same": lambda table: table,
    "csv": lambda table: pd.read_csv(io.StringIO(table.to_csv(index=False))),
    "nullable": lambda table: table.convert_dtypes(),
    "arrow": lambda table: pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype),
    "text": lambda table: table.astype(str),
    "objects": lambda table: table.astype(object),
    "categories": lambda table: table.astype(object).astype("category"),
    "floats": lambda table: table.astype({"dose": float, "count": "float32", "smoker": float}),
}
MIXED = "y ~ scale(x) + z + site * smoker + dose + C(count) + I(~smoker) + I(dose == 2)"


@pytest.mark.heavy
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    fitted=st.sampled_from(["same", "nullable", "arrow"]),
    new=st.sampled_from(list(STORAGE)),
    rows=st.lists(st.integers(0, N - 1), min_size=1, max_size=5),
    order=st.permutations(list(DATA)),
)
def test_storage_and_order_change_nothing(fitted, new, rows, order):
    expected = sz.Formula(MIXED, DATA).X.iloc[rows]
    found = sz.Formula(MIXED, STORAGE[fitted](DATA)).transform(STORAGE[new](DATA).iloc[rows][order])
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("levels", "back"),
    [
        (["01", "02", "10"], [1, 2, 10]),
        (["1", "2", "x"], [1.0, 2.0, "x"]),
        (["False", "True"], [False, True]),
        ([0.1, 0.2, 0.3], np.float32([0.1, 0.2, 0.3])),
        ([2**60, 2**60 + 1], [str(2**60), str(2**60 + 1)]),
        (pd.interval_range(0, 3), ["(0, 1]", "(1, 2]", "(2, 3]"]),
        (pd.date_range("2020", periods=2), ["2020-01-01", "2020-01-02"]),
        (["A", "__other__"], ["A", "__other__"]),
    ],
)
def test_levels_are_known_in_another_form(levels, back):
    formula = sz.Formula("y ~ C(g) - 1", pd.DataFrame({"g": levels, "y": range(len(levels))}))
    found = columns_for(described(formula), pd.DataFrame({"g": back}))
    np.testing.assert_array_equal(found, np.eye(len(levels)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": "d"}, "outside its fitted levels: 'd'"),
        ({"dose": 4}, "outside its fitted levels: 4"),
        ({"count": 2.5}, "outside its fitted levels: 2.5"),
        ({"code": 1}, "could be any of the levels"),
        ({"x": "tall"}, "'x' is 'tall' in row 0, but must be a number"),
        ({"x": 99}, "outside the spline's range"),
        ({"smoker": 2}, "must be true or false"),
        ({"z": np.nan}, "`z` contains null"),
        ({"site": None}, "`site` contains null"),
    ],
)
def test_new_values_that_cannot_be_read(change, message):
    table = DATA.assign(code=["1", "01"] * (N // 2))
    formula = sz.Formula("y ~ site + dose + C(count) + bs(x, df=4) + smoker + I(z > 0) + code", table)
    with pytest.raises(ValueError, match=message):
        formula.transform(table.assign(**change))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x - x.mean()) / np.std(x))", (DATA.x - DATA.x.mean()) / DATA.x.std(ddof=0)),
        ("I(scale(x) * scale(x))", ((DATA.x - DATA.x.mean()) / DATA.x.std()) ** 2),
        ("np.digitize(x, np.quantile(x, [0.5]))", DATA.x > DATA.x.median()),
        ("I((x > 2) + (x > 3))", 1 * (DATA.x > 2) + 1 * (DATA.x > 3)),
        ("I(count**40)", DATA["count"].astype(float) ** 40),
        ("exp10(z)", 10**DATA.z),
        ("sqrt(x)", DATA.x**0.5),
    ],
)
def test_an_expression_means_the_same_on_a_few_rows(term, expected):
    found = columns_for(described(sz.Formula(f"y ~ {term}", DATA)), DATA[:4])
    np.testing.assert_allclose(found.iloc[:, 0], expected[:4].astype(float))


@pytest.mark.parametrize(
    "response", ["scale(y)", "np.log(y)", "I(y - y.mean())", "Q('y')", "{center(y) * 2}"]
)
def test_a_dot_leaves_out_the_response(response):
    assert list(sz.Formula(f"{response} ~ .", DATA[["x", "y", "z"]]).X) == ["x", "z"]


@pytest.mark.parametrize(
    "name",
    ["a b", "a.b", "a:b", "a~b|c", "it's", "a\\b", "class", "C", "scale", "np", "g", "Intercept", "µg", 1],
)
def test_any_column_name(name):
    table = DATA[["x", "z", "y"]].rename(columns={"x": name})
    formula = sz.Formula(f"y ~ . + scale(np.log(`{name}`)) + C(z > 0)", table)
    logs = np.log(DATA.x)
    np.testing.assert_allclose(formula.X[str(name)], DATA.x)
    np.testing.assert_allclose(formula.X.iloc[:, 2], (logs - logs.mean()) / logs.std())
    pd.testing.assert_frame_equal(columns_for(described(formula), table[:2]), formula.X[:2])
    assert list(sz.Formula(f"log(`{name}`) ~ .", table).X) == ["z", "y"]
    assert list(sz.Formula(f"y ~ . - `{name}`", table).X) == ["z"]
    assert list(sz.Formula("y ~ .", table, covariates=[name]).covariates) == [str(name)]


def test_dotted_names_need_no_quotes():
    table = DATA.rename(columns={"x": "Sepal.Length"})
    np.testing.assert_allclose(sz.Formula("y ~ log(Sepal.Length)", table).X.iloc[:, 0], np.log(DATA.x))


@pytest.mark.parametrize("response", ["`is ill`", "Q('is ill')", "C(`is ill`)"])
@pytest.mark.parametrize("dtype", [object, "string", "category", pd.ArrowDtype(pa.string())])
def test_a_text_response_is_left_for_the_factory(response, dtype):
    ill = pd.Series(np.where(DATA.z > 0, "yes", "no")).astype(dtype)
    formula = sz.Formula(f"{response} ~ .", DATA[["x"]].assign(**{"is ill": ill}))
    assert formula.y.tolist() == ill.tolist()
    assert list(formula.X) == ["x"]


def test_one_of_several_responses_may_have_gaps():
    assert sz.Formula("y + z ~ x", DATA.assign(z=DATA.z.where(DATA.z > 0))).y.z.count() == sum(DATA.z > 0)
    with pytest.raises(ValueError, match=r"`log\(z\)` comes to nan"):
        sz.Formula("y + log(z) ~ x", DATA)


def test_levels_and_combinations_without_rows():
    table = DATA.assign(site=pd.Categorical(DATA.site, categories=list("_abcd")))
    absent = (table.site == "c") & (table.dose == 2)
    formula = sz.Formula("y ~ site * dose", table[~absent])
    assert formula.groups.value_counts().to_dict() == {"site": 2, "dose": 2, "site:dose": 3}
    with pytest.warns(UserWarning, match=r"No fitted row had the combination 'site\[T.c\]:dose\[T.2\]'"):
        assert list(formula.transform(table[absent])) == list(formula.X)
    with pytest.raises(ValueError, match="outside its fitted levels: 'd'"):
        formula.transform(table.assign(site="d"))


@pytest.mark.parametrize(
    "index", [pd.Index(["p", "q"] * (N // 2)), pd.MultiIndex.from_product([range(N // 2), ["u", "v"]])]
)
def test_row_labels_are_kept(index):
    text = "log(y) ~ C(site):x + bs(z, df=4) + I(x * scale(z)) + dose"
    formula = sz.Formula(text, DATA.set_axis(index), covariates="dose")
    plain = sz.Formula(text, DATA, covariates="dose")
    pd.testing.assert_frame_equal(formula.X, plain.X.set_axis(index))
    pd.testing.assert_frame_equal(formula.covariates, plain.covariates.set_axis(index))
    pd.testing.assert_series_equal(formula.y, plain.y.set_axis(index))


def test_measurements_held_as_objects_are_numbers():
    for x in DATA.x.astype(object), DATA.x.map(Decimal):
        np.testing.assert_allclose(sz.Formula("y ~ x", DATA.assign(x=x)).X["x"], DATA.x)


def test_an_interaction_is_a_covariate_in_either_order():
    assert list(sz.Formula("y ~ x * z", DATA, covariates="z:x").covariates) == ["x:z"]


@pytest.mark.filterwarnings("error")
def test_python_of_the_author_s_own_still_runs():
    table = DATA.assign(z=DATA.z.where(DATA.z > 0))
    formula = sz.Formula("y ~ z.fillna(0) + I(x.map(lambda x: np.floor(x))) + {[2 * x for x in x]}", table)
    np.testing.assert_allclose(formula.transform(table), np.c_[table.z.fillna(0), DATA.x // 1, 2 * DATA.x])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x | z", "not a term of its own"),
        ("y ~ x ~ z", "more than one ~"),
        ("y ~ x + offset(log(count))", "offset="),
        ("cbind(count, y) ~ x", "trials="),
        ("count / y ~ x", r"Write I\(count / y\)"),
        ("y - z ~ x", r"Write I\(y - z\)"),
        ("y ~ I(count^2)", r"I\(x\*\*2\)"),
        ("y ~ factor(count)", r"C\(x\)"),
        ("y ~ as.factor(count)", r"C\(x\)"),
        ("y ~ I(x > 2 and z > 0)", "each condition in brackets"),
        ("y ~ s(x)", r"bs\(x"),
        ("y ~ bs(x, knots=c(2, 3))", "Write a list"),
        ("y ~ poly(x, 2, raw=TRUE)", "True or False"),
        ("y ~ log(x, 2)", "no base"),
        ("y ~ tanh(x)", "np.tanh"),
        ("y ~ d$x", r"has a \$"),
        ("y ~ x > 2", r"inside I\(\)"),
        ("y ~ log(x", "cannot be read"),
        ("y ~ . - sight", "Did you mean `site`"),
        ("y ~ log(z)", r"`log\(z\)` comes to nan in row"),
        ("y ~ I(3)", "for each row"),
        ("y ~ day", "dates"),
        ("y + site ~ x", "must all be numbers"),
        ("y ~", "no terms"),
    ],
)
def test_what_is_not_supported_says_what_to_do(text, message):
    with pytest.raises(ValueError, match=message):
        sz.Formula(text, DATA.assign(day=pd.date_range("2020", periods=N)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x + z^2", r"I\(z\*\*2\)"),
        ("y ~ x + y", "response y is left out"),
        ("y ~ x + one", "term one is left out"),
        ("y ~ I(smoker & count > 1)", "each condition in brackets"),
        ("y ~ x.rank()", "depends on the other rows"),
        ("y ~ text", "pd.to_numeric"),
    ],
)
def test_likely_slips_get_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        sz.Formula(text, DATA.assign(one="a", text=DATA.x.astype(str)))


def test_the_description_holds_no_rows():
    text = "y ~ scale(x) + bs(z, df=4) + site + I(person == 'p1')"
    table = DATA.assign(person=[f"p{i}" for i in range(N)])
    with warnings.catch_warnings(action="error"):
        description = described(sz.Formula(text, table))
    assert json.loads(description)["formula"] == text
    assert "p2" not in description
    assert len(description) < 1200
