"""New rows, read as the rows that a result was fitted to were."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from shrinkzoo.formulas import as_model_columns
from shrinkzoo.models.columns.storage import as_dense
from shrinkzoo.models.inputs.tables import Table, as_table, as_vector, listed, no_columns
from shrinkzoo.models.likelihoods.outcome import as_trials
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.quadrature import normal_grid
from shrinkzoo.readers.cohorts import of_other_allele, swapped_variants
from shrinkzoo.readers.variants import Alleles, variants_of, with_fitted_names
from shrinkzoo.results.background import NewBackground
from shrinkzoo.results.likelihood import add_unshrunk
from shrinkzoo.results.varying import NewVarying, new_varying
from shrinkzoo.results.view import View


class NewFeatures:
    """A matrix with a result's features in its order, counting the same alleles, and with gaps filled."""

    def __init__(self, view: View, X: Any, name: str) -> None:
        fitted = fitted_alleles(view)
        X = with_fitted_names(X, fitted)
        variants = variants_of(X)
        self.fill = view.by_feature.get("fill")
        self.table = matched_columns(
            _with_unvarying(X, view.features, variants),
            name,
            view.features,
            position=view.by_feature.get("position"),
            width=view.width,
            allow_missing=self.fill is not None,
        )
        self.swapped = np.zeros(view.beta.p, dtype=bool)
        if view.record.formula is None:  # A formula aligns its inputs.
            used = np.arange(view.beta.p) if view.record.background == "features" else view.beta.used
            self.swapped[used] = swapped_variants(view.features[used].tolist(), fitted, variants)

    def columns(self, rows: slice, features: Ints) -> Floats:
        """(those features, those rows)."""
        part = np.array(as_dense(self.table.values[rows][:, features].T), dtype=float)
        swapped = self.swapped[features]
        part[swapped] = of_other_allele(part[swapped])
        return part if self.fill is None else np.where(np.isnan(part), self.fill[features, None], part)


class NewRows:
    """Checked rows to predict for."""

    def __init__(
        self,
        view: View,
        X: Any,
        covariates: Any,
        offset: Any,
        trials: Any,
        background: Any = None,
        varying: Any = None,
        drawn: Sequence[Callable[[slice], Floats]] = (),
    ) -> None:
        """``drawn`` give the rest of the linear predictor in some rows, for each draw."""
        self.view = view
        self.drawn = drawn
        self.family = view.family
        if offset is None and view.record.offset != "none":
            raise ValueError(
                "The model was fitted with an offset. Pass offset= for the new rows (0 for none)."
            )
        raw = X
        if view.record.formula is not None:
            wanted = [*view.features, *(view.covariates if covariates is None else [])]
            X = as_model_columns(view.record.formula, X, wanted)
        self.features = NewFeatures(view, X, "X_new")
        table = self.features.table
        self.covariates = _covariates(view, X, covariates, table)
        if view.responses is not None and np.ndim(offset) == 2:
            self.offset = matched_columns(offset, "offset", view.responses, table).values
        else:
            shift = as_vector(0.0 if offset is None else offset, "offset", table, allow_scalar=True)
            self.offset = shift[:, None]
        self.trials = as_trials(trials, self.family, table)
        self.index = pd.RangeIndex(table.n) if table.rows is None else table.rows
        if view.record.background != "matrix" and not (background is None or isinstance(background, bool)):
            raise ValueError("The model was fitted with no relationship matrix. Leave background out.")
        self.background = NewBackground(view, self.features, background) if view.record.background else None
        self.normal_terms: list[NewBackground | NewVarying] = [*new_varying(view, raw, varying, table)]
        self.normal_terms += [] if self.background is None else [self.background]

    def predictor(self, rows: slice) -> Floats:
        """(draws, those rows, responses). It leaves out the part of the normal terms that is a row's own."""
        shrunk = self.view.beta.times(partial(self.features.columns, rows))
        for part in (*(term.mean for term in self.normal_terms), *self.drawn):
            shrunk += part(rows)
        return add_unshrunk(self.view, shrunk, self.covariates[rows], self.offset[rows])

    def own_variance(self, rows: slice) -> Floats | None:
        """(draws, those rows): that part's, in units of a Gaussian response's noise."""
        return (
            np.sum([term.variance(rows) for term in self.normal_terms], axis=0) if self.normal_terms else None
        )

    def with_own_part(self, eta: Floats, rows: slice, rng: np.random.Generator) -> Floats:
        """The ``predictor``, with that part drawn."""
        for term in self.normal_terms:
            spread = self.view.spread if self.family.is_quadratic else np.ones(len(eta))
            root = np.linalg.cholesky(spread) if spread.ndim == 3 else spread[:, None, None]
            eta = eta + np.sqrt(term.variance(rows))[..., None] * (
                term.deviates(rows, rng, eta.shape) @ root.mT
            )
        return eta

    def averaged(self, function: Callable[[Floats], Floats], eta: Floats, rows: slice) -> Floats:
        """The mean of a smooth function of ``eta``, over its draws and over that part."""
        variance = self.own_variance(rows)
        if variance is None or self.family.is_quadratic:  # Then the function is linear.
            return function(eta).mean(axis=0)
        nodes, weights = normal_grid(np.quantile(variance, 0.99) / self.family.latent_variance)
        sd = np.sqrt(variance)[..., None]
        values = [function(eta + node * sd).mean(axis=0) for node in nodes]
        return np.tensordot(weights, values, 1)


