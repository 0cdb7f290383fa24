"""Time and effective sample size on the real data sets, with default settings. See docs/performance.md."""

import sys
import time
from collections.abc import Callable
from typing import Any

import arviz as az
import pandas as pd
import pymc as pm

import shrinkzoo as sz

SEEDS = range(3)


def listeria(factory: Callable[..., pm.Model]) -> pm.Model:
    data = sz.datasets.load_listeria()
    return factory(data.X, data.y, groups=data.groups, family="binomial")


def golub() -> pm.Model:
    data = sz.datasets.load_golub()
    return sz.models.neg(data.X, data.y, family="probit")


def p53() -> pm.Model:
    data = sz.datasets.load_p53(log=True)
    return sz.models.neg_group(data.X, data.y, groups=data.groups, family="binomial")


CASES: dict[str, tuple[Callable[[], pm.Model], dict[str, Any]]] = {
    "listeria-de": (lambda: listeria(sz.models.hierarchical_de), {}),
    "listeria-cauchy": (lambda: listeria(sz.models.hierarchical_cauchy), {}),
    "golub": (golub, {"n_starts": 100}),
    "p53": (p53, {}),
}


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def measure(model: pm.Model, em_options: dict[str, Any], seed: int) -> dict[str, float]:
    _, em_seconds = timed(sz.fit_map, model, random_seed=seed, **em_options)
    posterior, seconds = timed(sz.sample, model, random_seed=seed, quiet=True)
    row = {"EM s": em_seconds, "MCMC s": seconds}
    for name in {"beta", "group_weight"} & set(posterior.posterior.data_vars):
        row[f"{name} R-hat"] = float(az.rhat(posterior, var_names=[name])[name].max())
        row[f"{name} ESS"] = float(az.ess(posterior, var_names=[name])[name].min())
    return row


def main(names: list[str]) -> None:
    for name in names:
        build, em_options = CASES[name]
        model = build()
        sz.fit_map(model)  # Compile before timing.
        sz.sample(model, draws=2, tune=0, chains=1, quiet=True)
        runs = pd.DataFrame([measure(model, em_options, seed) for seed in SEEDS])
        print(
            name,
            runs.agg(["median", "min", "max"]).sort_index(axis=1).round(3).to_string(),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
