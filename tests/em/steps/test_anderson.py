import numpy as np
import pytest

import shrinkzoo as sz
from shrinkzoo.em.steps.anderson import Anderson


@pytest.mark.parametrize("s", [0.1, 0.5])
def test_extrapolation_climbs_to_the_same_mode_in_fewer_iterations(s, monkeypatch):
    data = sz.datasets.load_listeria()
    model = sz.models.hierarchical_cauchy(data.X, data.y, family="binomial", standardize=False, s=s)
    fit = sz.fit_map(model, tol=1e-9)
    monkeypatch.setattr(Anderson, "extrapolate", lambda *_: None)
    plain = sz.fit_map(model, tol=1e-9)
    assert fit.n_iter < 0.8 * plain.n_iter
    assert (np.diff(fit.objective) > -1e-9).all()
    np.testing.assert_allclose(fit.beta, plain.beta, atol=1e-7)
    np.testing.assert_allclose(fit.se, plain.se, atol=1e-7)
