"""Stratified K-fold cross-validation, with the model built afresh in each fold."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from pymc.distributions.moments.means import mean as mean_of
from scipy import special

from shrinkzoo.em.executors import all_succeeded, run_tasks
from shrinkzoo.factories import as_factory
from shrinkzoo.fitting import refit
from shrinkzoo.fitting.rows import Call
from shrinkzoo.models.columns.kept import NoFeaturesError, warn_of_constants
from shrinkzoo.models.inputs.offsets import is_random
from shrinkzoo.models.inputs.scalars import as_choice, as_count
from shrinkzoo.models.inputs.tables import is_positional, listed, to_pandas_or_array
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.regression.description import Description, descriptions
from shrinkzoo.models.surroundings.draws import LogDensity
from shrinkzoo.models.surroundings.replay import Replay, responses_of
from shrinkzoo.results.likelihood import marginal_log_density
from shrinkzoo.results.new_rows import NewRows
from shrinkzoo.results.points import at_draws, mode_of
from shrinkzoo.results.view import view_of

SAMPLING = {"draws": 500, "tune": 250, "chains": 2}
"""A mean density needs fewer draws than a posterior's summary does."""


@dataclass(frozen=True, eq=False)
class _Task:
    call: Call | None
    """The factory's, if the model has one."""
    model: bytes | None
    """Pickled, if there is more to it than the factory. Each fold then has a copy of its own."""
    n: int
    method: str
    options: dict[str, Any]


@dataclass(eq=False)
class _Score:
    density: Any = 0.0
    """(draws, held-out rows), in logs."""
    means: list[Floats] = field(default_factory=list)
    """(held-out rows, responses), for each observed variable."""
    constant: set[Any] = field(default_factory=set)
    """The features that are constant in the fold's training rows."""
    constant_covariates: set[Any] = field(default_factory=set)


