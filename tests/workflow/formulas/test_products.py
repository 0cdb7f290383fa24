"""Products and powers do not depend on the columns' origins, and span the model that was written."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from helpers.zoo import draw
from shrinkzoo.formulas import columns_for
from shrinkzoo.models.columns.provenance import FORMULA

N = 200
rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(N, 3)), columns=list("abc"))
DATA["site"] = rng.choice(list("uvw"), N)
DATA["dose"] = rng.integers(0, 3, N)
DATA["y"] = DATA.a + DATA.b + 0.7 * DATA.a * DATA.c + rng.normal(size=N)
MOVED = DATA.assign(a=DATA.a + 20, b=DATA.b - 7, c=DATA.c + 3, dose=DATA.dose + 1)
WHOLE = [
    "(a + b + c)**3",
    "a * site * b",
    "site / a + dose * c",
    "a + I(a**2) + I(-a**3 / 10)",
    "dose + I(dose**2)",
    "a + b + {a * b} + np.square(a) + np.power(b, 2)",
    "(a + I(a * a)) * b",
    "poly(a, 3, raw=True) * b + poly(c, degree=2, raw=True) * site",
    "bs(a, df=4) * b",
    "poly(a, 2) + scale(b) + a:b",
]
PARTIAL = ["a:b", "a + a:b", "a:site", "I(a**2)", "a + I(a**3)", "a * b - 1", "a:b + a:c + a:b:c"]
PARTIAL += [
    "center(a):b + a:b:c",
    "poly(a, 2):site + a:b:site",
    "bs(a, df=4, degree=0) + b + a:b",
    "bs(a, df=5, lower_bound=19, upper_bound=21, extrapolation='clip') + I(a**2)",
]


def centred(matrix):
    return np.asarray(matrix - matrix.mean())


@pytest.mark.parametrize("terms", WHOLE)
def test_a_shift_changes_no_column_but_by_a_constant(terms):
    plain, moved = (sz.Formula(f"y ~ {terms}", table).X for table in (DATA, MOVED))
    np.testing.assert_allclose(centred(moved), centred(plain), atol=1e-9)


@pytest.mark.parametrize("terms", WHOLE + PARTIAL)
def test_the_model_is_the_one_that_was_written(terms):
    formula = sz.Formula(f"y ~ {terms}", MOVED)
    written = formulaic.model_matrix(terms, MOVED, context={"np": np}).to_numpy(float)
    ours = np.c_[np.ones((N, int(formula.intercept))), formula.X]
    fitted = [x @ np.linalg.lstsq(x, DATA.y)[0] for x in (written, ours)]
    np.testing.assert_allclose(*fitted, atol=1e-6)
    np.testing.assert_allclose(columns_for(formula.X.attrs[FORMULA], MOVED[:3]), formula.X[:3])


def test_a_number_is_centred_as_far_as_the_lower_terms_allow():
    X = sz.Formula("y ~ a + a:b + I(c**2)", MOVED).X[["a", "a:b", "I(c ** 2)"]]
    np.testing.assert_allclose(X, np.c_[MOVED.a, MOVED.a * centred(MOVED.b), MOVED.c**2])


@pytest.mark.parametrize("fit", [sz.fit_map, draw])
@pytest.mark.parametrize("prior", ["spike_slab", "group_spike_slab"])
def test_selection_and_prediction_do_not_depend_on_the_origin(prior, fit):
    plain, result = (fit(sz.Formula("y ~ (a + b + c + site)**2", t).model(prior)) for t in (DATA, MOVED))
    assert {"a", "b", "a:c"} <= set(sz.select(result)) == set(sz.select(plain))
    mean = DATA.a + DATA.b + 0.7 * DATA.a * DATA.c
    np.testing.assert_allclose(sz.predict(result, MOVED[:9]), mean[:9], atol=0.5)


def test_products_that_were_centred_on_other_rows_are_made_again_or_refused():
    fit = sz.fit_map(sz.Formula("y ~ a * c", MOVED).model("ridge"))
    other = sz.Formula("y ~ a * c", MOVED[:20]).X
    np.testing.assert_allclose(sz.predict(fit, other), sz.predict(fit, MOVED[:20]))
    fit = sz.fit_map(sz.Formula("y ~ site * c", MOVED).model("ridge"))
    with pytest.raises(ValueError, match="site:c has another centre"):
        sz.predict(fit, sz.Formula("y ~ site * c", MOVED[:20]).X)


def test_a_formula_that_was_saved_without_origins_has_raw_products():
    description = json.loads(sz.Formula("y ~ a * b", MOVED).X.attrs[FORMULA])
    del description["origins"]
    np.testing.assert_array_equal(columns_for(json.dumps(description), MOVED)["a:b"], MOVED.a * MOVED.b)
