"""Many fits at once: a scan over traits or regions, or the replicates of a simulation."""

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse

from shrinkzoo.em.executors import run_tasks, warn_of_failures
from shrinkzoo.factories import as_factory
from shrinkzoo.fitting import refit
from shrinkzoo.fitting.traits import Traits
from shrinkzoo.models.assembly.factory import BY_ROW
from shrinkzoo.models.columns.kept import fills_gaps, warn_of_constants
from shrinkzoo.models.inputs.scalars import as_choice, as_count
from shrinkzoo.models.inputs.tables import Table, as_table, refuse_rival_orders
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.models.terms.background import Background
from shrinkzoo.results.selection import select
from shrinkzoo.results.summaries import summary

_SHARING = threading.Lock()
"""A thread waits for the eigendecomposition that another has begun."""


class Results(Mapping[Hashable, Any]):
    """The results that succeeded, by name. ``errors`` holds the exception of each that did not."""

    def __init__(self, names: list[Any], outcomes: list[Any], levels: Sequence[str] = ("trait",)) -> None:
        self._levels = list(levels)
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
        """For fits: the summary of each one's selected features, indexed by its name and the feature."""
        tables = {name: summary(result).loc[select(result, fdr)] for name, result in self.items()}
        return pd.concat(tables, names=self._levels) if tables else pd.DataFrame()


class _Features(NamedTuple):
    region: Hashable
    table: Table
    attrs: dict[Any, Any]
    """X's, which hold its formula or alleles."""

    @classmethod
    def of(cls, region: Hashable, X: Any, fill: bool, like: Table | None = None) -> "_Features":
        name = "X" if region is None else f"X[{region!r}]"
        table = as_table(X, name, like, as_stored=True, allow_missing=fill)
        return cls(region, table, dict(getattr(X, "attrs", {})))


class _Task(NamedTuple):
    name: Hashable
    source: _Features | SummaryStatistics | None
    """None for an X that all the tasks share."""
    trait: Hashable = None


@dataclass(frozen=True, eq=False)
class _Scan:
    """What every fit shares."""

    prior: Any
    arguments: dict[str, Any]
    method: str
    options: dict[str, Any]
    traits: Traits | None
    X: _Features | None
    latest: dict[Hashable, Background] = field(default_factory=dict)
    """The background that this worker made last, by its ``background_key``."""

    def background_key(self, task: _Task) -> Hashable:
        """Tasks with equal keys have the same background. None if there is none to share."""
        if self.traits is None:
            return None
        rows = self.traits.rows(task.trait).tobytes()
        if "background" in self.traits.by_row:
            return rows
        region = task.source.region if isinstance(task.source, _Features) else None
        return (region, rows) if self.arguments.get("background") else None

    def build(self, task: _Task) -> pm.Model:
        features = task.source or self.X
        if not isinstance(features, _Features) or self.traits is None:
            return refit.build(self.prior, features, None, self.arguments, quiet=True)
        y, by_row = self.traits.take(task.trait)
        rows = slice(None) if len(y) == features.table.n else self.traits.rows(task.trait)
        X = refit.take_rows(features.table, rows)
        X.index = y.index
        X.attrs = features.attrs
        arguments = self.arguments | by_row
        if (key := self.background_key(task)) is None:
            return refit.build(self.prior, X, y, arguments, quiet=True)
        with _SHARING:
            if key in self.latest:
                arguments["background"] = self.latest[key]
            else:
                self.latest.clear()
            model = refit.build(self.prior, X, y, arguments, quiet=True)
            if (background := describe(model).design.background) is not None:
                self.latest[key] = background
        return model


