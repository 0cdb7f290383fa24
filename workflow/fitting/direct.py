"""Run one regression's chains in threads, without ``pm.sample``.

The kernels release the interpreter's lock, so the chains share one copy of X on every platform. Of a
point-mass prior's effects, only those that are not zero are kept.
"""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from rich.progress import Progress

from shrinkzoo.models.compat import Posterior, from_groups
from shrinkzoo.models.data.inputs import as_labels, listed
from shrinkzoo.models.data.responses import observed_and_offset
from shrinkzoo.models.description import Description, describe
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.results.draws import NONZERO
from shrinkzoo.results.view import INCLUSION
from shrinkzoo.samplers import step_for
from shrinkzoo.samplers.steps import Transition, Values


class _Chain:
    def __init__(self, description: Description, start: Values, rng: np.random.Generator) -> None:
        self.values = {name: np.asarray(start[rv.name]) for name, rv in description.variables.items()}
        self.rng, self.sparse, self.steps = rng, description.prior.has_point_mass, 0
        self.kept: list[Values] = []

    def run(self, transition: Transition, until: int, tune: int, stop: threading.Event) -> None:
        while self.steps < until and not stop.is_set():
            self.values = (transition.warm_up if tune and not self.steps else transition)(
                self.rng, self.values
            )
            if self.steps >= tune:
                self.kept.append(self._record())
            self.steps += 1

    def _record(self) -> Values:
        if not self.sparse:
            return self.values
        beta = self.values["beta"]
        features = np.flatnonzero(beta.reshape(len(beta), -1).any(axis=1)).astype(np.int32)
        rest = {name: value for name, value in self.values.items() if name not in ("beta", "included")}
        return rest | {"model_size": len(features), "entries": (features, beta[features])}


def run_chains(
    model: pm.Model,
    starts: list[Values],
    rng: np.random.Generator,
    draws: int,
    tune: int,
    *,
    sweeps: int | None = None,
    thin: int = 1,
    cores: int = 1,
    progressbar: bool = False,
    keep_if_stopped: bool = False,
) -> Posterior:
    """The chains advance together, so an interruption leaves them all about as long."""
    description = describe(model)
    if dependants := description.dependants(model.root):
        raise ValueError(
            f"{listed(dependants)} would depend on the regression's variables. Remove that dependence."
        )
    transition = step_for(description).transition(description, sweeps)
    transition.sweeps *= thin
    chains = [_Chain(description, *own) for own in zip(starts, rng.spawn(len(starts)), strict=True)]
    stop, total = threading.Event(), tune + draws
    with one_thread(), ThreadPoolExecutor(cores) as pool, Progress(disable=not progressbar) as progress:
        bar = progress.add_task(f"Sampling {len(chains)} chains", total=total)
        try:
            for until in np.unique(np.linspace(0, total, 51 if keep_if_stopped else 2).astype(int))[1:]:
                for done in wait(
                    [pool.submit(each.run, transition, until, tune, stop) for each in chains]
                ).done:
                    done.result()
                progress.update(bar, completed=until)
        except KeyboardInterrupt:
            if not (keep_if_stopped and any(chain.kept for chain in chains)):
                raise
        finally:
            stop.set()
    kept = [chain.kept for chain in chains if chain.kept]
    return _assemble(model.root, description, [chain[: min(map(len, kept))] for chain in kept])


def _assemble(model: pm.Model, description: Description, kept: list[list[Values]]) -> Posterior:
    def labelled(name: str, values: Any, **leading: Any) -> xr.DataArray:
        dims = model.named_vars_to_dims.get(name, ())
        indexes = {dim: as_labels(model.coords[dim]) for dim in dims}
        return xr.DataArray(values, leading | indexes, (*leading, *dims))

    prefix, chains, length = description.response.name.removesuffix("y"), len(kept), len(kept[0])
    leading = {"chain": np.arange(chains), "draw": np.arange(length)}
    posterior = {
        prefix + name: labelled(
            prefix + name, np.array([[draw[name] for draw in chain] for chain in kept]), **leading
        )
        for name in kept[0][0]
        if name != "entries"
    }
    y = observed_and_offset(description)[0]
    groups = {
        "posterior": posterior,
        "observed_data": {
            prefix + "y": labelled(prefix + "y", y if description.response.ndim == 2 else y[:, 0])
        },
        "constant_data": {data.name: labelled(data.name, data.get_value()) for data in model.data_vars},
    }
    if description.prior.has_point_mass:
        feature, value = map(
            np.concatenate, zip(*(draw["entries"] for chain in kept for draw in chain), strict=True)
        )
        number = np.repeat(
            np.arange(chains * length, dtype=np.int32), posterior[prefix + "model_size"].values.ravel()
        )
        sums = np.zeros((2, description.design.p, *value.shape[1:]))
        np.add.at(sums[0], feature, value)
        np.add.at(sums[1], feature, value**2)
        mean, square = sums / (chains * length)
        like = labelled(prefix + "beta", mean)
        like = like.rename(dict(zip(like.dims, ("feature", "response"), strict=False)))
        shares = np.zeros((chains, len(mean)))
        np.add.at(shares, (number // length, feature), 1)
        groups[NONZERO] = {
            "of_chain": xr.DataArray(number // length, dims="entry"),
            "of_draw": xr.DataArray(number % length, dims="entry"),
            "of_feature": xr.DataArray(feature, dims="entry"),
            "value": xr.DataArray(value, dims=("entry", *like.dims[1:])),
            "mean": like,
            "sd": like.copy(data=np.sqrt(np.maximum(square - mean**2, 0))),
        }
        by_chain = {"chain": leading["chain"], "feature": like["feature"]}
        groups["sample_stats"] = {
            prefix + INCLUSION: xr.DataArray(shares / length, by_chain, attrs={"draws": length})
        }
    return from_groups({name: xr.Dataset(variables) for name, variables in groups.items()})
