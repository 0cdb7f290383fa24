"""``fit_map`` beside scikit-learn and BhGLM, in the same run. Name parts on the command line, or run all."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from r_peers import run_r
from sklearn.linear_model import LassoCV
from timing import median_seconds, run_parts, timed

import shrinkzoo as sz
from shrinkzoo.datasets.dataset import Dataset

SCALE = 0.5
BHGLM_PRIORS = {
    "hierarchical_de": {"same": "De(0, 1 / s, autoscale = FALSE)", "default": "De(0, s)"},
    "hierarchical_cauchy": {
        "same": "Student(0, s, df = 1, autoscale = FALSE)",
        "default": "Student(0, s, df = 1)",
    },
}
"""By default BhGLM rescales the prior to each column. Its ``De`` takes a scale, where our s is a rate."""
BGLM = """
fit <- function(prior) bglm(y ~ X, family = binomial, prior = prior)
seconds <- function(prior) replicate(repeats, system.time(fit(prior))[["elapsed"]])
result <- list(deviance = fit({same})$deviance, same = seconds({same}), default = seconds({default}))
"""
ROUNDS = 5
"""The two sides take turns, so that a change in the machine's speed reaches both."""
REPEATS = 7


def modes() -> None:
    """ICM/M and the grouped EM at n = 100 and p = 1000, beside a cross-validated lasso."""
    runs = sz.datasets.simulate_runs(0.5, random_seed=0)
    blocks = sz.datasets.simulate_blocks(1, random_seed=0)
    for name, data, factory in [
        ("ICM/M", runs, sz.models.spike_slab),
        ("neg_group EM", blocks, partial(sz.models.neg_group, groups=blocks.groups)),
    ]:
        rows = []
        for _ in range(12):
            building, model = timed(partial(factory, data.X, data.y))
            ours = timed(partial(sz.fit_map, model))[0]
            peer = timed(partial(LassoCV().fit, data.X, data.y))[0]
            rows.append([building, ours, peer])
        building, ours, peer = 1e3 * np.median(rows[1:], axis=0)
        print(f"{name}: {ours:.0f} ms, and {building:.0f} for the factory; LassoCV {peer:.0f} ms", flush=True)


def listeria_em() -> None:
    """Fixed scales beside BhGLM's ``bglm``, then learned scales, then many replicates."""
    data = sz.datasets.load_listeria()
    shared = {"family": "binomial", "standardize": False}
    for name, priors in BHGLM_PRIORS.items():
        factory = getattr(sz.models, name)
        _beside_bhglm(name, factory(data.X, data.y, s=SCALE, **shared), BGLM.format(**priors), data)
        learned = partial(sz.fit_map, factory(data.X, data.y, groups=data.groups, **shared))
        print(f"{name}, hierarchical: {median_seconds(learned, 21) * 1e3:.1f} ms", flush=True)

    build = partial(sz.models.hierarchical_de, data.X, groups=data.groups, **shared)
    chance = sz.predict(sz.fit_map(build(data.y)), data.X).to_numpy()

    def one(rng: np.random.Generator) -> Any:
        return sz.fit_map(build(rng.binomial(1, chance)))

    seconds, fits = timed(partial(sz.replicate, one, 1000, random_seed=0))
    print(f"{len(fits)} replicates, each with its factory, on one core: {seconds:.0f} s", flush=True)


def _beside_bhglm(name: str, model: pm.Model, code: str, data: Dataset) -> None:
    deviance = sz.fit_map(model).deviance
    ours = []
    runs = []
    for _ in range(ROUNDS):
        ours += [timed(partial(sz.fit_map, model))[0] for _ in range(REPEATS)]
        run = run_r("BhGLM", code, X=data.X, y=data.y, s=SCALE, repeats=REPEATS)
        if run is None:
            break
        runs.append(run)
    print(f"{name}, s={SCALE}: {np.median(ours) * 1e3:.1f} ms, deviance {deviance:.1f}")
    if not runs:
        return
    same_model = f"the same model, deviance {runs[0]['deviance'][0]:.1f}"
    for key, label in {"same": same_model, "default": "its own scaling"}.items():
        theirs = np.median([run[key] for run in runs])
        print(f"  BhGLM, {label}: {theirs * 1e3:.0f} ms, {theirs / np.median(ours):.1f} x")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(modes, listeria_em)