def fit_many(
    prior: Any,
    X: Any,
    Y: Any = None,
    *,
    method: str = "map",
    options: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    executor: Any = None,
    **arguments: Any,
) -> Results:
    """Fit each column of ``Y`` separately, on the rows where it is not missing, and each region of ``X``.

    Parameters
    ----------
    prior, **arguments
        A factory or its name, and its arguments. ``offset``, ``trials`` and ``event`` may have a column for
        each trait. Fits with the same ``background`` in the same rows share its eigendecomposition.
    X
        One table, or a mapping from each region to its own. Regions may also be ``SummaryStatistics``, which
        need no ``Y``.
    method, options
        "map", with options for ``fit_map``; or "mcmc", with ``draws``, ``tune``, ``chains`` and ``sweeps``.
        A point-mass posterior is stored as by ``sample(store="nonzero")``.
    executor
        A ``concurrent.futures`` executor or a Dask client. One X goes to each worker once, and a region
        only to the worker that fits it.

    Returns
    -------
    A mapping from trait to result. With regions its keys are those, or pairs of a region and a trait where
    ``Y`` is a table. A fit that fails is in its ``errors``, and the rest go on.
    """
    method = as_choice(method, "method", refit.METHODS)
    traits, shared, tasks, levels = _read(X, Y, arguments)
    others = {key: value for key, value in arguments.items() if traits is None or key not in traits.by_row}
    scan = _Scan(as_factory(prior), others, method, dict(options or {}), traits, shared)
    items = list(zip(tasks, np.random.default_rng(random_seed).spawn(len(tasks)), strict=True))
    # Those that share a background run one after another.
    order = np.argsort(
        pd.factorize(pd.Series(map(scan.background_key, tasks), dtype=object))[0], kind="stable"
    )
    done = run_tasks(_fit, scan, [items[i] for i in order], executor)
    outcomes = [done[i] for i in np.argsort(order)]

    fits = [each if isinstance(each, Exception) else each[0] for each in outcomes]
    results = Results([task.name for task in tasks], fits, levels)
    fitted = [each for each in outcomes if not isinstance(each, Exception)]
    features = dict.fromkeys(name for _, lost, _ in fitted for name in lost)
    covariates = dict.fromkeys(name for _, _, lost in fitted for name in lost)
    has_gaps = traits is not None and traits.table.isna().any(axis=None)
    warn_of_constants(features, covariates, " in the rows of some traits" if has_gaps else "")
    warn_of_failures(results.errors, len(tasks), f"{levels[0]}s" if len(levels) == 1 else "fits")
    return results


def _read(
    X: Any, Y: Any, arguments: Mapping[str, Any]
) -> tuple[Traits | None, _Features | None, list[_Task], list[str]]:
    """The traits, any X that they all share, the tasks, and what the parts of a task's name stand for."""
    regions = X if isinstance(X, Mapping) and not scipy.sparse.issparse(X) else {None: X}
    if not regions:
        raise ValueError("X has no regions.")
    if any(isinstance(each, SummaryStatistics) for each in regions.values()):
        if (
            regions is not X
            or Y is not None
            or not all(isinstance(each, SummaryStatistics) for each in X.values())
        ):
            raise ValueError(
                "Summary statistics take the place of both X and Y. Pass a mapping from each region to its "
                "own, with no Y and no tables among them."
            )
        return None, None, [_Task(*each) for each in X.items()], ["region"]
    if Y is None:
        raise ValueError("fit_many needs Y, with a column for each trait, unless X holds summary statistics.")

    fill = fills_gaps(arguments.get("missing", "error"))
    region, given = next(iter(regions.items()))
    refuse_rival_orders(given, Y=Y, **{key: arguments.get(key) for key in (*BY_ROW, "background")})
    first = _Features.of(region, given, fill)
    traits = Traits.of(Y, first.table, arguments, fill)
    if regions is not X:
        return traits, first, [_Task(trait, None, trait) for trait in traits.table], ["trait"]
    is_single = np.ndim(Y) == 1
    tasks = []
    for region, given in X.items():
        features = _Features.of(region, given, fill, first.table)
        tasks += [_Task(region if is_single else (region, trait), features, trait) for trait in traits.table]
    return traits, None, tasks, ["region"] if is_single else ["region", "trait"]


def _fit(scan: _Scan, item: tuple[_Task, np.random.Generator]) -> tuple[Any, pd.Index, pd.Index]:
    """The result, and the features and covariates that are constant in its rows."""
    task, seed = item
    model = scan.build(task)
    design = describe(model).design
    result = refit.fit(model, scan.method, seed, scan.options, complete=True)
    return result, design.columns.kept.left_out, design.columns.kept_covariates.left_out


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