def kfold(
    model: pm.Model,
    folds: Any = 10,
    *,
    method: str = "mcmc",
    random_seed: Any = 0,
    executor: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """For each observation: its ``fold``, and when held out, its log density ``elpd`` and ``prediction``.

    An ordinal prediction is the expected number of the level, from 0, and a cox one the relative hazard.

    A factory is called again on each fold's training rows, so standardisation, the means that fill gaps
    and noise estimates never see the held-out ones. In a model of your own, they are taken out of the
    likelihood: a term keeps its standardised columns, and finds its unit again. A formula's columns
    are made once, from all rows, with the means that fill their gaps.

    Parameters
    ----------
    folds
        Their number, or a label for each row, such as its family or cage. A number gives folds that are
        balanced in the response, and the same for every model of that response and ``random_seed``.
    method
        "mcmc" averages the density over the posterior, and "map" takes it at the mode.
    executor
        A ``concurrent.futures`` executor or a Dask client.
    **options
        For ``fit_map``; or ``draws`` (500), ``tune`` (250), ``chains`` (2) and ``sweeps``.
    """
    method = as_choice(method, "method", refit.METHODS)
    if method == "mcmc":
        options = SAMPLING | {key: value for key, value in options.items() if value is not None}
    factory = _factory_of(model)
    y = scored_responses(model)
    root = model.root
    is_whole = (
        factory is not None
        and set(root.free_RVs) == set(factory.variables.values())
        and factory.stands_alone(root)
    )
    call = None if factory is None else Call.of(factory)
    task = _Task(call, None if is_whole else cloudpickle.dumps(root), len(y), method, options)

    columns = (factory or descriptions(model)[0]).design.columns
    has_rows = columns.n == len(y)
    balanced = y.to_numpy(float)
    by_row = {} if call is None else call.by_row
    balanced = balanced / by_row.get("trials", np.ones(len(y)))[:, None]
    if "event" in by_row:
        balanced = balanced + by_row["event"][:, None] * 2 * balanced.max()
    rng = np.random.default_rng(random_seed)
    labels = _assign(folds, balanced, columns.given_rows if has_rows else None, rng)
    held = [(name, np.flatnonzero(labels == name)) for name in pd.unique(labels)]
    items = [(*fold, seed) for fold, seed in zip(held, rng.spawn(len(held)), strict=True)]
    parts = all_succeeded(run_tasks(_score_fold, task, items, executor))

    order = np.argsort(np.concatenate([rows for _, rows in held]))
    elpd = np.concatenate([part.density for part in parts])[order]
    mean = np.concatenate([np.hstack(part.means) for part in parts])[order]
    warn_of_constants(
        [name for name in columns.features if any(name in part.constant for part in parts)],
        [name for name in columns.covariates if any(name in part.constant_covariates for part in parts)],
        " in the training rows of some folds",
    )
    names = ["prediction" if name is None else f"prediction[{name}]" for name in y.columns]
    found = {"fold": labels, "elpd": elpd} | dict(zip(names, mean.T, strict=True))
    return pd.DataFrame(found, columns.rows if has_rows else None).rename_axis("observation")


def _factory_of(model: pm.Model) -> Description | None:
    found = descriptions(model.root)
    if not all(each.design.columns.are_individuals for each in found):
        raise ValueError("Folds need individual rows to hold out, which summary statistics do not have.")
    if any(each.original is not None for each in found):
        raise ValueError(
            "kfold builds the model again, so it needs the original, not a copy by pm.do or pm.observe."
        )
    factories = [each for each in found if each.response is not None]
    if len(factories) > 1:
        names = listed(each.prefix + "y" for each in factories)
        raise ValueError(
            f"model holds the responses of several factories ({names}). Cross-validate each alone."
        )
    return factories[0].with_current_offset() if factories else None


def scored_responses(model: pm.Model) -> pd.DataFrame:
    """The data whose rows are held out. A lone response's column is named None."""
    columns: dict[Any, Floats] = {}
    if (factory := _factory_of(model)) is not None:
        names = factory.responses.names
        y = factory.responses.observed_and_offset()[0]
        columns |= zip([None] if names is None else names, y.T, strict=True)
    own = responses_of(model.root)
    for rv, y in own.items():
        if y.ndim == 1:
            columns[rv.name if columns or len(own) > 1 else None] = y
        else:
            columns |= {f"{rv.name}, {k}": each for k, each in enumerate(y.reshape(len(y), -1).T)}
    if not columns:
        raise ValueError("No observed variable reads the model's terms, so it has no rows to hold out.")
    return pd.DataFrame(
        np.column_stack(list(columns.values())), columns=pd.Index(columns, dtype=object, tupleize_cols=False)
    )


def _in_row_order(folds: Any, rows: pd.Index | None) -> Any:
    """Labels are matched where both the folds and X have them."""
    folds = pd.Series(folds) if isinstance(folds, Mapping) else to_pandas_or_array(folds, "folds")
    if not isinstance(folds, pd.Series) or rows is None or folds.index.equals(rows):
        return folds
    if folds.index.is_unique and rows.isin(folds.index).all():
        return folds.loc[rows]
    if is_positional(folds.index, rows):
        return folds
    raise ValueError(
        f"folds and X label their rows differently ({listed(folds.index, 3)} against {listed(rows, 3)}). "
        "Give them the same index, or pass folds as an array to match by position."
    )


def _assign(folds: Any, y: Floats, rows: pd.Index | None, rng: Generator) -> Any:
    """Sort the rows by the response, and deal each run of K of them to the K folds in a random order."""
    if np.ndim(folds) > 0 or isinstance(folds, Mapping):
        labels = np.asarray(_in_row_order(folds, rows))
        if labels.shape != (len(y),) or pd.isna(labels).any() or len(pd.unique(labels)) < 2:
            raise ValueError(f"folds must be a number, or {len(y)} labels of which at least two differ.")
        return labels
    if as_count(folds, "folds", 2) > len(y):
        raise ValueError(f"folds must be at most the number of rows, {len(y)}, not {folds}.")
    standardised = (y - np.nanmean(y, axis=0)) / np.maximum(np.nanstd(y, axis=0), 1e-300)
    score = np.nan_to_num(standardised).sum(axis=1)
    deals = np.tile(np.arange(folds), (math.ceil(len(y) / folds), 1))
    if len(np.unique(score)) > 2:  # Two classes are dealt in one order, so that each is spread evenly.
        deals = rng.permuted(deals, axis=1)
    labels = np.empty(len(y), dtype=np.int64)
    labels[np.lexsort([rng.random(len(y)), score])] = deals.ravel()[: len(y)]
    return labels


def _score_fold(task: _Task, item: tuple[Any, Ints, Generator]) -> _Score:
    name, held, rng = item
    fold = _Fold(task, held)
    try:
        fold.build()
    except ValueError as error:
        raise ValueError(f"Without fold {listed([name])}: {error}") from error
    options = task.options if fold.has_features or task.method == "mcmc" else {}
    return fold.score(refit.fit(fold.model, task.method, rng, options))


class _Fold:
    model: pm.Model
    replay: Replay | None = None
    has_features = True

    def __init__(self, task: _Task, held: Ints) -> None:
        self.task = task
        self.held = held
        self.train = np.setdiff1d(np.arange(task.n), held)
        self.offset = None
        """The factory's in the held-out rows, if it is random."""

    def build(self) -> None:
        with refit.building(quiet=True) as self.model:
            if self.task.model is None:
                self._call_factory({})
            else:
                self.replay = Replay(cloudpickle.loads(self.task.model), self.train, self._rebuild)
                self.model = self.replay.model

    def _rebuild(self, description: Description, replay: Replay) -> None:
        tensors = {name: replay(each) for name, each in description.hyperparameters.items()}
        if is_random(offset := description.design.offset_tensor):
            offset = replay(offset)
            is_by_row = offset.ndim and not offset.type.broadcastable[0]
            tensors["offset"], self.offset = (
                offset[rows] if is_by_row else offset for rows in (self.train, self.held)
            )
        self._call_factory(tensors)

    def _call_factory(self, tensors: dict[str, Any]) -> None:
        call = self.task.call
        assert call is not None
        arguments = call.arguments | call.beside(self.train) | tensors
        factory = as_factory(call.prior)
        try:
            factory(refit.take_rows(call.X, self.train), call.response(self.train), **arguments)
        except NoFeaturesError:
            self.has_features = False
            factory(None, call.response(self.train), **arguments)

    def score(self, result: Any) -> _Score:
        score = _Score()
        if self.task.call is not None:
            self._score_factory(self.task.call, result, score)
        for rv, y in responses_of(self.replay.original).items() if self.replay else ():
            assert self.replay is not None
            whole = self.replay.whole[rv]
            tensors = {"density": LogDensity(whole, y.astype(rv.dtype))}
            with suppress(NotImplementedError):
                tensors["mean"] = mean_of(whole)
            found = {key: each[:, self.held] for key, each in at_draws(self.model, tensors, result).items()}
            score.density += found["density"].reshape(*found["density"].shape[:2], -1).sum(axis=2)
            mean = found["mean"].mean(axis=0) if "mean" in found else np.nan * y[self.held]
            score.means.append(mean.reshape(len(self.held), -1))
        score.density = special.logsumexp(score.density, axis=0) - np.log(len(score.density))
        return score

    def _score_factory(self, call: Call, result: Any, score: _Score) -> None:
        (description,) = (each for each in descriptions(self.model) if each.response is not None)
        is_one_mode = mode_of(result) is result
        view = view_of(result, None if is_one_mode else description.prefix.removesuffix("::"))
        beside: dict[str, Any] = {"trials": None} | call.beside(self.held, self.train)
        event = beside.pop("event", None)
        X = refit.take_rows(call.X, self.held)
        rows = NewRows(view, X if self.has_features else X.iloc[:, :0], **beside)
        eta = rows.predictor(slice(None))
        if self.offset is not None:
            drawn = at_draws(self.model, {"offset": self.offset}, result)["offset"]
            eta += drawn.reshape(*drawn.shape, *[1] * (3 - drawn.ndim))
        if call.levels is None:
            score.means.append(rows.averaged(rows.family.mean, eta, slice(None)) * rows.trials[:, None])
        else:
            levels = pd.Index(call.levels)
            chances = rows.averaged(
                lambda at: rows.family.curves(at[..., 0], view.own, levels), eta, slice(None)
            )
            score.means.append(chances @ np.arange(len(call.levels))[:, None])
        y = call.y[self.held].reshape(len(self.held), -1)
        trials = rows.trials if event is None else event
        score.density += marginal_log_density(view, y, eta, trials, rows.own_variance(slice(None)))
        columns = description.design.columns
        score.constant = set(columns.kept.left_out if self.has_features else call.X.columns)
        score.constant_covariates = set(columns.kept_covariates.left_out)
