"""Whether the default run converges on hard real data, and how long it takes. Name cases, or run all."""

import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import arviz as az
import genotypes
import numpy as np
import pymc as pm
import xarray as xr
from timing import timed

import shrinkzoo as sz

TRAITS = [
    *(f"Obesity.{name}" for name in ("BMI", "BodyLength", "EndNormalBW")),
    *(f"Biochem.{name}" for name in ("Albumin", "ALP", "ALT", "AST", "Calcium", "Chloride", "Creatinine")),
    *(f"Biochem.{name}" for name in ("Glucose", "HDL", "LDL", "Phosphorous", "Potassium", "Sodium")),
    *(f"Biochem.{name}" for name in ("Tot.Cholesterol", "Tot.Protein", "Triglycerides", "Urea", "Age")),
]


def scalars_of(result: Any, names: Iterable[str]) -> Any:
    """(chains, draws, those of the names that it has)."""
    return np.stack([result.posterior[name] for name in names if name in result.posterior], axis=-1)


def least_mixing(draws: Any) -> tuple[float, float]:
    """ArviZ's least bulk ESS and largest R-hat, over (chains, draws, scalars)."""
    data = xr.Dataset({"x": (("chain", "draw", "scalar"), draws)})
    return float(az.ess(data)["x"].min()), float(az.rhat(data)["x"].max())


def _plain(load: Callable[[], Any]) -> Callable[[], pm.Model] | None:
    data = load()
    return None if data is None else partial(sz.models.spike_slab, *data[:2])


def _mice(trait: str, with_graph: bool) -> Callable[[], pm.Model]:
    data = sz.datasets.load_mice(trait)
    factory = partial(sz.models.ising_spike_slab, graph=data.graph) if with_graph else sz.models.spike_slab
    return partial(factory, data.X, data.y, covariates=data.covariates)


CASES = {
    "unmappable": partial(_plain, genotypes.unmappable),
    "CD8": partial(_plain, partial(genotypes.gemma_example, "mouse_hs1940")),
    "HLC": partial(_plain, partial(genotypes.gemma_example, "HLC")),
    **{trait: partial(_mice, trait, False) for trait in TRAITS},
    **{f"{trait}+graph": partial(_mice, trait, True) for trait in TRAITS},
}


def measure(name: str) -> None:
    """The time is the wall clock's, for the factory and ``sample``."""
    if (build := CASES[name]()) is None:
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, result = timed(lambda: sz.sample(build(), random_seed=0, quiet=True))
    draws = result.posterior
    size = draws["model_size"] if "model_size" in draws else draws["included"].sum("feature")
    ess, r_hat = least_mixing(np.dstack([scalars_of(result, ["sigma", "alpha", "omega", "a", "b"]), size]))
    sweeps = int(result.sample_stats["shrinkzoo_sweeps"].max())
    alarm = ", warned" if any(each.category is sz.ConvergenceWarning for each in caught) else ""
    print(
        f"{name}: {seconds:.0f} s, {sweeps} sweeps, size {float(size.mean()):.0f}, "
        f"R-hat {r_hat:.3f}, ESS {ess:.0f}{alarm}",
        flush=True,
    )


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        measure(case)
