"""Ours and each peer, on the same data in the same run. Name cases on the command line, or run them all.

A sampler's figure is its least bulk ESS over the coefficients, for each second of wall time with warm-up.
Compilation is timed apart, as a first run of one draw. The cost of starting a run is taken off the time of
PyMC's own steps, but not off ours.
"""

import argparse
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import peers
import pymc as pm
import xarray as xr
from sklearn.linear_model import LassoCV
from timing import median_seconds, timed

import shrinkzoo as sz

BHGLM = (0.2, 0.6)
"""Seconds for BhGLM 1.1.0 on Listeria, in single runs on this kind of machine. It is not rerun."""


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
    first, (compiling, peer) = timed(partial(ours, 1, tune=0, chains=1))[0], _peer_runner(rewrite(model))
    runs = {
        "ours": lambda seed: timed(partial(ours, random_seed=seed)),
        "ours, sweeps=1": lambda seed: timed(partial(ours, random_seed=seed, sweeps=1)),
        "peer": peer,
    }
    table = pd.DataFrame(
        {
            side: pd.DataFrame(_mixing(*run(seed)) for seed in range(seeds)).median()
            for side, run in runs.items()
        }
    ).T.assign(**{"compile s": [first, first, compiling]})
    table["agree"] = (table["R-hat"] <= 1.05) & (table["gap"] <= 0.3)
    table["ratio"] = table["ESS/s"] / table.loc["peer", "ESS/s"]
    print(name, table.round(3).to_string(), sep="\n", flush=True)


def modes() -> None:
    runs, blocks = (
        sz.datasets.simulate_runs(0.5, random_seed=0),
        sz.datasets.simulate_blocks(1, random_seed=0),
    )
    for name, data, factory in [
        ("ICM/M", runs, sz.models.spike_slab),
        ("neg_group EM", blocks, partial(sz.models.neg_group, groups=blocks.groups)),
    ]:
        rows = []
        for _ in range(12):
            building, model = timed(partial(factory, data.X, data.y))
            rows.append(
                [
                    building,
                    timed(partial(sz.fit_map, model))[0],
                    timed(partial(LassoCV().fit, data.X, data.y))[0],
                ]
            )
        building, ours, peer = 1e3 * np.median(rows[1:], axis=0)
        print(f"{name}: {ours:.0f} ms, and {building:.0f} for the factory; LassoCV {peer:.0f} ms", flush=True)


def listeria_em() -> None:
    data = sz.datasets.load_listeria()
    shared = {"groups": data.groups, "family": "binomial", "standardize": False}
    for factory, s in product([sz.models.hierarchical_de, sz.models.hierarchical_cauchy], [0.5, None]):
        given = shared if s is None else shared | {"groups": None, "s": s}
        ours = median_seconds(partial(sz.fit_map, factory(data.X, data.y, **given)), 21)
        print(
            f"{factory.__name__}, s={s}: {ours * 1e3:.0f} ms, "
            f"{BHGLM[0] / ours:.0f} to {BHGLM[1] / ours:.0f} x"
        )
    chance = sz.predict(sz.fit_map(sz.models.hierarchical_de(data.X, data.y, **shared)), data.X).to_numpy()

    def one(rng: np.random.Generator) -> Any:
        return sz.fit_map(sz.models.hierarchical_de(data.X, rng.binomial(1, chance), **shared))

    seconds, fits = timed(partial(sz.replicate, one, 1000, random_seed=0))
    print(f"{len(fits)} replicates, each with its factory, on one core: {seconds:.0f} s", flush=True)


def start_up() -> None:
    def seconds(code: str) -> float:
        return median_seconds(partial(subprocess.run, [sys.executable, "-c", code], check=True), 3)

    base = seconds("import pymc")
    data = "import numpy as np, shrinkzoo as sz; X = np.random.default_rng(0).normal(size=(60, 21)); "
    data += "model = sz.models.{}(X[:, 1:], X[:, 0] + X[:, 1]); "
    for prior in "spike_slab", "hierarchical_de", "neg", "group_spike_slab":
        mode, chains = (
            seconds(data.format(prior) + call) - base
            for call in ("sz.fit_map(model)", "sz.sample(model, 100, tune=100, quiet=True)")
        )
        print(
            f"{prior}: fit_map {mode:.1f} s and sample {chains:.1f} s more than PyMC's {base:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    others = {"modes": modes, "listeria-em": listeria_em, "start-up": start_up}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join([*others, *SAMPLERS]))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for case in arguments.cases or [*others, *SAMPLERS]:
        others[case]() if case in others else sampler(case, arguments.seeds)
