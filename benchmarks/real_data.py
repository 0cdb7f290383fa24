"""Effective draws for each second of one core, on the real data sets. Name cases, or run them all.

It uses only the public interface, so it also measures an earlier release.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pymc as pm
from timing import cpu_timed

import shrinkzoo as sz
from shrinkzoo.datasets import load_golub, load_hopx, load_listeria, load_p53

BINARY = {"family": "binomial"}
CASES: dict[str, tuple[Callable[[], sz.datasets.Dataset], Callable[..., pm.Model], dict[str, Any]]] = {
    "listeria": (load_listeria, sz.models.hierarchical_de, BINARY),
    "golub": (load_golub, sz.models.neg, {"family": "probit"}),
    "p53": (partial(load_p53, log=True), sz.models.neg_group, BINARY),
    "hopx": (load_hopx, sz.models.sparse_group_spike_slab, {}),
}


def measure(name: str) -> None:
    load, factory, arguments = CASES[name]
    data = load()
    groups = {} if data.groups is None else {"groups": data.groups}
    sample = partial(sz.sample, factory(data.X, data.y, **groups, **arguments), cores=1, quiet=True)
    sample(draws=2, tune=1, chains=2)  # Compile before timing.
    seconds, posterior = cpu_timed(partial(sample, random_seed=0))
    table = sz.diagnose(posterior, most=300).table
    ess = table["ess_bulk"].min()
    r_hat = table["r_hat"].max()
    print(
        f"{name}: {seconds:.1f} s, R-hat {r_hat:.3f}, ESS {ess:.0f}, {ess / seconds:.1f} a second", flush=True
    )


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        measure(case)
