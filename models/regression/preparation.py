"""Check the arguments that every factory or every term shares, and make a ``Design`` of them."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from pytensor.graph.basic import Variable

from shrinkzoo.models.columns.columns import Columns
from shrinkzoo.models.columns.kept import NO_COLUMNS, NoFeaturesError, fills_gaps, survey, warn_of_constants
from shrinkzoo.models.columns.provenance import Provenance
from shrinkzoo.models.columns.standardising import standardise
from shrinkzoo.models.families import Family, as_family
from shrinkzoo.models.families.base import Sample
from shrinkzoo.models.families.parameters import Parameters
from shrinkzoo.models.inputs.limits import MOST_COVARIATES, refuse_above, refuse_beyond_memory
from shrinkzoo.models.inputs.offsets import can_change, is_random, typical_value
from shrinkzoo.models.inputs.scalars import as_flag, as_number
from shrinkzoo.models.inputs.tables import Table, as_table, as_vector, listed, no_columns, refuse_rival_orders
from shrinkzoo.models.likelihoods.base import Likelihood
from shrinkzoo.models.likelihoods.observed import observe
from shrinkzoo.models.likelihoods.outcome import (
    as_events,
    as_levels,
    as_response,
    as_successes,
    as_trials,
    check_scale,
    response_summary,
)
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.statistics.columns import SummarisedColumns
from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.models.terms.background import as_background, refuse_large_background
from shrinkzoo.models.terms.varying import as_varying


def prepare(
    X: Any,
    y: Any,
    *,
    family: str = "gaussian",
    covariates: Any = None,
    offset: Any = None,
    trials: Any = None,
    event: Any = None,
    background: Any = False,
    varying: Any = None,
    missing: str = "error",
    standardize: bool = True,
    intercept: bool = True,
    sigma: float | None = None,
    dispersion: float | None = None,
    df: float | None = None,
    unshrunk_sd: float | None = None,
) -> Design:
    """A factory's data, in working units."""
    law = as_family(family)
    standardize = as_flag(standardize, "standardize")
    intercept = as_flag(intercept, "intercept") and law.has_intercept
    refuse_rival_orders(
        X,
        y=y,
        covariates=covariates,
        offset=offset,
        trials=trials,
        event=event,
        background=background,
        varying=varying,
    )
    table = no_columns(X, y, covariates) if has_no_columns(X) else _as_features(X, missing)
    refuse_large_background(background, table)
    counts = as_trials(trials, law, table) * as_events(event, law, table)
    y, success = as_successes(y, are_counts=trials is not None) if law.has_trials else (y, None)
    y, levels = as_levels(y, table) if law.has_levels else (y, None)
    response = as_response(y, law, counts, table)
    tensor = offset if isinstance(offset, Variable) and can_change(offset) else None
    if isinstance(offset, Variable):
        offset = typical_value(offset, law.crude_eta(response, counts))
    shift = np.zeros(table.n) if offset is None else as_vector(offset, "offset", table, allow_scalar=True)
    given = _given_parameters(law, sigma=sigma, dispersion=dispersion, df=df)
    centred = intercept or not law.has_intercept
    columns = _columns(X, table, covariates, missing, centred, standardize, intercept, law.resists_outliers)

    y_spread, null_eta = response_summary(law, response, counts, shift, intercept, given.get("sigma"))
    if not is_random(tensor):
        check_scale(law, response, counts, shift, null_eta if intercept else 0.0)
    unit = y_spread if standardize else 1.0
    sample = Sample(response / unit, counts, shift / unit, y_spread / unit, unit, levels, given)
    spread = y_spread if law.spread_name is None else given.get(law.spread_name)
    likelihood = observe(
        law,
        counts,
        original_y=response,
        success=success,
        levels=levels,
        unit=unit,
        reach=sample.spread,
        level=null_eta / unit,
        spread=None if spread is None else spread / unit,
        parameters=Parameters(law.parameters(sample)),
    )
    return Design(
        columns=columns,
        likelihood=likelihood,
        offset=sample.offset,
        offset_tensor=tensor,
        has_offset=offset is not None,
        unshrunk_sd=None if unshrunk_sd is None else as_number(unshrunk_sd, "unshrunk_sd"),
        background=as_background(background if columns.p or background is not True else None, table, columns),
        varying=as_varying(varying, table, centred=not law.has_intercept),
    )


