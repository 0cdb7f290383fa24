"""Section 4.2 of Liquet et al. (2017): Models 1 to 9, with three responses."""

from itertools import product

import numpy as np

import shrinkzoo as sz
from reproductions import baselines
from reproductions.study import Rows, Study, posterior
from shrinkzoo.datasets.simulated_groups import MODELS, NOISE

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


def _noise(rng: np.random.Generator) -> Rows:
    """Sigma over the truth along the effects' main direction, and the intervals for that sum of responses."""
    rows = {}
    for number in 3, 5, 6, 9:
        n = MODELS[number][0]
        data = sz.datasets.simulate_groups(number, n=n + TEST_ROWS, random_seed=rng)
        X, Y = data.X.to_numpy(), data.y.to_numpy()
        along = np.linalg.svd(data.beta.to_numpy())[2][0]
        truth = along @ NOISE @ along
        true = np.c_[np.ones(n), X[:n, data.beta.to_numpy().any(axis=1)]]
        squares = np.linalg.lstsq(true, Y[:n] @ along)[1][0]
        rows[number, "least squares", "true features"] = {
            "Sigma / truth": squares / (n - true.shape[1]) / truth
        }
        for name, shape in product(["group_spike_slab", "sparse_group_spike_slab"], ["total", "Sigma"]):
            options = {"groups": data.groups.to_numpy(), "slab_covariance": shape}
            result = posterior(getattr(sz.models, name)(X[:n], Y[:n], **options), rng, sweeps=2)
            Sigma = result.posterior["Sigma"].mean(("chain", "draw")).to_numpy()
            draws = sz.predict(result, X[n:], draws=True, noise=True, random_seed=rng).to_numpy() @ along
            lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
            rows[number, name, shape] = {
                "Sigma / truth": along @ Sigma @ along / truth,
                "coverage": np.mean((lower < Y[n:] @ along) & (Y[n:] @ along < upper)),
            }
    return rows


def run(study: Study) -> None:
    study.table(
        "Liquet et al.: features selected by the posterior median, and test error", _one, 10, ("MSE",)
    )
    study.table("Along the effects: Sigma, and the coverage of 95% prediction intervals", _noise, 20)
