"""The simulation designs of Liquet et al. (2017), section 4."""

from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.datasets.dataset import Dataset
from shrinkzoo.datasets.simulated import consecutive_groups, feature_names, gaussian_dataset, pick
from shrinkzoo.models.inputs.scalars import as_count
from shrinkzoo.models.numerics.arrays import Floats

SOURCE = "Liquet et al. (2017)"
NOISE = np.array([[1, 0.95, 0.5], [0.95, 1, 0.3], [0.5, 0.3, 1]])
_MIXED = np.array([[0.3, -1, 0, 0.5, 0.01], [0.2, -1.1, 0, 0.6, 0.02], [0.1, -1.2, 0, 0.7, 0.03]]).T
_LEVEL = np.array([0.8, 0.7, 0.6])
_HALVING = np.array([2, 1, 0.5])
_RAMP = np.arange(1, 6)[:, None]
_STEEP = _RAMP * [0.5, 0.25, 0.2]
_GENTLE = _RAMP * [0.1, 0.05, 1 / 30]
_HALF = (np.arange(10) < 5)[:, None] * _HALVING

# Training rows, group sizes, and the coefficients of the groups that have any.
MODELS: dict[int, tuple[int, list[int], dict[int, Floats]]] = {
    1: (60, [5] * 4, {0: _MIXED, 2: _LEVEL}),
    2: (60, [5] * 4, {0: _MIXED * [1, 0, 1], 2: _LEVEL}),
    3: (40, [5] * 16, {0: _STEEP, 2: _GENTLE}),
    4: (40, [5] * 16, {0: _STEEP * [1, 0, 1], 2: _GENTLE * [1, 1, 0]}),
    5: (60, [10] * 4, {1: _HALVING, 3: _HALVING}),
    6: (60, [10] * 4, {1: _HALF, 3: _HALF}),
    7: (200, [10] * 50, {1: _HALVING, 3: _HALVING}),
    8: (200, [20] * 50, {1: _HALVING, 3: _HALVING}),
    9: (80, [5, 5, 20, 50, 50], {0: _MIXED, 2: _LEVEL}),
}


def simulate_groups(
    model: int = 1,
    *,
    multivariate: bool = True,
    n: int | None = None,
    rho: float = 0.5,
    random_seed: Any = None,
) -> Dataset:
    """Multivariate Models 1 to 9, with three responses, or univariate Models 1 and 2.

    ``n`` is the paper's training size unless given. ``rho`` is the correlation of any two features, or in
    multivariate Models 3 and 4 of any two in one group. For a test set, ask for more rows and split them.
    """
    if multivariate:
        rows, sizes, blocks = pick(model, "model", MODELS)
    else:
        _, sizes, blocks = pick(model, "model", {1: MODELS[1], 2: MODELS[9]})
        rows = 80
    if not 0 <= rho < 1:
        raise ValueError(f"rho must be at least 0 and below 1, not {rho}.")
    rng = np.random.default_rng(random_seed)
    n = rows if n is None else as_count(n, "n", 2)
    group = np.repeat(np.arange(len(sizes)), sizes)
    beta = np.zeros((len(group), 3))
    for g, block in blocks.items():
        beta[group == g] = block

    if multivariate and model in (3, 4):  # The sum of two standard normals, at the paper's rho.
        X = np.sqrt(2 * rho) * rng.normal(size=(n, len(sizes)))[:, group]
        X += np.sqrt(2 - 2 * rho) * rng.normal(size=X.shape)
    else:
        X = np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, len(group)))
    groups = consecutive_groups(sizes)
    if not multivariate:
        return gaussian_dataset(rng, X, beta[:, 0], 3.0, f"{SOURCE}, univariate Model {model}", groups)
    y = X @ beta + rng.normal(size=(n, 3)) @ np.linalg.cholesky(NOISE).T
    names = feature_names(len(group))
    responses = ["y1", "y2", "y3"]
    return Dataset(
        X=pd.DataFrame(X, columns=names),
        y=pd.DataFrame(y, columns=responses),
        groups=groups,
        beta=pd.DataFrame(beta, names, responses),
        Sigma=NOISE.copy(),
        description=f"Simulated as in {SOURCE}, multivariate Model {model}.",
    )
