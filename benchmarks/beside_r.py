"""Our defaults beside susieR's and BGLR's, in one run, by CPU time on one core. Name parts, or run all."""

import warnings
from functools import partial
from typing import Any

import genotypes
import numpy as np
from convergence import least_mixing, scalars_of
from r_peers import run_r
from timing import cpu_timed, run_parts

import shrinkzoo as sz
from shrinkzoo.models.numerics.compiled import one_thread

SUSIE = """
seconds <- replicate(repeats, sum(system.time(fit <<- susie(X, y))[1:2]))
sets <- fit$sets$cs
result <- list(seconds = seconds, members = unlist(sets), sizes = lengths(sets))
"""
BGLR = """
set.seed(seed)
prior <- list(list(X = scale(X), model = "{model}"))
seconds <- sum(system.time(BGLR(y, ETA = prior, nIter = 6000, burnIn = 1000, thin = 1, verbose = FALSE))[1:2])
read <- function(name) tail(read.table(name, header = grepl("BayesC", name)), 5000)
draws <- cbind(read("varE.dat"), read(list.files(pattern = "^ETA_1"))[, 1:{columns}])
result <- list(seconds = seconds, draws = as.matrix(draws))
"""
BGLR_MODELS = {"ridge": ("BRR", 1), "spike_slab": ("BayesC", 2), "laplace": ("BL", 1)}
"""The nearest of its models to each of ours, and how many hyperparameters that has."""
SEEDS = 3


def _our_sets(X: Any, y: Any, seed: int) -> tuple[Any, list[Any]]:
    result = sz.sample(sz.models.spike_slab(X, y), random_seed=seed, cores=1, quiet=True)
    return result, list(sz.credible_sets(result)["features"])


def _describe(sets: list[Any], beta: Any) -> str:
    true = sum(beta[list(members)].any() for members in sets)
    return f"{len(sets)} sets of sizes {sorted(map(len, sets))}, {true} true"


def _beside_susie(name: str, X: Any, y: Any, beta: Any, repeats: int) -> None:
    sz.sample(sz.models.spike_slab(X, y), 100, tune=10, quiet=True, compute_convergence_checks=False)
    runs = [cpu_timed(partial(_our_sets, X, y, seed)) for seed in range(repeats)]
    ours = np.median([seconds for seconds, _ in runs])
    gap = max(sz.diagnose(result, most=1).table["pip_gap"].max() for _, (result, _) in runs)
    print(f"{name}: {ours:.2f} s, {_describe(runs[0][1][1], beta)}, chains within {gap:.2f}", flush=True)
    if peer := run_r("susieR", SUSIE, X=X, y=y, repeats=repeats):
        sets = np.split(peer["members"].astype(int) - 1, np.cumsum(peer["sizes"].astype(int))[:-1])
        theirs = np.median(peer["seconds"])
        print(f"  susieR: {theirs:.2f} s, {_describe(sets, beta)}; we take {ours / theirs:.1f} x", flush=True)


def region() -> None:
    """The factory, ``sample`` and ``credible_sets``."""
    _beside_susie("region", *genotypes.region(), repeats=7)


def unmappable() -> None:
    _beside_susie("unmappable", *genotypes.unmappable(), repeats=1)


def wheat() -> None:
    """The least ESS over the noise and the hyperparameters, for each second of the whole run."""
    X, y = genotypes.wheat()
    for name, (model, columns) in BGLR_MODELS.items():
        factory = getattr(sz.models, name)
        sample = partial(sz.sample, cores=1, quiet=True)
        sample(factory(X, y), 2, tune=1, chains=2)
        seconds, result = cpu_timed(lambda: sample(factory(X, y), random_seed=0))  # noqa: B023
        ess = least_mixing(scalars_of(result, ["sigma", "scale", "alpha", "omega"]))[0]
        print(f"{name}: {seconds:.1f} s, ESS {ess:.0f}, {ess / seconds:.0f} a second", flush=True)
        code = BGLR.format(model=model, columns=columns)
        if runs := list(filter(None, (run_r("BGLR", code, X=X, y=y, seed=seed) for seed in range(SEEDS)))):
            spent = sum(run["seconds"][0] for run in runs)
            theirs = least_mixing(np.array([run["draws"].reshape(1 + columns, -1).T for run in runs]))[0]
            ratio = ess / seconds / (theirs / spent)
            print(f"  {model}: {spent:.1f} s, ESS {theirs:.0f}, {theirs / spent:.1f} a second; {ratio:.1f} x")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with one_thread():
        run_parts(region, unmappable, wheat)
