"""Run a regression's chains without ``pm.sample``, and lay the draws out as it would."""

import threading
import time
from collections.abc import Collection
from datetime import UTC, datetime

import numpy as np
import pymc as pm
import xarray as xr

from shrinkzoo.fitting.labels import Labels
from shrinkzoo.fitting.store import INDICATORS, Store, tallied
from shrinkzoo.models.compat import Posterior, from_groups
from shrinkzoo.models.record import LOADINGS, SWEEPS
from shrinkzoo.models.regression.description import Description, describe
from shrinkzoo.models.surroundings.draws import AtDraws
from shrinkzoo.results.draws import NONZERO
from shrinkzoo.samplers.chains import Schedule, run_chains
from shrinkzoo.samplers.forms import Values


def run_directly(
    model: pm.Model,
    schedule: Schedule,
    starts: list[Values],
    rng: np.random.Generator,
    *,
    nonzero: bool,
    var_names: Collection[str] | None = None,
    **options: bool,
) -> Posterior:
    """``starts`` go by the variables' names in the model. ``options`` are those of ``run_chains``.

    With ``nonzero``, only the effects that are not zero are kept.
    """
    description = describe(model)
    names = {key: variable.name for key, variable in description.variables.items()}
    starts = [{key: np.asarray(start[name]) for key, name in names.items()} for start in starts]
    store = Store(description, schedule, nonzero, _Derived(model.root, description))
    started = time.perf_counter()
    run = run_chains(description, schedule, starts, rng, store, **options)
    chains = np.flatnonzero(run.lengths)
    length = min(filter(None, run.lengths))
    leading = {"chain": np.arange(len(chains)), "draw": np.arange(length)}
    labels = Labels(model.root)

    posterior = {}
    for key, values in sorted(store.draws.items(), key=lambda item: item[0] not in names):
        name = key if key in store.derived else description.name_of(key)
        whole = len(chains) == schedule.chains
        posterior[name] = labels.attach(
            name, values[:, :length] if whole else values[chains, :length], leading
        )
    statistics = {
        description.prefix + SWEEPS: xr.DataArray(np.full((len(chains), length), run.sweeps), leading)
    }
    like = labels.of_beta(description, by_role=nonzero)
    if len(set(run.lengths)) == 1:
        statistics |= tallied(description, like, run.tallies, length)
    response = description.response
    y, _ = description.responses.observed_and_offset()
    groups = {
        "posterior": {
            name: each for name, each in posterior.items() if var_names is None or name in var_names
        },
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


class _Derived:
    """The model's deterministic variables that a transition does not give, by their names in the model."""

    def __init__(self, model: pm.Model, description: Description) -> None:
        self.model = model
        self.name_of = description.name_of
        self.given = [name for name in INDICATORS if description.prior.point_mass]
        self.functions: dict[frozenset[str], AtDraws] = {}
        self.lock = threading.Lock()

    def __call__(self, values: Values) -> Values:
        known = frozenset(map(self.name_of, (*values, *self.given)))
        wanted = {each.name: each for each in self.model.deterministics if each.name not in known}
        if not wanted:
            return {}
        with self.lock:  # A compiled function is for one thread at a time.
            if known not in self.functions:
                self.functions[known] = AtDraws(self.model, wanted)
            return self.functions[known]({self.name_of(key): value for key, value in values.items()})
