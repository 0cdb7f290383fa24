"""Many fits at once: a scan over traits or regions, or the replicates of a simulation."""

import itertools
import threading
from collections.abc import Callable, Generator, Hashable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse

from shrinkzoo.em.executors import outcomes
from shrinkzoo.factories import as_factory
from shrinkzoo.fitting import refit
from shrinkzoo.fitting.gathering import Results, gather
from shrinkzoo.fitting.traits import Traits
from shrinkzoo.models.assembly.factory import BY_ROW
from shrinkzoo.models.columns.kept import fills_gaps, warn_of_constants
from shrinkzoo.models.inputs.scalars import as_choice, as_count
from shrinkzoo.models.inputs.tables import Table, as_table, refuse_rival_orders
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.models.terms.background import Background

_SHARING = threading.Lock()
"""A thread waits for the eigendecomposition that another has begun."""


NEEDS_Y = "fit_many needs Y, with a column for each trait, unless X holds summary statistics."
NO_Y = (
    "Summary statistics take the place of both X and Y. Pass a mapping from each region to its own, with no "
    "Y and no tables among them."
)


class _Features(NamedTuple):
    table: Table
    attrs: dict[Any, Any]
    """X's, which hold its formula or alleles."""

    @classmethod
    def of(cls, region: Hashable, X: Any, fill: bool, like: Table | None = None) -> "_Features":
        name = "X" if region is None else f"X[{region!r}]"
        table = as_table(X, name, like, as_stored=True, allow_missing=fill)
        return cls(table, dict(getattr(X, "attrs", {})))


class _Task(NamedTuple):
    region: Hashable
    """None for an X that all the tasks share."""
    trait: Hashable
    rng: np.random.Generator
    source: Any = None
    """The region's table or statistics, or a function that reads them."""


@dataclass(frozen=True, eq=False)
class _Scan:
    """What every fit shares."""

    prior: Any
    arguments: dict[str, Any]
    method: str
    options: dict[str, Any]
    traits: Traits | None
    X: _Features | None
    """One that all the tasks share."""
    rows: Table | None
    """The rows that every region must match, without any columns."""
    latest: dict[Hashable, Background] = field(default_factory=dict)
    """The background that this worker made last, by its ``background_key``."""

    def background_key(self, task: _Task) -> Hashable:
        """Tasks with equal keys have the same background. None if there is none to share."""
        if self.traits is None:
            return None
        rows = self.traits.rows(task.trait).tobytes()
        if "background" in self.traits.by_row:
            return rows
        return (task.region, rows) if self.arguments.get("background") else None

    def build(self, task: _Task) -> pm.Model:
        source = _loaded(task.source)
        if isinstance(source, SummaryStatistics) != (self.traits is None):
            raise ValueError(NEEDS_Y if self.traits is None else NO_Y)
        if self.traits is None:
            return refit.build(self.prior, source, None, self.arguments, quiet=True)
        fill = fills_gaps(self.arguments.get("missing", "error"))
        features = self.X or _Features.of(task.region, source, fill, self.rows)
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
    progressbar: bool | None = None,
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
        need no ``Y``. A region may be a function of no arguments, which its worker calls to read it.
    method, options
        "map", with options for ``fit_map``; or "mcmc", with ``draws``, ``tune``, ``chains`` and ``sweeps``.
        A point-mass posterior is stored as by ``sample(store="nonzero")``.
    executor
        A ``concurrent.futures`` executor or a Dask client. One X goes to each worker once, and a region
        only to the worker that fits it.
    progressbar
        By default there is one in a terminal or a notebook.

    Returns
    -------
    A mapping from trait to result. With regions its keys are those, or pairs of a region and a trait where
    ``Y`` is a table. A fit that fails is in its ``errors``, and the rest go on. Ctrl-C keeps those
    that are finished. Beyond the first 128 MB, posteriors wait in a temporary file, and are read afresh each
    time that they are asked for.
    """
    method = as_choice(method, "method", refit.METHODS)
    has_regions = isinstance(X, Mapping) and not scipy.sparse.issparse(X)
    traits, first = _read_first(X if has_regions else {None: X}, Y, arguments)
    others = {key: value for key, value in arguments.items() if traits is None or key not in traits.by_row}
    rows = None if first is None else Table(np.empty((first.table.n, 0)), first.table.rows, pd.Index([]))
    scan = _Scan(
        as_factory(prior), others, method, dict(options or {}), traits, None if has_regions else first, rows
    )

    is_single = traits is None or (has_regions and np.ndim(Y) == 1)
    levels = ["region"] * has_regions + ["trait"] * (not is_single)
    pairs = list(itertools.product(X if has_regions else [None], [None] if traits is None else traits.table))
    names = [pair if len(levels) == 2 else pair[not has_regions] for pair in pairs]
    rngs = np.random.default_rng(random_seed).spawn(len(pairs))
    tasks = [_Task(*pair, rng) for pair, rng in zip(pairs, rngs, strict=True)]
    # Those that share a background run one after another.
    order = np.argsort(
        pd.factorize(pd.Series(map(scan.background_key, tasks), dtype=object))[0], kind="stable"
    )
    read = lru_cache(1)(partial(_region_of, X if has_regions else {None: None}))
    items = (tasks[k]._replace(source=read(tasks[k].region)) for k in order)
    constant: dict[int, list[pd.Index]] = {}

    def finished() -> Generator[tuple[Hashable, Any], None, None]:
        for number, outcome in outcomes(_fit, scan, items, executor):
            if not isinstance(outcome, Exception):
                outcome, *constant[order[number]] = outcome
            yield names[order[number]], outcome

    what = f"{levels[0]}s" if len(levels) == 1 else "fits"
    with closing(finished()) as stream:
        results = gather(names, stream, what, levels=levels, progressbar=progressbar)
    features, covariates = (
        dict.fromkeys(name for k in sorted(constant) for name in constant[k][part]) for part in (0, 1)
    )
    has_gaps = traits is not None and traits.table.isna().any(axis=None)
    warn_of_constants(features, covariates, " in the rows of some traits" if has_gaps else "")
    return results


def _region_of(regions: Mapping[Hashable, Any], region: Hashable) -> Any:
    """A mapping may read its regions only now. If that fails, it is this region's fit that does."""
    try:
        return regions[region]
    except Exception as error:
        return error


