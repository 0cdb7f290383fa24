"""Section 4.2 of Liquet et al. (2017): Models 1 to 9, with three responses."""

import numpy as np

import shrinkzoo as sz
from reproductions import baselines
from reproductions.study import Rows, Study, posterior
from shrinkzoo.datasets.simulated_groups import MODELS

TEST_ROWS = 500


def _one(rng: np.random.Generator) -> Rows:
    rows = {}
    for number, (n, sizes, _) in MODELS.items():
        data = sz.datasets.simulate_groups(number, n=n + TEST_ROWS, random_seed=rng)
        X, Y, true = data.X.to_numpy(), data.y.to_numpy(), data.beta.to_numpy().any(axis=1)
        fits = {}
        for name in "group_spike_slab", "sparse_group_spike_slab":
            result = posterior(
                getattr(sz.models, name)(X[:n], Y[:n], groups=data.groups.to_numpy()), rng, sweeps=2
            )
            fits[name] = (
                np.isin(range(len(true)), sz.select(result, rule="median")),
                sz.predict(result, X[n:]).to_numpy(),
            )
        for name, (coef, level) in {
            "lasso": baselines.lasso(X[:n], Y[:n]),
            "group lasso": baselines.group_lasso(X[:n], Y[:n], sizes),
        }.items():
            fits[name] = coef.any(axis=1), X[n:] @ coef + level
        for name, (chosen, predicted) in fits.items():
            rows[number, name] = {
                "TPR": chosen[true].mean(),
                "FPR": chosen[~true].mean(),
                "MSE": np.mean((predicted - Y[n:]) ** 2),
            }
    return rows


def run(study: Study) -> None:
    study.table(
        "Liquet et al.: features selected by the posterior median, and test error", _one, 10, ("MSE",)
    )
