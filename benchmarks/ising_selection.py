"""Spike-and-slab on Pungpapong et al.'s designs: ``runs``, ``markov`` and ``mice``."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import shrinkzoo as sz
from shrinkzoo.datasets import Dataset

TRAIN = 100


def results(data: Dataset, seed: int, priors: list[str]) -> Iterator[tuple[str, str, Any]]:
    X, y = data.X[:TRAIN], data.y[:TRAIN]
    for prior in priors:
        model = (
            sz.models.spike_slab(X, y)
            if prior == "independent"
            else sz.models.ising_spike_slab(X, y, graph=data.graph)
        )
        yield prior, "ICM/M", sz.fit_map(model)
        yield prior, "MCMC", sz.sample(model, random_seed=seed, quiet=True, log_likelihood=False)


def study(simulate: Callable[..., Dataset], seeds: int, priors: list[str]) -> pd.DataFrame:
    rows = []
    for seed in range(seeds):
        data = simulate(n=TRAIN + 1000, random_seed=seed)
        true = data.beta != 0
        for prior, method, result in results(data, seed, priors):
            chosen, listed = true.index.isin(sz.select(result)), sz.select(result, fdr=0.1)
            error = np.mean((sz.predict(result, data.X[TRAIN:]) - data.y[TRAIN:]) ** 2)
            rate = np.mean(~true[listed]) if listed else 0.0
            rows.append((prior, method, error, np.sum(true & ~chosen), np.sum(~true & chosen), rate))
    table = pd.DataFrame(rows, columns=["prior", "method", "test MSE", "missed", "false", "rate at fdr=0.1"])
    return table.groupby(["prior", "method"]).agg(["median", "mean"]).round(2)


def runs() -> None:
    for rho in 0.5, 0.0:
        table = study(partial(sz.datasets.simulate_runs, rho), 20, ["independent"])
        print(f"Section 3.2, rho = {rho}", table.to_string(), sep="\n", flush=True)


def markov() -> None:
    print(
        "Case I",
        study(sz.datasets.simulate_markov, 10, ["independent", "ising"]).to_string(),
        sep="\n",
        flush=True,
    )


def mice() -> None:
    for trait in "Biochem.ALP", "Biochem.HDL":
        data = sz.datasets.load_mice(trait)
        model = sz.models.ising_spike_slab(data.X, data.y, graph=data.graph, covariates=data.covariates)
        for method in sz.fit_map, partial(sz.sample, random_seed=0, quiet=True):
            started = time.perf_counter()
            result = method(model)
            seconds, table = time.perf_counter() - started, sz.summary(result).join(data.features)
            strongest = table.loc[[(table.estimate.abs() * data.X.std()).idxmax()], ["pip", *data.features]]
            print(
                trait,
                f"{seconds:.0f} s, {len(sz.select(result))} selected",
                strongest.to_string(header=False),
                flush=True,
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["runs", "markov", "mice"]:
        {"runs": runs, "markov": markov, "mice": mice}[part]()
