"""Many fits at once: a scan over traits, or the replicates of a simulation."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo import refit
from shrinkzoo.em.parallel import run_tasks, warn_of_failures
from shrinkzoo.models.inputs import Table, as_choice, as_count, as_table, match_rows
from shrinkzoo.selection import select
from shrinkzoo.summaries import summary

BY_ROW = ("covariates", "offset", "trials")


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
        A factory or its name, and its arguments.
    method, options
        "map", with options for ``fit_map``; or "mcmc", with ``draws``, ``tune``, ``chains`` and ``sweeps``.
        A point-mass posterior is stored as by ``sample(store="nonzero")``.
    executor
        A ``concurrent.futures`` executor or a Dask client. X goes to each worker once.

    Returns
    -------
    A mapping from trait to result. A trait that fails is in its ``errors``, and the rest go on.
    """
    table, method = as_table(X, "X", as_stored=True), as_choice(method, "method", refit.METHODS)
    traits = pd.DataFrame(match_rows(Y if isinstance(Y, pd.DataFrame) else np.asarray(Y), "Y", table))
    if traits.columns.has_duplicates or traits.columns.empty:
        raise ValueError("Y needs a column for each trait, each with a name of its own.")
    for key in BY_ROW:
        if np.ndim(arguments.get(key, 0)) > 0:
            read = as_table(arguments[key], key, table, allow_vector=True)
            arguments[key] = pd.DataFrame(read.values, columns=read.columns)
    seeds = np.random.default_rng(random_seed).spawn(traits.shape[1])
    items = [(traits[name].reset_index(drop=True), seed) for name, seed in zip(traits, seeds, strict=True)]
    shared = (refit.as_factory(prior), table, arguments, method, dict(options or {}))
    results = Results(list(traits), run_tasks(_fit_trait, shared, items, executor))
    warn_of_failures(results.errors, len(items), "traits")
    return results


def _fit_trait(shared: tuple[Any, Table, dict[str, Any], str, dict[str, Any]], item: Any) -> Any:
    (prior, table, arguments, method, options), (y, seed) = shared, item
    rows = np.flatnonzero(y.notna())
    labels = pd.Index(rows) if table.rows is None else table.rows[rows]
    by_row = {k: arguments[k].iloc[rows].set_axis(labels) for k in BY_ROW if np.ndim(arguments.get(k, 0)) > 0}
    X = refit.take_rows(table, slice(None) if len(rows) == table.n else rows)
    X.index = labels
    model = refit.build(prior, X, y.iloc[rows].set_axis(labels), arguments | by_row)
    return refit.fit(model, method, seed, options, complete=True)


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
    return shared[0](rng, *shared[1])
