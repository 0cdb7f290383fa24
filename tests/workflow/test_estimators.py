import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.estimators import ShrinkzooClassifier, ShrinkzooRegressor

pytestmark = pytest.mark.filterwarnings("ignore::shrinkzoo.ConvergenceWarning")
X, y = problem(p=6)


@pytest.mark.heavy_after_first
@parametrize_with_checks([ShrinkzooRegressor(), ShrinkzooClassifier()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_they_are_the_same_fit():
    frame, groups = pd.DataFrame(X, columns=list("abcdef")), {"u": ["a", "b"], "v": ["c", "d"]}
    estimator = sz.estimators.ShrinkzooRegressor("hierarchical_de", groups=groups).fit(frame, y)
    fit = sz.fit_map(sz.models.hierarchical_de(frame, y, groups=groups))
    np.testing.assert_allclose(estimator.coef_, fit.beta)
    np.testing.assert_allclose(estimator.predict(frame), sz.predict(fit, frame))
    np.testing.assert_array_equal(estimator.get_support(), fit.selected)


def test_a_search_over_priors_with_sampling_and_a_constant_column():
    estimator = ShrinkzooClassifier(
        method="mcmc", fit_params={"draws": 50, "tune": 20, "chains": 1}, random_state=0
    )
    search = GridSearchCV(estimator, {"prior": ["neg", "spike_slab"]}, cv=2, error_score="raise")
    search.fit(np.c_[X, np.ones(60)], np.where(y > 0, "up", "down"))
    assert search.best_score_ > 0.7
    assert search.best_estimator_.coef_[0, -1] == 0
