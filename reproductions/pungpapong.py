"""Section 3.2 and Cases I and II of Pungpapong, Zhang and Zhang (2013)."""

import time
from functools import partial
from typing import Any

import numpy as np

import shrinkzoo as sz
from reproductions import baselines
from reproductions.study import Rows, Study, posterior
from shrinkzoo.datasets import Dataset

TEST_ROWS = 1000
MEDIANS = ("MSE", "seconds")


def _timed(function: Any, *arguments: Any) -> tuple[Any, float]:
    """Its result, and the CPU seconds that it took."""
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def _methods(
    data: Dataset, rng: np.random.Generator, *, graph: bool, mcmc: bool
) -> dict[str, dict[str, float]]:
    (X, X_test), (y, y_test) = (np.split(each.to_numpy(), [-TEST_ROWS]) for each in (data.X, data.y))
    true = data.beta.to_numpy() != 0

    def figures(chosen: Any, predicted: Any) -> dict[str, float]:
        return {
            "MSE": np.mean((predicted - y_test) ** 2),
            "false share": np.sum(chosen & ~true) / max(chosen.sum(), 1),
            "missed share": np.sum(~chosen & true) / max(true.sum(), 1),
        }

    first, lasso_seconds = _timed(baselines.lasso, X, y)
    penalised = {"lasso": first, "adaptive lasso": baselines.adaptive_lasso(X, y, first[0])}
    rows = {name: figures(coef != 0, X_test @ coef + level) for name, (coef, level) in penalised.items()}
    rows["lasso"]["seconds"] = lasso_seconds
    frame = data.X[: len(y)]
    models = {"independent": sz.models.spike_slab(frame, y)}
    models |= {"Ising": sz.models.ising_spike_slab(frame, y, graph=data.graph)} if graph else {}
    for prior, model in models.items():
        fits = {"ICM/M": _timed(sz.fit_map, model)} | (
            {"MCMC": _timed(posterior, model, rng)} if mcmc else {}
        )
        for method, (result, seconds) in fits.items():
            chosen = frame.columns.isin(sz.select(result))
            listed = frame.columns.isin(sz.select(result, 0.1, rule="local" if method == "ICM/M" else None))
            row = rows[f"{method}, {prior}"] = figures(chosen, sz.predict(result, X_test))
            row["false share at fdr=0.1"] = figures(listed, 0)["false share"]
            row["seconds"] = seconds
    return rows


def _by_rho(simulate: Any, rhos: list[float], graph: bool, rng: np.random.Generator) -> Rows:
    return {
        (rho, name): row
        for rho in rhos
        for name, row in _methods(
            simulate(rho, n=100 + TEST_ROWS, random_seed=rng), rng, graph=graph, mcmc=True
        ).items()
    }


def _pathways(rng: np.random.Generator) -> Rows:
    data = sz.datasets.simulate_pathway_snps(n=952 + TEST_ROWS, random_seed=rng)
    return {(name,): row for name, row in _methods(data, rng, graph=True, mcmc=False).items()}


def run(study: Study) -> None:
    runs = partial(_by_rho, sz.datasets.simulate_runs, [0.0, 0.5, 0.9], False)
    study.table("Pungpapong et al., section 3.2", runs, 20, MEDIANS)
    study.table("Case I", partial(_by_rho, sz.datasets.simulate_markov, [0.5], True), 20, MEDIANS)
    study.table("Like Case II", _pathways, 6, MEDIANS)
