"""How a default run's CPU time depends on a binomial's trials, at 200 x 20. Name priors, or run all."""

import sys
from functools import partial

import numpy as np
from scipy import special
from timing import cpu_timed

import shrinkzoo as sz

PRIORS = ("spike_slab", "horseshoe", "sparse_group_spike_slab")
TRIALS = (10, 1000, 10**8)


def measure(prior: str) -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 20))
    chance = special.expit(0.5 * X[:, 0] - 0.3 * X[:, 7])
    for trials in TRIALS:
        y = rng.binomial(trials, chance)
        model = getattr(sz.models, prior)(X, y, family="binomial", trials=np.full(200, trials))
        sample = partial(sz.sample, model, cores=1, quiet=True, random_seed=0)
        sample(2, tune=1, compute_convergence_checks=False)  # Compile, or load the cache.
        seconds, result = cpu_timed(sample)
        verdict = "converged" if sz.diagnose(result).ok else "not converged"
        print(f"{prior}, {trials:g} trials: {seconds:.1f} s, {verdict}", flush=True)


if __name__ == "__main__":
    for prior in sys.argv[1:] or PRIORS:
        measure(prior)
