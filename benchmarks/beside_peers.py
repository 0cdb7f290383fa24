"""Our samplers beside PyMC's own steps and nutpie, in the same run. Name cases, or run them all.

A sampler's figure is its least bulk ESS over the coefficients, for each second of wall time with warm-up.
Compilation is timed apart, as a first run of one draw. The cost of starting a run is taken off the time of
PyMC's own steps, but not off ours.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import peers
import pymc as pm
import xarray as xr
from timing import timed

import shrinkzoo as sz


def _runs() -> pm.Model:
    data = sz.datasets.simulate_runs(0.5, random_seed=0)
    return sz.models.spike_slab(data.X, data.y)


def _liquet(number: int, factory: Callable[..., pm.Model]) -> pm.Model:
    data = sz.datasets.simulate_groups(number, random_seed=0)
    return factory(data.X, data.y, groups=data.groups)


def _listeria() -> pm.Model:
    data = sz.datasets.load_listeria()
    return sz.models.hierarchical_cauchy(data.X, data.y, groups=data.groups, family="binomial")


def _golub() -> pm.Model:
    data = sz.datasets.load_golub()
    return sz.models.neg(data.X, data.y, family="probit")


SAMPLERS: dict[str, tuple[Callable[[], pm.Model], Callable[[pm.Model], pm.Model]]] = {
    "spike-slab": (_runs, peers.spike_slab),
    "group-3": (partial(_liquet, 3, sz.models.group_spike_slab), peers.groups),
    "sparse-3": (partial(_liquet, 3, sz.models.sparse_group_spike_slab), peers.groups),
    "group-7": (partial(_liquet, 7, sz.models.group_spike_slab), peers.groups),
    "sparse-7": (partial(_liquet, 7, sz.models.sparse_group_spike_slab), peers.groups),
    "listeria": (_listeria, peers.hierarchical_cauchy),
    "golub": (_golub, peers.probit_neg),
}


def _mixing(seconds: float, result: Any) -> dict[str, float]:
    """Over the coefficients that are not zero in 5% of draws. R-hat means nothing for rarer ones."""
    beta = result.posterior["beta"].to_numpy()
    beta = beta.reshape(*beta.shape[:2], -1)
    shares = (beta != 0).mean(axis=1)
    data = xr.Dataset({"x": (("chain", "draw", "j"), beta[..., shares.mean(axis=0) >= 0.05])})
    ess, r_hat = float(az.ess(data)["x"].min()), float(az.rhat(data)["x"].max())
    return {
        "s": seconds,
        "ESS": ess,
        "R-hat": r_hat,
        "gap": np.ptp(shares, axis=0).max(),
        "ESS/s": ess / seconds,
    }


def _peer_runner(model: pm.Model) -> tuple[float, Callable[[int], tuple[float, Any]]]:
    """Its compile time, and a timed run as long as our default: four chains of 500 + 1000."""
    if model.discrete_value_vars:
        options = {
            "model": model,
            "chains": 4,
            "cores": 2,
            "quiet": True,
            "compute_convergence_checks": False,
        }
        cold, warm = (timed(partial(pm.sample, 1, tune=0, **options))[0] for _ in range(2))

        def run(seed: int) -> tuple[float, Any]:
            seconds, result = timed(partial(pm.sample, 1000, tune=500, random_seed=seed, **options))
            return seconds - warm, result

        return cold, run
    seconds, compiled = timed(partial(nutpie.compile_pymc_model, model, var_names=["beta"]))
    options = {
        "draws": 1000,
        "tune": 500,
        "chains": 4,
        "cores": 2,
        "progress_bar": False,
        "save_warmup": False,
    }
    return seconds, lambda seed: timed(partial(nutpie.sample, compiled, seed=seed, **options))


def sampler(name: str, seeds: int) -> None:
    build, rewrite = SAMPLERS[name]
    model = build()
    ours = partial(sz.sample, model, quiet=True, log_likelihood=False, compute_convergence_checks=False)
    first, (compiling, peer) = timed(partial(ours, 1, tune=1, chains=2))[0], _peer_runner(rewrite(model))
    runs = {
        "ours": lambda seed: timed(partial(ours, random_seed=seed)),
        "peer": peer,
    }
    table = pd.DataFrame(
        {
            side: pd.DataFrame(_mixing(*run(seed)) for seed in range(seeds)).median()
            for side, run in runs.items()
        }
    ).T.assign(**{"compile s": [first, compiling]})
    table["agree"] = (table["R-hat"] <= 1.05) & (table["gap"] <= 0.3)
    table["ratio"] = table["ESS/s"] / table.loc["peer", "ESS/s"]
    print(name, table.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(SAMPLERS))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for case in arguments.cases or SAMPLERS:
        sampler(case, arguments.seeds)
