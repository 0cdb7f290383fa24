"""Many fits at once: a scan over traits, or the replicates of a simulation."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from shrinkzoo.em.common.executors import run_tasks, warn_of_failures
from shrinkzoo.fitting import refit
from shrinkzoo.models.data.inputs import (
    Table,
    as_table,
    is_positional,
    match_rows,
    refuse_rival_orders,
    to_pandas_or_array,
)
from shrinkzoo.models.data.kept import fills_gaps, warn_of_constants
from shrinkzoo.models.data.offsets import evaluate, is_random
from shrinkzoo.models.data.scalars import as_choice, as_count
from shrinkzoo.models.description import describe
from shrinkzoo.models.factory import BY_ROW
from shrinkzoo.results.selection import select
from shrinkzoo.results.summaries import summary


class Results(Mapping[Hashable, Any]):
    """The results that succeeded, by name. ``errors`` holds the exception of each that did not."""

    def __init__(self, names: list[Any], outcomes: list[Any]) -> None:
        pairs = list(zip(names, outcomes, strict=True))
        self.errors = {name: each for name, each in pairs if isinstance(each, Exception)}
        self._results = {name: each for name, each in pairs if name not in self.errors}

    def __getitem__(self, name: Hashable) -> Any:
        if name in self.errors:
            raise KeyError(f"{name!r} failed: {self.errors[name]}")
        return self._results[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"Results: {len(self)} succeeded, {len(self.errors)} failed"

    def selected(self, fdr: float | None = None) -> pd.DataFrame:
        """For fits: the summary of each one's selected features, indexed by trait and feature."""
        tables = {name: summary(result).loc[select(result, fdr)] for name, result in self.items()}
        return pd.concat(tables, names=["trait"]) if tables else pd.DataFrame()


@dataclass(frozen=True, eq=False)
class _Scan:
    """What every trait shares."""

    prior: Any
    X: Table
    attrs: dict[Any, Any]
    """X's, which hold its formula or alleles."""
    arguments: dict[str, Any]
    method: str
    options: dict[str, Any]


def fit_many(
    prior: Any,
    X: Any,
    Y: Any,
    *,
    method: str = "map",
    options: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    executor: Any = None,
    **arguments: Any,
) -> Results:
    """Fit each column of ``Y`` separately, on the rows where it is not missing.

    Parameters
    ----------
    prior, **arguments
        A factory or its name, and its arguments. ``offset``, ``trials`` and ``event`` may have a column for
        each trait.
    method, options
        "map", with options for ``fit_map``; or "mcmc", with ``draws``, ``tune``, ``chains`` and ``sweeps``.
        A point-mass posterior is stored as by ``sample(store="nonzero")``.
    executor
        A ``concurrent.futures`` executor or a Dask client. X goes to each worker once.

    Returns
    -------
    A mapping from trait to result. A trait that fails is in its ``errors``, and the rest go on.
    """
    method = as_choice(method, "method", refit.METHODS)
    fill = fills_gaps(arguments.get("missing", "error"))
    refuse_rival_orders(X, Y=Y, **{key: arguments.get(key) for key in BY_ROW})
    table = as_table(X, "X", as_stored=True, allow_missing=fill)
    traits = _as_traits(Y, table)
    for key in BY_ROW:
        if key in arguments:
            arguments[key] = _by_row(arguments[key], key, table, traits, fill)
    seeds = np.random.default_rng(random_seed).spawn(traits.shape[1])
    items = [(traits[name].reset_index(drop=True), seed) for name, seed in zip(traits, seeds, strict=True)]
    attrs = dict(getattr(X, "attrs", {}))
    scan = _Scan(refit.as_factory(prior), table, attrs, arguments, method, dict(options or {}))
    outcomes = run_tasks(_fit_trait, scan, items, executor)
    results = Results(list(traits), [each if isinstance(each, Exception) else each[0] for each in outcomes])
    fitted = [each for each in outcomes if not isinstance(each, Exception)]
    features = dict.fromkeys(name for _, lost, _ in fitted for name in lost)
    covariates = dict.fromkeys(name for _, _, lost in fitted for name in lost)
    where = " in the rows of some traits" if traits.isna().any(axis=None) else ""
    warn_of_constants(features, covariates, where)
    warn_of_failures(results.errors, len(items), "traits")
    return results


def _as_traits(Y: Any, like: Table) -> pd.DataFrame:
    Y = to_pandas_or_array(Y, "Y")
    traits = pd.DataFrame(match_rows(Y.to_frame() if isinstance(Y, pd.Series) else Y, "Y", like))
    if traits.columns.has_duplicates or traits.columns.empty:
        raise ValueError("Y needs a column for each trait, each with a name of its own.")
    return traits


def _by_row(data: Any, name: str, like: Table, traits: pd.DataFrame, fill: bool) -> Any:
    """A single number or None as it is, and anything else as a table in X's row order."""
    if isinstance(data, Variable):
        if is_random(data):
            raise ValueError(f"fit_many needs {name} as numbers, but it has random variables.")
        data = evaluate(data)
    if np.ndim(data) == 0:
        return data
    by_trait = name != "covariates" and np.shape(data)[1:] not in ((), (1,))
    allow_missing = fill if name == "covariates" else by_trait
    read = as_table(data, name, like, allow_vector=True, allow_missing=allow_missing)
    table = pd.DataFrame(read.values, columns=read.columns)
    if not by_trait or traits.columns.isin(table.columns).all():
        return table
    if not is_positional(table.columns, traits.columns):
        raise ValueError(f"{name} must have one column, or one for each trait and named as in Y.")
    return table.set_axis(traits.columns, axis=1)


def _fit_trait(scan: _Scan, item: Any) -> tuple[Any, pd.Index, pd.Index]:
    """The result, and the features and covariates that are constant in this trait's rows."""
    y, seed = item
    table = scan.X
    rows = np.flatnonzero(y.notna())
    labels = pd.Index(rows) if table.rows is None else table.rows[rows]
    arguments = dict(scan.arguments)
    for key in BY_ROW:
        if isinstance(data := arguments.get(key), pd.DataFrame):
            data = data[y.name] if key != "covariates" and data.shape[1] > 1 else data
            arguments[key] = data.iloc[rows].set_axis(labels)
    X = refit.take_rows(table, slice(None) if len(rows) == table.n else rows)
    X.index = labels
    X.attrs = scan.attrs
    model = refit.build(scan.prior, X, y.iloc[rows].set_axis(labels), arguments, quiet=True)
    design = describe(model).design
    result = refit.fit(model, scan.method, seed, scan.options, complete=True)
    return result, design.kept.left_out, design.kept_covariates.left_out


def replicate(
    function: Callable[..., Any], n: int, *shared: Any, random_seed: Any = None, executor: Any = None
) -> Results:
    """Call ``function(rng, *shared)`` ``n`` times, each with a generator of its own.

    ``shared`` goes to each worker of ``executor`` once. The results are numbered from zero.
    """
    seeds = np.random.default_rng(random_seed).spawn(as_count(n, "n"))
    results = Results(list(range(n)), run_tasks(_call, (function, shared), seeds, executor))
    warn_of_failures(results.errors, n, "replicates")
    return results


def _call(shared: tuple[Callable[..., Any], tuple[Any, ...]], rng: np.random.Generator) -> Any:
    function, arguments = shared
    return function(rng, *arguments)
