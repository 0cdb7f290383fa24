"""A result remembers its formula, predicts from raw rows, and runs nothing unknown to do so."""

import json

import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from shrinkzoo.formulas import columns_for
from shrinkzoo.models.columns.provenance import FORMULA, VARIANTS

N = 80
rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"x": rng.uniform(5, 9, N), "z": rng.normal(size=N), "dose": pd.Categorical(rng.choice([1, 2, 3], N))}
)
DATA["y"] = DATA.x + DATA.z + np.array([0, 5, -4])[DATA.dose.cat.codes] + 0.2 * rng.normal(size=N)
RAW = DATA[:5].drop(columns="y").astype({"dose": int}).set_axis(list("abcda"))


def fitted(text, covariates=None, data=DATA):
    formula = sz.Formula(text, data, covariates)
    return formula, sz.fit_map(formula.model("ridge"))


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("text", "covariates"),
    [
        ("y ~ scale(x) + dose + z", None),
        ("y ~ x + z", None),
        ("y ~ x + I(x**2)", None),
        ("y ~ x + z + dose", "dose"),
        ("y ~ bs(x, df=4) + poly(z, 2) + dose", "poly(z, 2)"),
    ],
)
def test_raw_rows_and_columns_give_one_prediction(text, covariates, tmp_path):
    formula, fit = fitted(text, covariates)
    sz.save(fit, tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    given = None if covariates is None else formula.covariates[:5].to_numpy()
    expected = sz.predict(fit, formula.X[:5].to_numpy(), covariates=given).set_axis(RAW.index)

    columns = formula.transform(RAW)
    unmarked = pd.DataFrame(columns.to_numpy(), columns.index, columns.columns)
    both = unmarked.assign(**{name: RAW[name].array for name in RAW})
    for rows in RAW, RAW.astype(str), columns, unmarked, both:
        pd.testing.assert_series_equal(sz.predict(loaded, rows), expected)


def test_folds_take_the_columns_as_they_are():
    formula = sz.Formula("y ~ scale(x) + dose + z", DATA, "dose")
    plain = sz.models.ridge(formula.X.to_numpy(), formula.y, covariates=formula.covariates.to_numpy())
    pd.testing.assert_frame_equal(*(sz.kfold(m, 2, method="map") for m in (formula.model("ridge"), plain)))


def test_the_message_names_what_is_lacking():
    formula, fit = fitted("y ~ scale(x) + dose + z")
    with pytest.raises(ValueError, match="lack the columns 'dose'"):
        sz.predict(fit, RAW.drop(columns="dose"))
    with pytest.raises(ValueError, match=r"lacks the columns 'scale\(x\)'"):
        sz.predict(fit, formula.transform(RAW).drop(columns="scale(x)"))


def test_columns_added_to_a_formula_s_come_from_the_rows():
    X = sz.Formula("y ~ scale(x) + dose", DATA).X.assign(z=DATA.z)
    fit = sz.fit_map(sz.models.ridge(X, DATA.y))
    np.testing.assert_allclose(sz.predict(fit, RAW), sz.predict(fit, X[:5]))


def test_columns_centred_on_other_rows_are_refused():
    text = "y ~ scale(x) + dose"
    formula, fit = fitted(text)
    with pytest.raises(ValueError, match="built on other rows"):
        sz.predict(fit, sz.Formula(text, DATA[:40]).X)
    reversed_rows = sz.Formula(text, DATA[::-1]).X
    np.testing.assert_allclose(sz.predict(fit, reversed_rows)[::-1], sz.predict(fit, formula.X))


@pytest.mark.parametrize("text", ["y ~ snp + z", "y ~ C(snp) + snp:z"])
def test_genotypes_are_aligned_before_terms_are_computed(text):
    def cohort(table, *variant):
        table = table.copy()
        table.attrs = {VARIANTS: json.dumps({"snp": variant})}
        return table

    first = cohort(DATA.assign(snp=DATA.dose.cat.codes.astype("float32")), "A", "G")
    fit = fitted(text, data=first)[1]
    expected = sz.predict(fit, first)
    np.testing.assert_allclose(sz.predict(fit, cohort(first.assign(snp=2 - first.snp), "G", "A")), expected)
    without = cohort(first[first.snp == 0].drop(columns="snp"), "G", "A", 2)
    np.testing.assert_allclose(sz.predict(fit, without), expected[first.snp == 0])
    with pytest.raises(ValueError, match="have other alleles"):
        sz.predict(fit, cohort(first, "A", "C"))


@pytest.mark.parametrize(
    "term", ["x.clip(6, 8)", "{(lambda v: v)(x)}", "{[v for v in x]}", "np.sinc(x)", "I(x[::1])", "I(x.T)"]
)
def test_other_python_runs_only_through_the_formula_itself(term):
    formula, fit = fitted(f"y ~ {term} + z")
    with pytest.raises(ValueError, match=r"pass formula.transform\(rows\)"):
        sz.predict(fit, RAW)
    np.testing.assert_allclose(sz.predict(fit, formula.transform(RAW)), sz.predict(fit, formula.X[:5]))


@pytest.mark.parametrize(
    "code",
    [
        "print('ran')",
        "I(Q('x') + (print('ran') or 0))",
        "scale(Q('x'), center=print('ran'))",
        "C(Q('x'), {'a': [print('ran')]})",
        "f'{print(1)}'",
        "np.log.__name__",
        "np.info(1)",
        "I(print)('ran')",
        "scale(Q('x'), **{})",
        "scale(Q('x'), _state={})",
        "(a := 1)",
    ],
)
def test_an_edited_description_is_refused_before_anything_runs(code, capsys):
    description = json.loads(sz.Formula("y ~ z + x", DATA).X.attrs[FORMULA])
    description["parts"][1]["code"] = code
    with pytest.raises(ValueError, match="may run only"):
        columns_for(json.dumps(description), RAW)
    assert capsys.readouterr().out == ""


def test_no_other_field_of_a_description_is_run(capsys):
    formula = sz.Formula("y ~ z + x", DATA)
    description = json.loads(formula.X.attrs[FORMULA]) | {"formula": "y ~ print('ran')"}
    description["parts"][0]["name"] = "print('ran')"
    np.testing.assert_array_equal(columns_for(json.dumps(description), DATA), formula.X)
    description["terms"].append([0, "print('ran')"])
    with pytest.raises(ValueError, match="cannot be applied"):
        columns_for(json.dumps(description), DATA)
    assert capsys.readouterr().out == ""
    with pytest.raises(ValueError, match="cannot be read"):
        columns_for("{}", DATA)