def prepare_term(
    X: Any, *, unit: float | None = None, standardize: bool = True, missing: str = "error"
) -> Design:
    """A term's columns. Without a ``unit``, its likelihood's is 1 until ``Description.within`` finds one."""
    standardize = as_flag(standardize, "standardize")
    if isinstance(X, SummaryStatistics):
        columns: Columns = SummarisedColumns.of(X, scaled=standardize, intercept=False)
        unit = X.y_sd if unit is None else unit
    else:
        columns = _columns(X, _as_features(X, missing), None, missing, standardize, standardize, False)
    unit = 1.0 if unit is None else as_number(unit, "unit")
    reach = 1.0 if standardize else unit
    return Design(
        columns=columns,
        likelihood=Likelihood(unit=unit / reach, reach=reach, spread=reach),
        offset=np.zeros(columns.n),
    )


def has_no_columns(X: Any) -> bool:
    """Then a factory gives the baseline: the intercept, the covariates and any normal terms."""
    return X is None or tuple(getattr(X, "shape", ()))[1:] == (0,)


def _as_features(X: Any, missing: str) -> Table:
    table = as_table(X, "X", as_stored=True, allow_missing=fills_gaps(missing))
    if table.n < 2:
        raise ValueError("X has one row. At least two observations are needed.")
    return table


def _columns(
    X: Any,
    table: Table,
    covariates: Any,
    missing: str,
    centred: bool,
    scaled: bool,
    intercept: bool,
    robust: bool = False,
) -> Columns:
    fill = fills_gaps(missing)
    ones = np.ones(int(intercept))
    unshrunk = [(np.ones((len(ones), table.n)), 0 * ones, ones)]
    kept = survey(table, centred=centred, fill=fill) if len(table.columns) else NO_COLUMNS
    kept_covariates = NO_COLUMNS
    if kept.names.empty and len(table.columns):
        raise NoFeaturesError(
            f"X has only constant columns ({listed(table.columns)}), so there is nothing to select from. "
            "Use more rows, or other columns."
        )
    if covariates is not None:
        if getattr(covariates, "ndim", None) == 2:
            count = covariates.shape[1]
            remedy = "Give them as features, or for a factor with many levels use a background."
            refuse_above(MOST_COVARIATES, count, "covariates has {} columns", remedy)
            refuse_beyond_memory(4 * 8 * table.n * count, f"{count:,} covariates", remedy)
        fixed = as_table(covariates, "covariates", table, allow_vector=True, allow_missing=fill)
        kept_covariates = survey(fixed, centred=centred, fill=fill)
    if len(kept_covariates.names):
        # Scaling these is a change of variables that no result shows: it gives their wide prior a unit.
        unshrunk.append(standardise(fixed.values, kept_covariates, centred=centred, scaled=True))
        _refuse_collinear(np.asarray(unshrunk[-1][0]), kept_covariates.names)
    tail, centres, scales = (
        np.concatenate([np.asarray(a) for a in parts]) for parts in zip(*unshrunk, strict=True)
    )
    columns, centre, scale = standardise(
        table.values, kept, centred=centred, scaled=scaled, tail=tail, robust=robust
    )
    usable = table.rows is not None and table.rows.is_unique and table.rows.nlevels == 1
    warn_of_constants(kept.left_out, kept_covariates.left_out, stacklevel=6)
    return Columns(
        values=columns,
        centre=np.r_[centre, centres],
        scale=np.r_[scale, scales],
        kept=kept,
        kept_covariates=kept_covariates,
        has_intercept=intercept,
        is_standardised=scaled,
        rows=pd.Index(table.rows if usable else range(table.n)).rename(None),
        given_rows=table.rows,
        provenance=Provenance.of(X, kept.names, covariates, kept_covariates.names),
    )


def _given_parameters(family: Family, **given: float | None) -> dict[str, float]:
    for name, value in given.items():
        if value is not None and name not in (family.spread_name, *family.own):
            raise ValueError(f"{name} has no meaning in the {family.name} family. Leave it out.")
    return {name: as_number(value, name) for name, value in given.items() if value is not None}


def _refuse_collinear(rows: Floats, names: pd.Index) -> None:
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-8 * abs(triangle[0, 0])).sum())
    if rank < len(rows):
        raise ValueError(
            f"covariates are collinear: {listed(names[order[rank:]])} can be written in terms of the others "
            "and the intercept. Drop them."
        )