def matched_columns(
    data: Any,
    name: str,
    columns: pd.Index,
    like: Table | None = None,
    *,
    position: Any = None,
    width: int | None = None,
    allow_missing: bool = False,
) -> Table:
    """``data`` with the fitted model's columns, in their order.

    Labels are matched where both sides have them. Otherwise ``data`` is laid out as the model's was given:
    ``width`` columns, of which those at ``position`` were fitted. It may also have just those.
    """
    if columns.empty:  # A baseline has no features, and any rows will do.
        return no_columns(data)
    position = np.arange(len(columns)) if position is None else np.asarray(position, dtype=int)
    width = width or len(columns)
    if isinstance(data, xr.DataArray) and data.ndim == 2 and data.dims[1] in data.indexes:
        data = data.to_pandas()
    is_matched = False
    if isinstance(data, pd.DataFrame):
        labels = data.columns.to_flat_index()
        absent = columns[~columns.isin(labels)]
        is_matched = absent.empty
        if is_matched and not labels.equals(columns):
            data = data.set_axis(labels, axis=1)[columns.tolist()]
        elif not is_matched and columns.tolist() != position.tolist():  # An array's labels are positions.
            raise ValueError(f"{name} lacks the columns {listed(absent)}, which the model was fitted with.")

    if not is_matched and np.ndim(data) == 2 and (given := np.shape(data)[1]) in (width, len(columns)):
        at = position if given == width else np.argsort(np.argsort(position))
        if not np.array_equal(at, np.arange(given)):
            data = _take_columns(data, at)
    table = as_table(
        data, name, like, allow_vector=len(columns) == 1, allow_missing=allow_missing, as_stored=like is None
    )
    if len(table.columns) != len(columns):
        raise ValueError(f"{name} has {len(table.columns)} columns but the model was fitted with {width}.")
    return table


def _take_columns(data: Any, at: Ints) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.iloc[:, at]
    if scipy.sparse.issparse(data):
        return scipy.sparse.csc_array(data)[:, at]
    return data[:, at] if isinstance(data, xr.DataArray) else np.asanyarray(data)[:, at]


def _with_unvarying(X: Any, features: pd.Index, variants: dict[str, list[Any]]) -> Any:
    """Put back the fitted variants that a reader left out, because everyone here has the same genotype."""
    if not variants or not isinstance(X, pd.DataFrame):
        return X
    absent = [name for name in features[~features.isin(X.columns)] if len(variants.get(name, ())) > 2]
    if not absent:
        return X
    counts = np.array([variants[name][2] for name in absent], dtype=np.float32)
    return pd.concat([X, pd.DataFrame(np.tile(counts, (len(X), 1)), X.index, absent)], axis=1)


def _covariates(view: View, X: Any, covariates: Any, like: Table) -> Floats:
    names = view.covariates
    record = view.record
    if names.empty:
        if covariates is not None and record.covariate_width is None:  # With it, they were all constant.
            raise ValueError("The model was fitted with no covariates, and covariates= must match.")
        return np.zeros((like.n, 0))
    if covariates is None:
        in_X = isinstance(X, pd.DataFrame) and names.isin(X.columns).all()
        if not in_X or names.isin(view.features).any():
            raise ValueError(
                f"The model was fitted with the covariates {listed(names)}, and covariates= must match."
            )
        covariates = X
    fill = record.covariate_fill
    fitted = record.covariate_alleles
    variants = variants_of(covariates)
    values = matched_columns(
        _with_unvarying(covariates, names, variants),
        "covariates",
        names,
        like,
        position=record.covariate_positions,
        width=record.covariate_width,
        allow_missing=fill is not None,
    ).values
    if fitted:
        swapped = swapped_variants(names.tolist(), fitted, variants)
        values = values.copy()
        values[:, swapped] = of_other_allele(values[:, swapped])
    return values if fill is None else np.where(np.isnan(values), fill, values)


def fitted_alleles(view: View) -> Alleles:
    """By feature, the counted allele and the other. Empty if the result does not know them."""
    if view.record.alleles is None:
        return {}
    names = view.record.alleles
    codes = zip(
        view.features, view.by_feature["counted_allele"], view.by_feature["other_allele"], strict=True
    )
    return {feature: (names[int(counted)], names[int(other)]) for feature, counted, other in codes}
