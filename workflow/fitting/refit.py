"""Build and fit a model by name, as folds, scans, estimators and the command line do."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse

from shrinkzoo.em import fit_map
from shrinkzoo.factories import as_factory
from shrinkzoo.fitting.finish import finish
from shrinkzoo.fitting.memory import refuse_if_too_big
from shrinkzoo.fitting.sampling import as_schedule, run
from shrinkzoo.fitting.starts import starting_points
from shrinkzoo.models.columns.kept import QUIET
from shrinkzoo.models.inputs.scalars import as_choice
from shrinkzoo.models.inputs.tables import Table, listed
from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.models.regression.description import descriptions

METHODS = ("map", "mcmc")
_BUILDING = threading.Lock()
"""PyTensor's configuration and compiler are shared by a process's threads."""


@contextmanager
def building(*, quiet: bool = False) -> Iterator[pm.Model]:
    """A model of its own, even if another is open. If ``quiet``, the caller warns of constant columns."""
    token = QUIET.set(quiet)
    try:
        with _BUILDING, pm.Model(model=None) as model:
            yield model
    finally:
        QUIET.reset(token)


def build(
    prior: str | Callable[..., pm.Model], X: Any, y: Any, arguments: Mapping[str, Any], *, quiet: bool = False
) -> pm.Model:
    with building(quiet=quiet):
        return as_factory(prior)(X, y, **arguments)


def fit(
    model: pm.Model, method: str, seed: Any, options: Mapping[str, Any], *, complete: bool = False
) -> Any:
    """A mode, or a posterior from one thread. ``complete`` adds what ``sample`` adds to the draws."""
    if as_choice(method, "method", METHODS) == "map":
        found = fit_map(model, random_seed=seed, **options)
        if isinstance(found, dict):
            return {name: each.detached() for name, each in found.items()}
        return found.detached()
    known = ["draws", "tune", "chains", "sweeps"]
    given = {key: value for key, value in options.items() if value is not None}
    if unknown := set(given) - set(known):
        raise TypeError(f"Sampling here has no option {listed(sorted(unknown))}. It has {listed(known)}.")
    schedule = as_schedule(**given)
    regressions = descriptions(model)
    nonzero = any(each.prior.point_mass for each in regressions)
    refuse_if_too_big(regressions, schedule, nonzero, log_likelihood=complete)
    rng = np.random.default_rng(seed)
    starts = starting_points(model, rng.spawn(schedule.chains))
    result = run(model, schedule, starts, rng, nonzero=nonzero, keep_if_stopped=False, progressbar=False)
    return finish(result, model) if complete else result


def take_rows(table: Table, rows: Ints | slice) -> pd.DataFrame:
    """Those rows, stored as they were, and numbered from zero."""
    if scipy.sparse.issparse(table.values):
        return sparse_frame(table.values[rows], table.columns)
    return pd.DataFrame(table.values[rows], columns=table.columns, copy=False)


def sparse_frame(matrix: Any, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame.sparse.from_spmatrix(scipy.sparse.csc_matrix(matrix), columns=columns)