def _loaded(source: Any) -> Any:
    if isinstance(source, Exception):
        raise source
    return source() if callable(source) else source


def _read_first(
    regions: Mapping[Hashable, Any], Y: Any, arguments: Mapping[str, Any]
) -> tuple[Traits | None, _Features | None]:
    """The traits, and the first region, which gives them their rows. Summary statistics have neither."""
    if not regions:
        raise ValueError("X has no regions.")
    region = next(iter(regions))
    given = regions[region]
    if Y is None and callable(given):
        return None, None
    if isinstance(given := _loaded(given), SummaryStatistics):
        if Y is not None or region is None:
            raise ValueError(NO_Y)
        return None, None
    if Y is None:
        raise ValueError(NEEDS_Y)
    fill = fills_gaps(arguments.get("missing", "error"))
    refuse_rival_orders(given, Y=Y, **{key: arguments.get(key) for key in (*BY_ROW, "background")})
    first = _Features.of(region, given, fill)
    return Traits.of(Y, first.table, arguments, fill), first


def _fit(scan: _Scan, task: _Task) -> tuple[Any, pd.Index, pd.Index]:
    """The result, and the features and covariates that are constant in its rows."""
    model = scan.build(task)
    columns = describe(model).design.columns
    result = refit.fit(model, scan.method, task.rng, scan.options, complete=True)
    return result, columns.kept.left_out, columns.kept_covariates.left_out


def replicate(
    function: Callable[..., Any],
    n: int,
    *shared: Any,
    random_seed: Any = None,
    executor: Any = None,
    progressbar: bool | None = None,
) -> Results:
    """Call ``function(rng, *shared)`` ``n`` times, each with a generator of its own.

    ``shared`` goes to each worker of ``executor`` once. The results are numbered from zero, and kept as
    ``fit_many`` keeps its own.
    """
    seeds = np.random.default_rng(random_seed).spawn(as_count(n, "n"))
    with closing(outcomes(_call, (function, shared), seeds, executor)) as stream:
        return gather(range(n), stream, "replicates", progressbar=progressbar)


def _call(shared: tuple[Callable[..., Any], tuple[Any, ...]], rng: np.random.Generator) -> Any:
    function, arguments = shared
    return function(rng, *arguments)
