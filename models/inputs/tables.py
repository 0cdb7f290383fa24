"""Turn what users pass into labelled float arrays, or say exactly what is wrong with it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from shrinkzoo.models.inputs.limits import refuse_beyond_memory
from shrinkzoo.models.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Table:
    """A matrix and its labels. ``rows`` is None when the source had no row labels."""

    values: Any
    """A float64 array, unless it was read ``as_stored``."""
    rows: pd.Index | None
    columns: pd.Index

    @property
    def n(self) -> int:
        return int(self.values.shape[0])


def listed(labels: Iterable[Any], most: int = 5) -> str:
    """The first few labels, for an error message."""
    shown = [repr(label.item() if isinstance(label, np.generic) else label) for label in labels]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def repeats(labels: pd.Index) -> pd.Index:
    """Those that come more than once."""
    return labels[labels.duplicated()].unique()


def whole_as_int(label: Any) -> Any:
    """A spreadsheet, or a column with gaps, holds the label 7 as 7.0."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def as_labels(labels: Iterable[Any]) -> Any:
    """An array for a coordinate, in which a tuple stays one label."""
    return pd.Index(list(labels), tupleize_cols=False).to_numpy()


def as_table(
    data: Any,
    name: str,
    like: Table | None = None,
    *,
    allow_vector: bool = False,
    allow_missing: bool = False,
    as_stored: bool = False,
) -> Table:
    """Check an array, DataFrame or DataArray. With ``like``, put its rows in that table's order.

    ``as_stored`` leaves numbers in their own type, and a sparse matrix sparse, to save a copy.
    """
    if not (as_stored and scipy.sparse.issparse(data)):
        data = to_pandas_or_array(data, name)
    if data.ndim == 1 and allow_vector:
        data = data.to_frame() if isinstance(data, pd.Series) else data[:, None]
    if data.ndim != 2:
        raise ValueError(f"{name} must have one row per observation and two dimensions, not {data.ndim}.")
    if 0 in data.shape:
        raise ValueError(f"{name} is empty: its shape is {data.shape}.")
    if like is not None:
        data = match_rows(data, name, like)

    labelled = isinstance(data, pd.DataFrame)
    rows = data.index if labelled else None
    columns = data.columns.to_flat_index().rename(None) if labelled else pd.RangeIndex(data.shape[1])
    if columns.has_duplicates:
        repeated = repeats(columns)
        raise ValueError(f"{name} repeats the column names {listed(repeated)}. Give each column its own.")

    values = _as_stored(data, name) if as_stored else _to_floats(data, name)
    if (place := _first_unusable(values, allow_missing)) is not None:
        i, j = place
        what = "a missing value (NaN)" if np.isnan(values[i, j]) else "an infinite value"
        where = f"row {listed([i if rows is None else rows[i]])}"
        where += f", column {listed([columns[j]])}" if len(columns) > 1 else ""
        remedy = "Drop that row or fill the value in"
        if name in ("X", "covariates") and np.isnan(values[i, j]):
            remedy += ', or fit with missing="mean"'
        raise ValueError(f"{name} has {what} in {where}. {remedy}.")
    return Table(values, rows, columns)


def as_vector(data: Any, name: str, like: Table, *, allow_scalar: bool = False) -> Floats:
    """Check one finite number for each row of ``like``."""
    if allow_scalar and np.ndim(data) == 0:
        data = np.full(like.n, data)
    values = as_table(data, name, like, allow_vector=True).values
    if values.shape[1] != 1:
        raise ValueError(f"{name} must be a single column, but it has {values.shape[1]}.")
    return values[:, 0].copy()


def as_feature_vector(
    data: Any,
    name: str,
    features: pd.Index,
    kind: str = "feature",
    used: Ints | None = None,
    *,
    allow_missing: bool = False,
) -> Floats:
    """One number for all features, or one each. A Series, DataArray or mapping is matched by name.

    With ``used``, only the features at those positions need a value, and only theirs are returned.
    """
    data = pd.Series(data) if isinstance(data, Mapping) else to_pandas_or_array(data, name)
    wanted = features if used is None else features[used]
    if isinstance(data, pd.Series):
        data = _by_label(data, name, features, wanted, kind)
    if data.shape not in ((), (len(features),), (len(wanted),)):
        raise ValueError(f"{name} must be one number or {len(features)} (one per {kind}), not {data.shape}.")
    values = _to_floats(data, name)
    if used is not None and values.shape == (len(features),):
        values = values[used]
    values = np.broadcast_to(values, len(wanted)).copy()
    if not allow_missing and np.isnan(values).any():
        raise ValueError(f"{name} is NaN for the {kind}s {listed(wanted[np.isnan(values)])}.")
    return values


def _by_label(data: pd.Series, name: str, features: pd.Index, wanted: pd.Index, kind: str) -> pd.Series:
    """The values of the ``wanted`` features, unless the index names none and so they go by position."""
    labels = data.index.to_flat_index()
    if labels.has_duplicates:
        raise ValueError(f"{name} has several values for {listed(repeats(labels))}.")
    found = labels.get_indexer(wanted)
    if (found >= 0).all() and not (len(wanted) < len(features) and is_positional(labels, features)):
        return data.iloc[found]
    # Labels of mixed types are made text to be a coordinate, so a group numbered 1 may be called "1".
    as_text = labels.map(str)
    if not isinstance(labels, pd.RangeIndex) and as_text.is_unique and wanted.isin(as_text).all():
        return data.iloc[as_text.get_indexer(wanted)]
    if is_positional(labels, features):
        return data
    raise ValueError(f"{name} has no value for the {kind}s {listed(wanted[found < 0])}.")


