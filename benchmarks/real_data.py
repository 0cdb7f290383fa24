"""Time and mixing on the real data sets, with default settings. Name cases, or run them all."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pymc as pm
from timing import timed

import shrinkzoo as sz
from shrinkzoo.datasets import load_golub, load_hopx, load_listeria, load_mice, load_p53

BINARY = {"family": "binomial"}
CASES: dict[str, tuple[Callable[[], sz.datasets.Dataset], Callable[..., pm.Model], dict[str, Any]]] = {
    "listeria": (load_listeria, sz.models.hierarchical_de, BINARY),
    "golub": (load_golub, sz.models.neg, {"family": "probit"}),
    "p53": (partial(load_p53, log=True), sz.models.neg_group, BINARY),
    "hopx": (load_hopx, sz.models.sparse_group_spike_slab, {}),
    "mice-alp": (partial(load_mice, "Biochem.ALP"), sz.models.ising_spike_slab, {}),
    "mice-hdl": (partial(load_mice, "Biochem.HDL"), sz.models.ising_spike_slab, {}),
}


def measure(name: str) -> None:
    load, factory, arguments = CASES[name]
    data = load()
    structure = (
        {"graph": data.graph}
        if data.graph is not None
        else {"groups": data.groups}
        if data.groups is not None
        else {}
    )
    model = factory(data.X, data.y, covariates=data.covariates, **structure, **arguments)
    sz.fit_map(model)  # Compile before timing.
    sz.sample(model, draws=2, tune=0, chains=1, quiet=True)
    (em, fit), (mcmc, posterior) = (
        timed(partial(sz.fit_map, model)),
        timed(partial(sz.sample, model, random_seed=0, quiet=True)),
    )
    table, spread = sz.diagnose(posterior).table, data.X.std()
    effects = table[table.index.str.startswith("beta[")]
    print(f"{name}: mode {em:.2f} s, posterior {mcmc:.0f} s")
    for label, rows in ("effects", effects), ("others", table.drop(effects.index)):
        print(
            f"  {label}: R-hat {rows['r_hat'].max():.3f}, ESS {rows['ess_bulk'].min():.0f}, "
            f"gap {rows['pip_gap'].max():.2f}"
        )
    for result in fit, posterior:
        strongest = sz.summary(result)[["estimate"]].abs().max(axis=1).mul(spread).idxmax()
        print(
            "  strongest:",
            strongest,
            *([] if data.features is None else data.features.loc[strongest]),
            flush=True,
        )


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        measure(case)
