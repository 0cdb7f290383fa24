"""Run a regression's chains without ``pm.sample``, and lay the draws out as it would."""

import time
from collections import defaultdict
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from shrinkzoo.models.compat import Posterior, from_groups
from shrinkzoo.models.inputs.tables import as_labels
from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.models.record import LOADINGS, SWEEPS, SWITCH
from shrinkzoo.models.regression.description import Description, describe
from shrinkzoo.results.diagnostics import EFFECTS
from shrinkzoo.results.draws import NONZERO
from shrinkzoo.results.mixing import shortfall
from shrinkzoo.results.view import INCLUSION
from shrinkzoo.samplers.chains import Schedule, run_chains
from shrinkzoo.samplers.transition import Values

INDICATORS = ("included", "group_included")
"""The group priors' deterministic variables."""


def run_directly(
    model: pm.Model,
    schedule: Schedule,
    starts: list[Values],
    rng: np.random.Generator,
    *,
    nonzero: bool,
    **options: bool,
) -> Posterior:
    """``starts`` go by the variables' names in the model. ``options`` are those of ``run_chains``.

    With ``nonzero``, only the effects that are not zero are kept.
    """
    description = describe(model)
    names = {key: variable.name for key, variable in description.variables.items()}
    starts = [{key: np.asarray(start[name]) for key, name in names.items()} for start in starts]
    store = _Store(description, schedule, nonzero)
    started = time.perf_counter()
    run = run_chains(description, schedule, starts, rng, store, **options)
    chains = np.flatnonzero(run.lengths)
    length = min(filter(None, run.lengths))
    leading = {"chain": np.arange(len(chains)), "draw": np.arange(length)}
    labels = _Labels(model.root)

    posterior = {}
    for key, values in sorted(store.draws.items(), key=lambda item: item[0] not in names):
        name = names.get(key, description.prefix + key)
        whole = len(chains) == schedule.chains
        posterior[name] = labels.attach(
            name, values[:, :length] if whole else values[chains, :length], leading
        )
    statistics = {
        description.prefix + SWEEPS: xr.DataArray(np.full((len(chains), length), run.sweeps), leading)
    }
    like = labels.attach(names["beta"], starts[0]["beta"])
    if nonzero:
        like = like.rename(dict(zip(like.dims, ("feature", "response"), strict=False)))
    if description.prior.point_mass and len(set(run.lengths)) == 1:
        coords = {"chain": leading["chain"], like.dims[0]: like[like.dims[0]]}
        statistics[description.prefix + INCLUSION] = xr.DataArray(
            run.inclusion, coords, attrs={"draws": length}
        )
    response = description.response
    y, _ = description.responses.observed_and_offset()
    groups = {
        "posterior": posterior,
        "sample_stats": statistics,
        "observed_data": {response.name: labels.attach(response.name, y if response.ndim == 2 else y[:, 0])},
        "constant_data": {
            data.name: labels.attach(data.name, data.get_value(borrow=LOADINGS in data.name))
            for data in model.root.data_vars
        },
    }
    if nonzero:
        groups[NONZERO] = store.entries_of(chains, length, like)
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc",
        "inference_library_version": pm.__version__,
        "sampling_time": time.perf_counter() - started,
        "tuning_steps": run.tuning_steps,
    }
    return from_groups({name: xr.Dataset(variables, attrs=attrs) for name, variables in groups.items()})


class _Labels:
    """A model's dimensions. Each index is made once, which matters when there are many features."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.indexes = {dim: as_labels(values) for dim, values in model.coords.items() if values is not None}

    def attach(self, name: str, values: Any, leading: dict[str, Any] | None = None) -> xr.DataArray:
        leading = leading or {}
        dims = self.model.named_vars_to_dims.get(name, ())
        unnamed = [f"{name}_dim_{axis}" for axis in range(np.ndim(values) - len(leading))]
        indexes = {dim: self.indexes[dim] for dim in dims if dim in self.indexes}
        return xr.DataArray(values, leading | indexes, (*leading, *(dims or unnamed)))


class _Store:
    """Where the chains put their draws, each from its own thread."""

    def __init__(self, description: Description, schedule: Schedule, nonzero: bool) -> None:
        self.shape = (schedule.chains, schedule.draws)
        self.nonzero = nonzero
        self.groups = description.prior.groups if description.prior.point_mass else None
        self.draws: dict[str, Any] = {}
        self.entries: dict[int, list[tuple[Any, ...]]] = defaultdict(list)

    def keep(self, chain: int, first: int, values: Values) -> None:
        beta = values["beta"]
        if self.groups is not None and "included" not in values:
            included = beta.reshape(*beta.shape[:2], -1).any(axis=2)
            in_group = (self.groups.membership @ included.T).T > 0
            in_group &= values.get(SWITCH, 1) > 0
            values = values | {"included": included.view(np.int8), "group_included": in_group.astype(np.int8)}
        if self.nonzero:
            draw, feature = np.divmod(np.flatnonzero(values["included"].view(bool)), beta.shape[1])
            self.entries[chain].append((first + draw, feature, beta[draw, feature]))
            values = {key: value for key, value in values.items() if key not in ("beta", *INDICATORS)}
            values["model_size"] = np.bincount(draw, minlength=len(beta))
        for key, value in values.items():
            if key not in self.draws:
                self.draws.setdefault(key, np.empty((*self.shape, *value.shape[1:]), value.dtype))
            self.draws[key][chain, first : first + len(value)] = value

    def shortfall(self) -> float:
        """By what factor the chains must at least be longer, to bring every parameter within its limits."""
        judged = [values for key, values in self.draws.items() if key not in EFFECTS]
        return max((shortfall(values.reshape(*self.shape, -1)) for values in judged), default=1.0)

    def halve(self) -> None:
        """Keep every second draw, as the first half."""
        for values in self.draws.values():
            for chain in values:
                chain[: len(chain) // 2] = chain[1::2].copy()
        for legs in self.entries.values():
            legs[:] = [(at[at % 2 == 1] // 2, *(each[at % 2 == 1] for each in rest)) for at, *rest in legs]

    def entries_of(self, chains: Ints, length: int, like: xr.DataArray) -> dict[str, xr.DataArray]:
        """The nonzero effects and their summaries. ``like`` has the shape and labels of one draw of beta."""
        legs = [
            (np.full(len(leg[0]), k), *leg) for k, chain in enumerate(chains) for leg in self.entries[chain]
        ]
        columns = list(map(np.concatenate, zip(*legs, strict=True)))
        of_chain, of_draw, feature, value = (each[columns[1] < length] for each in columns)
        mean, square = np.zeros((2, *like.shape))
        np.add.at(mean, feature, value / (len(chains) * length))
        np.add.at(square, feature, value**2 / (len(chains) * length))
        return {
            "of_chain": xr.DataArray(of_chain.astype(np.int32), dims="entry"),
            "of_draw": xr.DataArray(of_draw.astype(np.int32), dims="entry"),
            "of_feature": xr.DataArray(feature.astype(np.int32), dims="entry"),
            "value": xr.DataArray(value, dims=("entry", *like.dims[1:])),
            "mean": like.copy(data=mean),
            "sd": like.copy(data=np.sqrt(np.maximum(square - mean**2, 0))),
        }