def is_positional(index: pd.Index, features: pd.Index) -> bool:
    """Whether a Series' index is pandas' default 0, 1, ... and so does not name features."""
    return index.equals(pd.RangeIndex(len(features))) and not index.isin(features).all()


def to_pandas_or_array(data: Any, name: str) -> Any:
    if data is None:
        raise TypeError(f"{name} must be an array, not None.")
    if isinstance(data, xr.DataArray):
        return data.to_pandas() if data.indexes and data.ndim in (1, 2) else data.to_numpy()
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if scipy.sparse.issparse(data):
        what = f"Made dense, {name} of the shape {data.shape}"
        refuse_beyond_memory(2 * 8 * math.prod(data.shape), what, "Give a smaller part of it.")
        return data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(_float_for([data.dtype])), np.nan)
    try:
        return np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers.") from error


def _as_stored(data: Any, name: str) -> Any:
    if isinstance(data, pd.DataFrame):
        dtypes = set(data.dtypes)
        if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
            data = data.sparse.to_coo()
        elif all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            data = data.to_numpy()
        elif all(dtype.kind in "biuf" for dtype in dtypes):
            data = data.to_numpy(_float_for(dtypes), na_value=np.nan)
    if scipy.sparse.issparse(data) and data.dtype.kind in "biuf":
        matrix = scipy.sparse.csc_array(data)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    return data if isinstance(data, np.ndarray) and data.dtype.kind in "biuf" else _to_floats(data, name)


def _float_for(dtypes: Iterable[Any]) -> type:
    """The smaller type that holds these types' values, and NaN, exactly."""
    narrow = all(
        dtype.kind in "biuf" and getattr(dtype, "itemsize", 8) <= (4 if dtype.kind == "f" else 2)
        for dtype in dtypes
    )
    return np.float32 if narrow else np.float64


def _first_unusable(values: Any, allow_missing: bool) -> tuple[int, int] | None:
    with np.errstate(all="ignore"):
        if values.dtype.kind != "f" or np.isfinite(values.sum()):
            return None
    entries = values.tocoo() if scipy.sparse.issparse(values) else None
    numbers = values if entries is None else entries.data
    unusable = np.isinf(numbers) if allow_missing else ~np.isfinite(numbers)
    places = np.argwhere(unusable) if entries is None else np.transpose(entries.coords)[unusable]
    return tuple(places[0].tolist()) if len(places) else None


def _to_floats(data: Any, name: str) -> Floats:
    if isinstance(data, pd.DataFrame):
        doubtful = [column for column, dtype in data.dtypes.items() if dtype.kind not in "biuf"]
        wrong = [column for column in doubtful if not _holds_real_objects(data[column])]
        if wrong:
            where = f" in the columns {listed(wrong)}" if data.shape[1] > 1 else ""
            raise TypeError(f"{name} has values that are not numbers{where}. Code them as numbers first.")
        if not doubtful:
            return data.to_numpy(dtype=float, na_value=np.nan)
        return data.astype(object).where(data.notna(), np.nan).to_numpy(dtype=float)
    array = np.asarray(data)
    if _holds_real_objects(array):
        return np.where(pd.notna(array), array, np.nan).astype(float)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} has values that are not numbers. Code them as numbers first.")
    return array.astype(float, copy=False)


def _holds_real_objects(values: Any) -> bool:
    return values.dtype.kind == "O" and all(isinstance(v, Real | np.bool_) for v in values[pd.notna(values)])


def refuse_rival_orders(X: Any, **by_row: Any) -> None:
    """Where X has no row labels to go by, the other arguments must not put the same labels in two orders."""
    if isinstance(X, pd.DataFrame) or getattr(X, "indexes", None):
        return
    labelled = {
        name: data.index for name, data in by_row.items() if isinstance(data, pd.Series | pd.DataFrame)
    }
    for (first, rows), (second, other) in combinations(labelled.items(), 2):
        if is_reordering(other, rows):
            raise ValueError(
                f"{first} and {second} have the same row labels in different orders, and X has none to say "
                "which is right. Make X a DataFrame, or pass them as arrays to match by position."
            )


def is_reordering(index: pd.Index, other: pd.Index) -> bool:
    """Whether two indexes hold the same distinct labels in different orders."""
    if len(index) != len(other) or index.equals(other) or not (index.is_unique and other.is_unique):
        return False
    return bool(other.to_flat_index().isin(index.to_flat_index()).all())


def match_rows(data: Any, name: str, like: Table) -> Any:
    """``data`` with its rows in that table's order, where both have labels."""
    if len(data) != like.n:
        raise ValueError(f"{name} has {len(data)} rows but X has {like.n}. They must match.")
    if like.rows is None or not isinstance(data, pd.DataFrame) or data.index.equals(like.rows):
        return data
    if like.rows.is_unique and data.index.is_unique and like.rows.isin(data.index).all():
        return data.loc[like.rows]
    raise ValueError(
        f"{name} and X label their rows differently ({listed(data.index, 3)} against "
        f"{listed(like.rows, 3)}). Give them the same index, or pass {name} as an array to match by position."
    )


def no_columns(*by_row: Any) -> Table:
    """A table with just the rows of those arguments."""
    given = [each for each in by_row if each is not None]
    labelled = (each.index for each in given if isinstance(each, pd.Series | pd.DataFrame))
    count = given[0].shape[0] if hasattr(given[0], "shape") else len(given[0])
    return Table(np.zeros((count, 0)), next(labelled, None), pd.RangeIndex(0))
