"""Time and memory on large problems: ``memory``, ``growth`` and ``tall``."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import psutil
import scipy.sparse
from timing import median_seconds, run_parts

import shrinkzoo as sz
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers.transition import transition_for

EFFECTS = 20


def genotypes(n: int, p: int, kind: str) -> tuple[Any, Any, Any]:
    """X, y and the causal columns, which explain two thirds of the variance. The floats are not whole."""
    rng = np.random.default_rng(0)
    if kind == "sparse":
        X = scipy.sparse.random_array((n, p), density=0.02, format="csc", rng=rng)
    else:
        X = np.empty((n, p), dtype=kind)
        for row in X:
            row[:] = rng.integers(0, 3, p, dtype=np.int8) if kind == "int8" else rng.random(p)
    causal = np.arange(EFFECTS) * (p // EFFECTS)
    columns = X[:, causal].toarray() if kind == "sparse" else X[:, causal].astype(float)
    return X, (columns / columns.std(axis=0)).sum(axis=1) * 0.1**0.5 + rng.normal(size=n), causal


def _posterior(model: Any, chains: int = 4) -> Any:
    return sz.sample(model, 20, tune=20, chains=chains, sweeps=1, store="nonzero", quiet=True, random_seed=0)


def _default_posterior(model: Any) -> Any:
    """It warns if the chains have not converged."""
    return sz.sample(model, store="nonzero", quiet=True, random_seed=0)


def _groups(X: Any) -> dict[str, Any]:
    return {"groups": np.arange(X.shape[1]) // 10}


JOBS: dict[str, Callable[[Any, Any], Any]] = {
    "ICM/M": lambda X, y: sz.fit_map(sz.models.spike_slab(X, y)),
    "neg_group EM": lambda X, y: sz.fit_map(sz.models.neg_group(X, y, **_groups(X))),
    "spike_slab MCMC": lambda X, y: _default_posterior(sz.models.spike_slab(X, y)),
    "ising MCMC, 16 chains": lambda X, y: _posterior(
        sz.models.ising_spike_slab(X, y, graph=sz.graphs.chain(X.shape[1])), 16
    ),
    "group MCMC": lambda X, y: _default_posterior(sz.models.group_spike_slab(X, y, **_groups(X))),
    "sparse group MCMC": lambda X, y: _default_posterior(
        sz.models.sparse_group_spike_slab(X, y, **_groups(X))
    ),
}


def _measure(job: str, kind: str, p: int) -> tuple[float, float, int, int]:
    JOBS[job](*genotypes(1000, 1100, kind)[:2])  # Compile, or load the cache.
    X, y, causal = genotypes(2000, p, kind)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    result = JOBS[job](X, y)
    seconds = time.perf_counter() - started
    done.set()
    chosen = sz.select(result)
    return seconds, (max(sizes) - sizes[0]) / (8 * 2000 * p), np.isin(causal, chosen).sum(), len(chosen)


def measure(job: str, kind: str, p: int = 100_000) -> tuple[float, float]:
    """In a new process: the seconds, and the growth in peak memory over the float64 size of X."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, memory, found, selected = pool.submit(_measure, job, kind, p).result()
    print(f"{job}, {kind}, p = {p}: {seconds:.1f} s, {memory:.2f} x, {found} found of {selected}", flush=True)
    return seconds, memory


def memory() -> None:
    for job in JOBS:
        measure(job, "int8")
    for kind in "float64", "float32", "sparse":
        for job in list(JOBS)[:3]:
            measure(job, kind)


def growth() -> None:
    for job in list(JOBS)[:3]:
        (time_1, memory_1), (time_10, memory_10) = (measure(job, "float64", p) for p in (10_000, 100_000))
        print(
            f"  ten times p: {time_10 / time_1:.1f} x the time, {10 * memory_10 / memory_1:.1f} x the memory"
        )


def sweep_seconds(model: Any, sweeps: int) -> float:
    """Of a sweep that makes every move, as before tuning."""
    description = describe(model)
    rng = np.random.default_rng(0)
    transition = transition_for(description)(description, sweeps)
    chain = transition.chain(rng, transition.start(description, rng))
    with one_thread():
        transition.warm_up([chain])
        return median_seconds(partial(transition.run, chain, transition.plan), 7) / sweeps


def tall() -> None:
    for name in "spike_slab", "sparse_group_spike_slab", "neg":
        for n in 1000, 100_000:
            X, y, _ = genotypes(n, 200, "float64")
            model = getattr(sz.models, name)(X, y, **(_groups(X) if "group" in name else {}))
            print(f"{name}, n = {n}: {sweep_seconds(model, 50) * 1e6:.0f} microseconds a sweep", flush=True)


if __name__ == "__main__":
    run_parts(memory, growth, tall)
