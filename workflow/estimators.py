"""scikit-learn estimators for any prior. They need the ``sklearn`` extra."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from shrinkzoo.fitting import refit
from shrinkzoo.models.assembly.factory import BY_ROW
from shrinkzoo.models.columns.kept import NoFeaturesError, warn_of_constants
from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.inputs.offsets import evaluate, is_random
from shrinkzoo.models.inputs.scalars import as_choice
from shrinkzoo.models.inputs.tables import Table, is_reordering, listed, refuse_rival_orders
from shrinkzoo.models.likelihoods.outcome import BINARY_FAMILIES
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.regression.description import describe
from shrinkzoo.results.prediction import predict
from shrinkzoo.results.selection import chosen_features
from shrinkzoo.results.view import view_of

ACCEPTED: dict[str, Any] = {"accept_sparse": "csc", "dtype": [np.float64, np.float32, np.int8]}


def _frame(X: Any, values: Any) -> pd.DataFrame:
    """The checked values of ``X``, with the labels that the check took off."""
    labelled = isinstance(X, pd.DataFrame)
    columns = X.columns.to_flat_index() if labelled else pd.RangeIndex(values.shape[1])
    frame = refit.take_rows(Table(values, None, columns), slice(None))
    if labelled:
        frame.index = X.index
        frame.attrs = X.attrs
    return frame


def _in_row_order(y: Any, X: Any) -> Any:
    """scikit-learn would pair them by position, whatever their labels say."""
    labelled = isinstance(X, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame)
    if labelled and is_reordering(y.index, X.index):
        warnings.warn(
            "y and X have their rows in different orders, and are matched by label. Pass y as an array to "
            "match by position.",
            stacklevel=3,
        )
        return y.loc[X.index]
    return y


WITH_A_MEAN = [name for name, family in FAMILIES.items() if family.has_intercept]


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
        self.prior = prior
        self.family = family
        self.method = method
        self.groups = groups
        self.graph = graph
        self.prior_params = prior_params
        self.fit_params = fit_params
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._fills_gaps()
        return tags

    def _fills_gaps(self) -> bool:
        return isinstance(self.prior_params, Mapping) and self.prior_params.get("missing") == "mean"

    def _validate(self, X: Any, *y: Any, **checks: Any) -> Any:
        finite = "allow-nan" if self._fills_gaps() else True
        return validate_data(self, X, *y, ensure_all_finite=finite, **ACCEPTED, **checks)

    def _arguments(self, family: str) -> dict[str, Any]:
        given = {"family": self.family, "groups": self.groups, "graph": self.graph}
        own = {key: value for key, value in given.items() if value is not None}
        params = dict(self.prior_params or {})
        if twice := [key for key in own if key in params]:
            raise ValueError(f"{listed(twice)} is given both directly and in prior_params. Give only one.")
        return {"family": family} | own | params

    def _by_row(
        self, X: pd.DataFrame, labelled: bool, given: dict[str, Any], fitting: bool
    ) -> dict[str, Any]:
        """What goes with X's rows, such as covariates: from the call, or else from ``prior_params``."""
        found = {}
        for key in BY_ROW:
            in_call = given.get(key) is not None
            data: Any = given[key] if in_call else (self.prior_params or {}).get(key)
            if isinstance(data, Variable) and not is_random(data):
                data = evaluate(data)
            has_index = isinstance(data, pd.Series | pd.DataFrame)
            if has_index and labelled and data.index.is_unique and X.index.isin(data.index).all():
                data = data.loc[X.index]
            elif np.ndim(data) > 0 and not in_call and not (fitting and len(data) == len(X)):
                raise ValueError(
                    f"prior_params holds {key} by row, and nothing says which of them go with these rows. "
                    f"Pass {key}= to fit and predict, or give it and X an index of row labels."
                )
            elif has_index and not labelled and len(data) == len(X):
                data = data.set_axis(X.index)
            if data is not None:
                found[key] = data
        return found

    def _fit(self, X: Any, values: Any, y: Any, family: str, **by_row: Any) -> None:
        """``values`` is ``X`` as scikit-learn has checked it."""
        frame = _frame(X, values)
        self._columns = frame.columns
        self._has_features = True
        arguments = self._arguments(family)
        arguments |= self._by_row(frame, isinstance(X, pd.DataFrame), by_row, fitting=True)
        seed = check_random_state(self.random_state).randint(2**31)
        self.coef_: Floats = np.zeros(frame.shape[1])
        self.support_ = np.zeros(frame.shape[1], bool)
        self.constant_ = np.ones(frame.shape[1], bool)
        try:
            model = refit.build(self.prior, frame, y, arguments)
        except NoFeaturesError:
            warn_of_constants(frame.columns, [], stacklevel=4)
            self._has_features = False
            options = self.fit_params if self.method == "mcmc" else None
            self.result_ = refit.fit(
                refit.build(self.prior, None, y, arguments, quiet=True), self.method, seed, options or {}
            )
            view = view_of(self.result_)
        else:
            self.result_ = refit.fit(model, self.method, seed, self.fit_params or {})
            view = view_of(self.result_)
            kept = describe(model).design.columns.kept.positions
            self.coef_[kept] = view.beta.mean()
            self.support_[kept] = chosen_features(view)
            self.constant_[kept] = False
        self.intercept_ = float(view.flat("intercept").mean()) if "intercept" in view.variables else 0.0

    def _mean(self, X: Any, **by_row: Any) -> Floats:
        check_is_fitted(self)
        frame = _frame(X, self._validate(X, reset=False))
        # scikit-learn checks only names that are text. Others are matched, unless one side has none.
        numbered = pd.RangeIndex(frame.shape[1])
        unnamed = frame.columns.equals(numbered) or self._columns.equals(numbered)
        if not isinstance(X, pd.DataFrame) or (unnamed and not is_reordering(frame.columns, self._columns)):
            frame.columns = self._columns
        given = self._by_row(frame, isinstance(X, pd.DataFrame), by_row, fitting=False)
        if isinstance(matrix := (self.prior_params or {}).get("background"), pd.DataFrame):
            given["background"] = matrix
        if not self._has_features:
            frame = pd.DataFrame({0: 0.0}, frame.index)
        return np.asarray(predict(self.result_, frame, **given))

    def get_support(self) -> Bools:
        """Which features ``select`` chooses."""
        check_is_fitted(self)
        return self.support_


