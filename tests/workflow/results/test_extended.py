"""A result gives the same answers after PyMC has added predictive draws to it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import shrinkzoo as sz
from shrinkzoo.models.compat import interpreted
from shrinkzoo.models.terms import background as backgrounds

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(50, 60))).add_prefix("x")
y = 2 * X["x3"] + rng.normal(size=50)


@pytest.mark.filterwarnings("error::shrinkzoo.ErrorRateWarning")
@pytest.mark.heavy_after_first
@pytest.mark.parametrize(("prior", "background"), [("neg", False), ("spike_slab", True)])
def test_the_answers_survive(prior, background, monkeypatch, tmp_path):
    monkeypatch.setattr(backgrounds, "MOST_LOADINGS", 700)  # So that predictions need a finding too.
    model = getattr(sz.models, prior)(X, y, background=background)
    result = sz.sample(model, 40, tune=40, chains=2, random_seed=0, quiet=True)
    sets, chosen, predicted = sz.credible_sets(result), sz.select(result, fdr=0.1), sz.predict(result, X)
    assert sets["lead"].tolist() == ["x3"]

    with interpreted():
        pm.sample_posterior_predictive(result, model, extend_inferencedata=True, progressbar=False)
    sz.save(result, tmp_path / "extended.nc")
    for each in result, sz.load(tmp_path / "extended.nc"):
        assert each.posterior_predictive["y"].shape == (2, 40, 50)
        pd.testing.assert_frame_equal(sz.credible_sets(each), sets)
        assert sz.select(each, fdr=0.1) == chosen
        pd.testing.assert_series_equal(sz.predict(each, X), predicted)
