"""Turn what users pass into labelled float arrays, or say exactly what is wrong with it."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from shrinkzoo.models.arrays import Floats

SUCCESSES = {"1", "true", "t", "yes", "y", "case", "affected", "positive", "present", "success"}


@dataclass(frozen=True, eq=False)
class Table:
    """A finite matrix and its labels. ``rows`` is None when the source had no row labels."""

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
        data = _to_pandas_or_array(data, name)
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
        repeated = columns[columns.duplicated()].unique()
        raise ValueError(f"{name} repeats the column names {listed(repeated)}. Give each column its own.")

    values = _as_stored(data, name) if as_stored else _to_floats(data, name)
    if (place := _first_unusable(values, allow_missing)) is not None:
        i, j = place
        what = "a missing value (NaN)" if np.isnan(values[i, j]) else "an infinite value"
        where = f"row {listed([i if rows is None else rows[i]])}"
        where += f", column {listed([columns[j]])}" if len(columns) > 1 else ""
        raise ValueError(f"{name} has {what} in {where}. Drop that row or fill the value in.")
    return Table(values, rows, columns)


def as_vector(data: Any, name: str, like: Table, *, allow_scalar: bool = False) -> Floats:
    """Check one finite number for each row of ``like``."""
    if allow_scalar and np.ndim(data) == 0:
        data = np.full(like.n, data)
    values = as_table(data, name, like, allow_vector=True).values
    if values.shape[1] != 1:
        raise ValueError(f"{name} must be a single column, but it has {values.shape[1]}.")
    return values[:, 0].copy()


def as_successes(y: Any) -> tuple[Any, str | None]:
    """A two-level response that is text or categories, as 0 and 1, and the level that became 1."""
    y = _to_pandas_or_array(y, "y")
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    if y.ndim != 1 or y.dtype.kind not in "OUS":
        return y, None
    series = pd.Series(y)
    levels = list(series.astype("category").cat.remove_unused_categories().cat.categories)
    if not all(isinstance(level, Real | np.bool_) for level in levels):
        if len(levels) != 2:
            raise ValueError(f"y has the levels {listed(levels)}, but a binary response needs exactly two.")
        meant = [level for level in levels if str(level).strip().lower() in SUCCESSES]
        success = meant[0] if len(meant) == 1 else levels[1]
        if len(meant) != 1:
            warnings.warn(
                f"y is coded as 1 for {success!r} and 0 for {levels[0]!r}. To choose, pass y == that level "
                "(--positive, from the shell).",
                stacklevel=6,
            )
        coded, name = (series.astype(object) == success).astype(float).where(series.notna()), str(success)
    else:
        coded, name = series.astype(object).where(series.notna(), np.nan).astype(float), None
    return coded if isinstance(y, pd.Series) else coded.to_numpy(), name


def as_feature_vector(data: Any, name: str, features: pd.Index, kind: str = "feature") -> Floats:
    """One number for all features, or one each. A Series or DataArray is matched by name."""
    data = _to_pandas_or_array(data, name)
    if isinstance(data, pd.Series) and not is_positional(data.index, features):
        absent = features.difference(data.index, sort=False)
        if len(absent):
            raise ValueError(f"{name} has no value for the {kind}s {listed(absent)}.")
        data = data.loc[features]
    if data.shape not in ((), (len(features),)):
        raise ValueError(f"{name} must be one number or {len(features)} (one per {kind}), not {data.shape}.")
    values = np.broadcast_to(_to_floats(data, name), len(features)).copy()
    if np.isnan(values).any():
        raise ValueError(f"{name} is NaN for the {kind}s {listed(features[np.isnan(values)])}.")
    return values


def is_positional(index: pd.Index, features: pd.Index) -> bool:
    """Whether a Series' index is pandas' default 0, 1, ... and so does not name features."""
    return index.equals(pd.RangeIndex(len(features))) and not index.isin(features).all()


def as_number(value: Any, name: str, *, allow_zero: bool = False, allow_infinite: bool = False) -> float:
    """Check a positive scalar hyperparameter."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    number = float(value)
    if not (number > 0 or (allow_zero and number == 0)) or (np.isinf(number) and not allow_infinite):
        wanted = ("zero or more" if allow_zero else "positive") + ("" if allow_infinite else " and finite")
        raise ValueError(f"{name} must be {wanted}, not {value}.")
    return number


def as_real(value: Any, name: str) -> float:
    """Check a finite scalar of either sign."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def as_pair(value: Any, name: str, parts: tuple[str, str]) -> tuple[float, float]:
    """Check two positive numbers, such as a gamma prior's shape and rate."""
    if np.shape(value) != (2,):
        raise TypeError(f"{name} must be a pair ({', '.join(parts)}), not {value!r}.")
    return as_number(value[0], f"{name}'s {parts[0]}"), as_number(value[1], f"{name}'s {parts[1]}")


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Check a whole-number setting."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {type(value).__name__}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def as_probability(value: Any, name: str) -> float:
    """Check a number strictly between 0 and 1."""
    number = as_number(value, name)
    if number >= 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}.")
    return number


def as_choice(value: Any, name: str, options: Iterable[str]) -> str:
    """Check an argument that takes one of a few words."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listed(options, len(options))}, not {value!r}.")
    return value


def _to_pandas_or_array(data: Any, name: str) -> Any:
    if data is None:
        raise TypeError(f"{name} must be an array, not None.")
    if isinstance(data, xr.DataArray):
        if data.ndim not in (1, 2):
            return data.to_numpy()
        unlabelled = not data.indexes
        return data.to_numpy() if unlabelled else data.to_pandas()
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if scipy.sparse.issparse(data):
        return data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan)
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
    if scipy.sparse.issparse(data) and data.dtype.kind in "biuf":
        matrix = scipy.sparse.csc_array(data)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    return data if isinstance(data, np.ndarray) and data.dtype.kind in "biuf" else _to_floats(data, name)


def _first_unusable(values: Any, allow_missing: bool) -> tuple[int, int] | None:
    with np.errstate(all="ignore"):
        if values.dtype.kind != "f" or np.isfinite(values.sum()):
            return None
    if scipy.sparse.issparse(values):
        entries = values.tocoo()
        places = np.transpose(entries.coords)[~np.isfinite(entries.data)]
    else:
        places = np.argwhere(np.isinf(values) if allow_missing else ~np.isfinite(values))
    return (int(places[0, 0]), int(places[0, 1])) if len(places) else None


def _to_floats(data: Any, name: str) -> Floats:
    if isinstance(data, pd.DataFrame):
        wrong = [column for column, dtype in data.dtypes.items() if not _is_numeric(dtype, data, column)]
        if wrong:
            where = f" in the columns {listed(wrong)}" if data.shape[1] > 1 else ""
            raise TypeError(f"{name} has values that are not numbers{where}. Code them as numbers first.")
        if all(dtype.kind != "O" for dtype in data.dtypes):
            return data.to_numpy(dtype=float, na_value=np.nan)
        return data.astype(object).where(data.notna(), np.nan).to_numpy(dtype=float)
    array = np.asarray(data)
    if array.dtype.kind == "O" and all(isinstance(v, Real | np.bool_) or v is None for v in array.flat):
        return array.astype(float)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} has values that are not numbers. Code them as numbers first.")
    return array.astype(float, copy=False)


def _is_numeric(dtype: Any, frame: pd.DataFrame, column: Any) -> bool:
    if dtype.kind in "biuf":
        return True
    return dtype.kind == "O" and all(isinstance(v, Real | np.bool_) for v in frame[column].dropna())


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
