import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"age": rng.uniform(0, 6, 150), "site": rng.choice(list("abc"), 150), "z": rng.normal(size=150)}
)
DATA["y"] = 2 * np.sin(DATA["age"]) + DATA["z"] + 0.3 * rng.normal(size=150)


def test_terms_become_groups_and_new_rows_keep_the_knots():
    formula = sz.Formula("y ~ bs(age, df=5) + site + z", DATA, covariates="z")
    assert formula.groups.value_counts().to_dict() == {"bs(age, df=5)": 5, "site": 2}
    fit = sz.fit_map(formula.model("group_spike_slab"))
    assert sz.summary_groups(fit)["selected"].to_dict() == {"bs(age, df=5)": True, "site": False}
    assert fit.covariate_effect.sel(covariate="z") == pytest.approx(1, abs=0.1)
    few, everyone = (sz.predict(fit, formula.transform(rows)) for rows in (DATA[:2], DATA))
    np.testing.assert_allclose(few, everyone[:2])
    assert np.std(everyone - DATA["y"]) < 0.4


def test_responses_and_intercepts():
    assert sz.Formula("y + z ~ age", DATA).y.columns.tolist() == ["y", "z"]
    assert sz.Formula("y ~ .", DATA).groups.unique().tolist() == ["age", "site", "z"]
    assert sz.fit_map(sz.Formula("y ~ z - 1", DATA).model(sz.models.ridge)).intercept == 0
    ill = DATA.assign(ill=np.where(DATA["y"] > 0, "yes", "no"))
    assert sz.fit_map(sz.Formula("ill ~ z", ill).model("ridge", family="binomial")).beta > 0


def test_mistakes():
    for arguments, message in [
        (("age + z", DATA), "needs a response"),
        (("y ~ height", DATA), "height"),
        (("y ~ age + z", DATA.assign(z=np.nan)), "`z` contains null"),
        (("y ~ age", DATA, "z"), "covariates names 'z'"),
    ]:
        with pytest.raises(ValueError, match=message):
            sz.Formula(*arguments)
    with pytest.raises(ValueError, match="categories outside"):
        sz.Formula("y ~ site", DATA).transform(DATA.assign(site="d"))
