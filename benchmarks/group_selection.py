"""The group samplers: ``sweeps``, ``hopx`` and ``selection``. See docs/performance.md."""

import sys
import time

import numpy as np
import pandas as pd

import shrinkzoo as sz
from shrinkzoo.models.description import describe
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.samplers.group_selection import GroupTransition

GROUP, SPARSE = sz.models.group_spike_slab, sz.models.sparse_group_spike_slab
# Milliseconds for a sweep of the authors' R package, MBSGS 1.2.0, in single runs on this kind of machine.
MBSGS = {
    ("Model 1, n = 900", GROUP): 0.8,
    ("Model 1, n = 900", SPARSE): 1.8,
    ("Model 7", GROUP): 32,
    ("Model 7", SPARSE): 50,
    ("Hopx", SPARSE): 118,
}


def sweeps() -> None:
    problems = {
        "Model 1, n = 900": sz.datasets.simulate_groups(1, n=900, random_seed=0),
        "Model 7": sz.datasets.simulate_groups(7, random_seed=0),
        "Hopx": sz.datasets.load_hopx(),
    }
    for (name, factory), peer in MBSGS.items():
        data, rng = problems[name], np.random.default_rng(0)
        description = describe(factory(data.X, data.y, groups=data.groups))
        transition, times = GroupTransition(description, 1000), []
        values = transition.start(description, rng)
        with one_thread():
            for _ in range(6):
                started = time.perf_counter()
                values = transition(rng, values)
                times.append(time.perf_counter() - started)
        ours = np.median(times[1:])  # Seconds for 1000 sweeps are milliseconds for one.
        print(f"{name:18} {factory.__name__:24} {1000 * ours:6.0f} us   1/{peer / ours:.0f} of MBSGS")


def selection() -> None:
    for number, rho in (7, 0.5), (8, 0.5), (9, 0.75):
        for factory in GROUP, SPARSE:
            exact, times = 0, []
            for seed in range(10):
                data, started = (
                    sz.datasets.simulate_groups(number, rho=rho, random_seed=seed),
                    time.perf_counter(),
                )
                posterior = sz.sample(
                    factory(data.X, data.y, groups=data.groups), random_seed=seed, quiet=True
                )
                times.append(time.perf_counter() - started)
                true = (pd.DataFrame(data.beta) != 0).any(axis=1).groupby(data.groups).any()
                chosen = posterior.posterior["group_included"].mean("draw").to_pandas() > 0.5
                exact += bool((chosen == true[chosen.columns]).all(axis=None))
            print(
                f"Model {number} {factory.__name__:24} exact in {exact}/10, {np.median(times):.0f} s",
                flush=True,
            )


def hopx() -> None:
    data = sz.datasets.load_hopx()
    for seed in range(3):
        started = time.perf_counter()
        posterior = sz.sample(SPARSE(data.X, data.y, groups=data.groups), random_seed=seed, quiet=True)
        seconds, pip = time.perf_counter() - started, sz.summary(posterior)["pip"]
        gap = np.ptp(posterior.posterior["group_included"].mean("draw").to_numpy(), axis=0).max()
        print(
            f"{pip.idxmax()} {pip.max():.2f}; chains differ by {gap:.3f} at most; {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["sweeps", "hopx", "selection"]:
        {"sweeps": sweeps, "hopx": hopx, "selection": selection}[part]()
