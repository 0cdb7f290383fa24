"""Build and fit a model by name, as folds, scans, estimators and the command line do."""

import inspect
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse

from shrinkzoo import models
from shrinkzoo.em import fit_map
from shrinkzoo.models.arrays import Bools, Ints
from shrinkzoo.models.description import describe
from shrinkzoo.models.inputs import Table, as_choice, as_count, listed
from shrinkzoo.sampling.additions import add_correlations, add_log_likelihood
from shrinkzoo.sampling.chains import run_chains
from shrinkzoo.sampling.run import dispersed

PRIORS = [name for name in models.__all__ if name.islower()]
METHODS = ("map", "mcmc")
_BUILDING = threading.Lock()
"""PyTensor's configuration and compiler are shared by a process's threads."""


def as_factory(prior: str | Callable[..., pm.Model]) -> Callable[..., pm.Model]:
    return prior if callable(prior) else getattr(models, as_choice(prior, "prior", PRIORS))


def takes(prior: str | Callable[..., pm.Model], argument: str) -> bool:
    return argument in inspect.signature(as_factory(prior)).parameters


def build(prior: str | Callable[..., pm.Model], X: Any, y: Any, arguments: Mapping[str, Any]) -> pm.Model:
    """A model of its own, even if another is open."""
    with _BUILDING, pm.Model(model=None):
        return as_factory(prior)(X, y, **arguments)


def fit(
    model: pm.Model, method: str, seed: Any, options: Mapping[str, Any], *, complete: bool = False
) -> Any:
    """A mode, or a posterior from one thread. ``complete`` adds what ``sample`` adds to the draws."""
    if as_choice(method, "method", METHODS) == "map":
        return fit_map(model, random_seed=seed, **options)
    defaults = {"draws": 1000, "tune": 500, "chains": 4, "sweeps": None}
    if unknown := set(options) - set(defaults):
        raise TypeError(f"Sampling here has no option {listed(sorted(unknown))}. It has {listed(defaults)}.")
    given = {key: as_count(value, key, key != "tune") for key, value in options.items() if value is not None}
    settings: dict[str, Any] = defaults | given
    rng = np.random.default_rng(seed)
    starts = dispersed(model, rng.spawn(settings.pop("chains")))
    result = run_chains(model, starts, rng, **settings)
    if complete:
        add_log_likelihood(result, model)
        add_correlations(result, describe(model))
    return result


def take_rows(table: Table, rows: Ints | slice) -> pd.DataFrame:
    """Those rows, stored as they were, and numbered from zero."""
    if scipy.sparse.issparse(table.values):
        return sparse_frame(table.values[rows], table.columns)
    return pd.DataFrame(table.values[rows], columns=table.columns, copy=False)


def sparse_frame(matrix: Any, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame.sparse.from_spmatrix(scipy.sparse.csc_matrix(matrix), columns=columns)


def with_stand_ins(table: Table, rows: Ints) -> tuple[pd.DataFrame, Bools]:
    """Those rows, and which columns are constant in them.

    Factories refuse such a column, and dropping it would break the groups and the graph. So fixed noise
    stands in for it, and the caller leaves its effect out of predictions.
    """
    values = table.values[rows]
    sparse = scipy.sparse.issparse(values)
    low, high = (bound.toarray().ravel() if sparse else bound for bound in (values.min(0), values.max(0)))
    constant = high <= low + 1e-13 * np.abs(low.astype(float))
    if constant.any():
        values = scipy.sparse.lil_array(values) if sparse else values
        values[:, np.flatnonzero(constant)] = np.random.default_rng(0).permuted(
            np.tile(np.arange(len(rows))[:, None] % 2, constant.sum()), axis=0
        )
    return sparse_frame(values, table.columns) if sparse else pd.DataFrame(
        values, columns=table.columns
    ), constant
