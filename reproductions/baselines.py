"""The papers' penalised baselines, tuned in five folds. Each returns (coefficients, intercept)."""

from typing import Any

import numpy as np
from skglm import GroupLasso
from sklearn.linear_model import LassoCV, MultiTaskLassoCV
from sklearn.model_selection import KFold


def lasso(X: Any, y: Any) -> tuple[Any, Any]:
    # In cyclic order, coordinate descent does not converge on equicorrelated columns.
    options = {"alphas": 40, "selection": "random", "random_state": 0, "max_iter": 20_000}
    fit = (LassoCV if y.ndim == 1 else MultiTaskLassoCV)(**options).fit(X, y)
    return fit.coef_.T, fit.intercept_


def adaptive_lasso(X: Any, y: Any, first: Any) -> tuple[Any, Any]:
    """Zou's (2006), with weights from the lasso's coefficients ``first``."""
    if not first.any():
        return first, y.mean()
    coef, kept = np.zeros(len(first)), first != 0
    coef[kept], intercept = lasso(X[:, kept] * np.abs(first[kept]), y)
    return coef * np.abs(first), intercept


def group_lasso(X: Any, y: Any, sizes: list[int]) -> tuple[Any, Any]:
    """Yuan and Lin's (2006), for consecutive groups. Several responses are fitted one at a time."""
    if y.ndim == 2:
        coef, intercept = zip(*(group_lasso(X, column, sizes) for column in y.T), strict=True)
        return np.transpose(coef), np.array(intercept)
    pull = np.add.reduceat((X.T @ (y - y.mean())) ** 2, np.cumsum(sizes) - sizes) / sizes
    alphas, errors = np.sqrt(pull.max()) / len(y) * np.geomspace(1, 1e-3, 16), np.zeros(16)

    def path(rows: Any, count: int) -> Any:
        fit = GroupLasso(
            sizes, weights=np.sqrt(sizes), tol=1e-4, max_iter=50, max_epochs=2000, warm_start=True
        )
        centre, level = X[rows].mean(axis=0), y[rows].mean()
        for alpha in alphas[:count]:
            coef = (
                fit.set_params(alpha=alpha, fit_intercept=False).fit(X[rows] - centre, y[rows] - level).coef_
            )
            yield coef.copy(), level - centre @ coef

    for train, test in KFold(5).split(X):
        errors += [np.sum((y[test] - X[test] @ coef - level) ** 2) for coef, level in path(train, 16)]
    return list(path(slice(None), int(errors.argmin()) + 1))[-1]
