"""Stratified K-fold cross-validation, with the model built afresh in each fold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from scipy import special

from shrinkzoo.em.executors import all_succeeded, run_tasks
from shrinkzoo.fitting import refit
from shrinkzoo.models.columns.kept import NoFeaturesError, warn_of_constants
from shrinkzoo.models.inputs.offsets import is_random
from shrinkzoo.models.inputs.scalars import as_choice, as_count
from shrinkzoo.models.inputs.tables import Table, is_positional, listed, to_pandas_or_array
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.regression.description import Description, describe
from shrinkzoo.results.likelihood import marginal_log_density
from shrinkzoo.results.new_rows import NewRows
from shrinkzoo.results.view import view_of

SAMPLING = {"draws": 500, "tune": 250, "chains": 2}
"""A mean density needs fewer draws than a posterior's summary does."""


@dataclass(frozen=True, eq=False)
class _Task:
    prior: str
    arguments: dict[str, Any]
    X: Table
    y: Floats
    """As the factory takes it, like ``offset``: (rows,), or (rows, responses)."""
    offset: Floats
    covariates: Table | None
    trials: Floats | None
    event: Floats | None
    background: Floats | bool
    levels: list[Any] | None
    method: str
    options: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Score:
    elpd: Floats
    mean: Floats
    constant: set[Any]
    """The features that are constant in the fold's training rows."""
    constant_covariates: set[Any]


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

    The factory is called again on each fold's training rows, so standardisation, the means that fill gaps
    and noise estimates never see the held-out ones. What you added to the model cannot be
    built again, so it is refused.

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
    description = describe(model)
    method = as_choice(method, "method", refit.METHODS)
    if not description.design.columns.are_individuals:
        raise ValueError("Folds need individual rows to hold out, which summary statistics do not have.")
    _refuse_additions(model.root, description)
    design = description.design
    responses = description.responses
    y, offset = responses.observed_and_offset()
    original = design.columns.kept.restore(design.columns.original_features)
    covariates = None
    if len(design.columns.covariates):
        fixed = slice(design.columns.first_covariate, None)
        values = design.columns[fixed].T * design.columns.scale[fixed] + design.columns.centre[fixed]
        covariates = Table(
            design.columns.kept_covariates.restore(values), None, design.columns.kept_covariates.given
        )
    background = design.background
    shape = y.shape[: description.response.ndim]
    if method == "mcmc":
        options = SAMPLING | {key: value for key, value in options.items() if value is not None}
    task = _Task(
        prior=description.prior.name,
        arguments=dict(description.arguments),
        X=Table(original, None, design.columns.kept.given),
        y=y.reshape(shape),
        offset=offset.reshape(shape),
        covariates=covariates,
        trials=design.observed.beside if design.family.has_trials else None,
        event=design.observed.beside if design.family.is_censored else None,
        background=background.matrix if background and background.kind == "matrix" else bool(background),
        levels=design.observed.levels,
        method=method,
        options=options,
    )
    rng = np.random.default_rng(random_seed)
    balanced = (
        y / design.observed.beside[:, None] if task.event is None else y + task.event[:, None] * 2 * y.max()
    )
    labels = _assign(folds, balanced, design.columns.given_rows, rng)
    held = [(name, np.flatnonzero(labels == name)) for name in pd.unique(labels)]
    items = [(*fold, seed) for fold, seed in zip(held, rng.spawn(len(held)), strict=True)]
    parts = all_succeeded(run_tasks(_score_fold, task, items, executor))
    order = np.argsort(np.concatenate([rows for _, rows in held]))
    elpd = np.concatenate([part.elpd for part in parts])[order]
    mean = np.concatenate([part.mean for part in parts])[order]
    warn_of_constants(
        [name for name in design.columns.features if any(name in part.constant for part in parts)],
        [
            name
            for name in design.columns.covariates
            if any(name in part.constant_covariates for part in parts)
        ],
        " in the training rows of some folds",
    )
    names = ["prediction"] if responses.names is None else [f"prediction[{name}]" for name in responses.names]
    table = pd.DataFrame(
        {"fold": labels, "elpd": elpd} | dict(zip(names, mean.T, strict=True)), design.columns.rows
    )
    return table.rename_axis("observation")


def _refuse_additions(model: pm.Model, description: Description) -> None:
    """An observed variable or potential that involves no free variable changes nothing, and may stay."""
    if description.response is None or description.original is not None:
        raise ValueError(
            "kfold can rebuild only what a factory returned, not a copy of it or a model made with terms. "
            "Compare their posteriors by leave-one-out."
        )
    ours = set(description.variables.values())
    added = [rv.name for rv in model.free_RVs if rv not in ours] + description.dependants(model)
    if added or is_random(description.design.offset_tensor):
        raise ValueError(
            "kfold can rebuild only what a factory returned, and would ignore this model's other variables "
            f"({listed(dict.fromkeys(added))}). Remove them, or compare posteriors by leave-one-out."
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
    train = np.setdiff1d(np.arange(task.X.n), held)

    def related(rows: Ints) -> Floats:
        """To the training rows and then, if they are others, to themselves."""
        return np.asarray(task.background)[np.ix_(rows, train if rows is train else np.r_[train, rows])]

    def given(rows: Ints) -> dict[str, Any]:
        return {
            "covariates": None if task.covariates is None else refit.take_rows(task.covariates, rows),
            "offset": task.offset[rows],
            "trials": None if task.trials is None else task.trials[rows],
            "background": task.background if isinstance(task.background, bool) else related(rows),
        }

    y: Any = task.y[train]
    if task.levels is not None:
        y = pd.Series(pd.Categorical.from_codes(y.astype(int), task.levels, ordered=True))
    arguments = task.arguments | given(train) | ({} if task.event is None else {"event": task.event[train]})
    try:
        model = refit.build(task.prior, refit.take_rows(task.X, train), y, arguments, quiet=True)
        new = refit.take_rows(task.X, held)
        lost = describe(model).design.columns.kept.left_out
        options = task.options
    except ValueError as error:
        if y.ndim == 2 or not isinstance(error, NoFeaturesError):
            raise ValueError(f"Without fold {listed([name])}: {error}") from error
        model = refit.build_null(y, arguments)
        new = np.zeros((len(held), 1))
        lost = task.X.columns
        options = task.options if task.method == "mcmc" else {}
    view = view_of(refit.fit(model, task.method, rng, options))
    rows = NewRows(view, new, **given(held))
    eta = rows.predictor(slice(None))
    mean = rows.mean_response(eta, slice(None))
    if task.levels is not None:
        chances = rows.family.curves(eta[..., 0], view.own, pd.Index(task.levels)).mean(axis=0)
        mean = chances @ np.arange(len(task.levels))[:, None]
    beside = rows.trials if task.event is None else task.event[held]
    observed = task.y[held].reshape(len(held), -1)
    density = marginal_log_density(view, observed, eta, beside, rows.own_variance(slice(None)))
    elpd = special.logsumexp(density, axis=0) - np.log(len(eta))
    return _Score(elpd, mean, set(lost), set(describe(model).design.columns.kept_covariates.left_out))