class ShrinkzooRegressor(RegressorMixin, _Estimator):
    """Regression under any prior.

    Parameters
    ----------
    prior, family, groups, graph, prior_params
        The factory's name and its arguments. The family is "gaussian" by default. ``covariates``,
        ``offset`` and ``trials`` go to ``fit``, ``predict`` and ``score``. They may be in ``prior_params``
        instead, as one number, or indexed by X's row labels.
    method, fit_params
        "map", with options for ``fit_map``; or "mcmc", with ``draws``, ``tune``, ``chains`` and ``sweeps``.

    Attributes
    ----------
    coef_, intercept_, support_
        The mode or posterior mean, and the selected features. A constant column's coefficient is 0.
    result_
        The ``MapFit`` or posterior.
    """

    def fit(self, X: Any, y: Any, *, covariates: Any = None, offset: Any = None, trials: Any = None) -> Self:
        refuse_rival_orders(X, y=y, covariates=covariates, offset=offset, trials=trials)
        values, y = self._validate(X, _in_row_order(y, X), y_numeric=True, ensure_min_samples=2)
        family = as_choice(self.family or "gaussian", "family", WITH_A_MEAN)
        self._fit(X, values, y, family, covariates=covariates, offset=offset, trials=trials)
        return self

    def predict(self, X: Any, *, covariates: Any = None, offset: Any = None, trials: Any = None) -> Floats:
        return self._mean(X, covariates=covariates, offset=offset, trials=trials)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        covariates: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> float:
        """R squared."""
        mean = self.predict(X, covariates=covariates, offset=offset, trials=trials)
        return float(r2_score(_in_row_order(y, X), mean, sample_weight=sample_weight))


class ShrinkzooClassifier(ClassifierMixin, _Estimator):
    """Two classes under any prior, with the family "binomial" or "probit". See ``ShrinkzooRegressor``."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, *, covariates: Any = None, offset: Any = None) -> Self:
        refuse_rival_orders(X, y=y, covariates=covariates, offset=offset)
        values, y = self._validate(X, _in_row_order(y, X), ensure_min_samples=2)
        if y.dtype.kind != "f" or len(np.unique(y)) != 2:  # Any two numbers are two classes.
            check_classification_targets(y)
            if (kind := type_of_target(y, input_name="y")) != "binary":
                raise ValueError(
                    f"Only binary classification is supported. The type of the target is {kind}."
                )
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class, and two are needed.")
        family = as_choice(self.family or "binomial", "family", BINARY_FAMILIES)
        self._fit(X, values, codes, family, covariates=covariates, offset=offset)
        self.coef_ = self.coef_[None]
        return self

    def predict_proba(self, X: Any, *, covariates: Any = None, offset: Any = None) -> Floats:
        chance = self._mean(X, covariates=covariates, offset=offset)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any, *, covariates: Any = None, offset: Any = None) -> Any:
        second = self._mean(X, covariates=covariates, offset=offset) > 0.5
        return self.classes_[second.astype(int)]

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None, offset: Any = None
    ) -> float:
        """The share of rows that are classified rightly."""
        found = self.predict(X, covariates=covariates, offset=offset)
        observed = np.ravel(_in_row_order(y, X))
        return float(np.average(found == observed, weights=sample_weight))
