"""Stratified K-fold cross-validation, with the model built afresh in each fold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from shrinkzoo import refit
from shrinkzoo.em.parallel import all_succeeded, run_tasks
from shrinkzoo.estimates import estimates
from shrinkzoo.likelihood import log_density
from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.columns import original_values
from shrinkzoo.models.description import describe
from shrinkzoo.models.inputs import Table, as_choice, as_count, listed
from shrinkzoo.models.responses import observed_and_offset
from shrinkzoo.new_rows import NewRows

SAMPLING = {"draws": 500, "tune": 250, "chains": 2}
"""A mean density needs fewer draws than a posterior's summary does."""


@dataclass(frozen=True, eq=False)
class _Task:
    prior: str
    arguments: dict[str, Any]
    X: Table
    y: Floats
    """(rows, responses), like ``offset``."""
    offset: Floats
    covariates: Floats
    trials: Floats | None
    several: bool
    method: str
    options: dict[str, Any]

    def shaped(self, values: Floats) -> Floats:
        return values if self.several else values[:, 0]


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

    The factory is called again on each fold's training rows, so standardisation, noise estimates and
    Monte Carlo EM never see the held-out ones.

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
    description, method = describe(model), as_choice(method, "method", refit.METHODS)
    design, (y, offset) = description.design, observed_and_offset(description)
    if design.offset_tensor is not None or len(model.root.free_RVs) > len(description.variables):
        raise ValueError(
            "kfold can rebuild only what a factory returned, and this model has other variables."
        )
    original = original_values(design.columns, design.centre, design.scale, design.p)
    fixed = slice(design.first_covariate, None)
    task = _Task(
        prior=description.prior.name,
        arguments=dict(description.arguments),
        X=Table(original, None, design.features),
        y=y,
        offset=offset,
        covariates=design.columns[fixed].T * design.scale[fixed] + design.centre[fixed],
        trials=design.trials if design.family.has_trials else None,
        several=description.response.ndim == 2,
        method=method,
        options=SAMPLING | options if method == "mcmc" else options,
    )
    rng = np.random.default_rng(random_seed)
    labels = _assign(folds, y / design.trials[:, None], design.rows, rng)
    held = [(name, np.flatnonzero(labels == name)) for name in pd.unique(labels)]
    items = [(*fold, seed) for fold, seed in zip(held, rng.spawn(len(held)), strict=True)]
    parts = all_succeeded(run_tasks(_score_fold, task, items, executor))
    order = np.argsort(np.concatenate([rows for _, rows in held]))
    elpd, mean = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
    names = (
        [f"prediction[{name}]" for name in description.prior.responses.names]
        if task.several
        else ["prediction"]
    )
    table = pd.DataFrame({"fold": labels, "elpd": elpd} | dict(zip(names, mean.T, strict=True)), design.rows)
    return table.rename_axis("observation")


def _assign(folds: Any, y: Floats, rows: pd.Index, rng: np.random.Generator) -> Any:
    """Sort the rows by the response, and deal each run of K of them to the K folds in a random order."""
    if np.ndim(folds) > 0:
        labels = np.asarray(
            folds.loc[rows] if isinstance(folds, pd.Series) and rows.isin(folds.index).all() else folds
        )
        if labels.shape != (len(y),) or pd.isna(labels).any() or len(pd.unique(labels)) < 2:
            raise ValueError(f"folds must be a number, or {len(y)} labels of which at least two differ.")
        return labels
    if as_count(folds, "folds", 2) > len(y):
        raise ValueError(f"folds must be at most the number of rows, {len(y)}, not {folds}.")
    score = np.nan_to_num((y - np.nanmean(y, axis=0)) / np.maximum(np.nanstd(y, axis=0), 1e-300)).sum(axis=1)
    deals = np.tile(np.arange(folds), (-(-len(y) // folds), 1))
    if len(np.unique(score)) > 2:  # Two classes are dealt in one order, so that each is spread evenly.
        deals = rng.permuted(deals, axis=1)
    labels = np.empty(len(y), dtype=np.int64)
    labels[np.lexsort([rng.random(len(y)), score])] = deals.ravel()[: len(y)]
    return labels


def _score_fold(task: _Task, item: tuple[Any, Ints, np.random.Generator]) -> tuple[Floats, Floats]:
    name, held, rng = item
    train = np.setdiff1d(np.arange(task.X.n), held)
    X, constant = refit.with_stand_ins(task.X, train)
    varying = np.ptp(task.covariates[train], axis=0) > 1e-12 * np.abs(task.covariates).max(axis=0, initial=0)
    if not task.arguments.get("intercept", True):
        varying = task.covariates[train].any(axis=0)

    def given(rows: Ints) -> dict[str, Any]:
        return {
            "covariates": task.covariates[rows][:, varying] if varying.any() else None,
            "offset": task.shaped(task.offset[rows]),
            "trials": None if task.trials is None else task.trials[rows],
        }

    try:
        model = refit.build(task.prior, X, task.shaped(task.y[train]), task.arguments | given(train))
    except ValueError as error:
        raise ValueError(f"Without fold {listed([name])}: {error}") from error
    view = estimates(refit.fit(model, task.method, rng, task.options))
    new = refit.take_rows(task.X, held)
    if constant.any():
        new = new.to_numpy(float, copy=True)
        new[:, constant] = X.loc[:, constant].to_numpy(float).mean(axis=0)
    rows = NewRows(view, new, **given(held))
    eta = rows.predictor(slice(None))
    mean = rows.family.mean(eta).mean(axis=0) * rows.trials[:, None]
    return special.logsumexp(log_density(view, task.y[held], eta, rows.trials), axis=0) - np.log(
        len(eta)
    ), mean
