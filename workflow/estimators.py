"""scikit-learn estimators for any prior. They need the ``sklearn`` extra."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from shrinkzoo import refit
from shrinkzoo.estimates import estimates
from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.families import as_family
from shrinkzoo.models.inputs import Table, as_choice
from shrinkzoo.prediction import predict
from shrinkzoo.selection import chosen_features

ACCEPTED: dict[str, Any] = {"accept_sparse": "csc", "dtype": [np.float64, np.float32, np.int8]}


class _Estimator(BaseEstimator):
    def __init__(
        self,
        prior: str = "spike_slab",
        *,
        family: str | None = None,
        method: str = "map",
        groups: Any = None,
        graph: Any = None,
        prior_params: Mapping[str, Any] | None = None,
        fit_params: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.prior, self.family, self.method, self.groups, self.graph = prior, family, method, groups, graph
        self.prior_params, self.fit_params, self.random_state = prior_params, fit_params, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(self, X: Any, y: Any, family: str) -> Self:
        names = pd.Index(getattr(self, "feature_names_in_", range(X.shape[1])))
        frame, self.constant_ = refit.with_stand_ins(Table(X, None, names), np.arange(len(y)))
        structure = {key: getattr(self, key) for key in ("groups", "graph") if getattr(self, key) is not None}
        model = refit.build(
            self.prior, frame, y, {"family": family, **structure, **(self.prior_params or {})}
        )
        seed = check_random_state(self.random_state).randint(2**31)
        self.result_ = refit.fit(model, self.method, seed, self.fit_params or {})
        view, self._stand_ins = (
            estimates(self.result_),
            frame.loc[:, self.constant_].to_numpy(float).mean(axis=0),
        )
        coef = view.beta.each(lambda draws: draws.mean(axis=0))
        level = view.flat("intercept").mean() if "intercept" in view.variables else 0.0
        self.intercept_ = float(level + coef[self.constant_] @ self._stand_ins)
        self.coef_, self.support_ = coef * ~self.constant_, chosen_features(view) & ~self.constant_
        return self

    def _mean(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **ACCEPTED)
        if self.method == "map":
            return as_family(self.result_.about["family"]).mean(X @ self.coef_.ravel() + self.intercept_)
        if self.constant_.any():
            X = np.array(X.toarray() if hasattr(X, "toarray") else X, dtype=float)
            X[:, self.constant_] = self._stand_ins
        return np.asarray(predict(self.result_, X))

    def get_support(self) -> Bools:
        """Which features ``select`` chooses."""
        check_is_fitted(self)
        return self.support_


class ShrinkzooRegressor(RegressorMixin, _Estimator):
    """Regression under any prior.

    Parameters
    ----------
    prior, family, groups, graph, prior_params
        The factory's name and its arguments. The family is "gaussian" by default.
    method, fit_params
        "map", with options for ``fit_map``; or "mcmc", with ``draws``, ``tune``, ``chains`` and ``sweeps``.

    Attributes
    ----------
    coef_, intercept_, support_
        The mode or posterior mean, and the selected features. A constant column's coefficient is 0.
    result_
        The ``MapFit`` or posterior.
    """

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **ACCEPTED)
        return self._fit(X, y, self.family or "gaussian")

    def predict(self, X: Any) -> Floats:
        return self._mean(X)


class ShrinkzooClassifier(ClassifierMixin, _Estimator):
    """Two classes under any prior, with the family "binomial" or "probit". See ``ShrinkzooRegressor``."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, ensure_min_samples=2, **ACCEPTED)
        check_classification_targets(y)
        if (kind := type_of_target(y, input_name="y")) != "binary":
            raise ValueError(f"Only binary classification is supported. The type of the target is {kind}.")
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class, and two are needed.")
        self._fit(X, codes, as_choice(self.family or "binomial", "family", ["binomial", "probit"]))
        self.coef_ = self.coef_[None]
        return self

    def predict_proba(self, X: Any) -> Floats:
        chance = self._mean(X)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> Any:
        second = self._mean(X) > 0.5
        return self.classes_[second.astype(int)]
