"""Code a response that has two values as 0 and 1."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs import listed, to_pandas_or_array

SUCCESSES = {"1", "true", "t", "yes", "y", "case", "affected", "positive", "present", "success"}


def as_successes(y: Any, *, are_counts: bool) -> tuple[Any, str | None]:
    """The response as numbers and, if it had to be coded, the value that became 1.

    Numbers are left as they are if they are 0 and 1, are more than two, or count successes out of trials.
    """
    y = to_pandas_or_array(y, "y")
    if y.ndim == 2 and y.shape[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y[:, 0]
    if y.ndim != 1:
        return y, None
    series = pd.Series(y, dtype=float if y.dtype == np.float16 else None)
    levels = list(series.astype("category").cat.remove_unused_categories().cat.categories)
    numeric = all(isinstance(level, Real | np.bool_) for level in levels)
    if numeric and (are_counts or len(levels) != 2 or set(levels) == {0, 1} or not np.isfinite(levels).all()):
        coded, name = series.astype(object).where(series.notna(), np.nan).astype(float), None
    elif len(levels) != 2:
        raise ValueError(f"y has the levels {listed(levels)}, but a binary response needs exactly two.")
    else:
        success = _success(levels)
        coded, name = series.isin([success]).astype(float).where(series.notna()), _as_text(success)
    return coded if isinstance(y, pd.Series) else coded.to_numpy(), name


def _success(levels: list[Any]) -> Any:
    """The larger number, the word that says so, or else the second level. A guess gets a warning."""
    try:
        numbers = [float(level) for level in levels]
    except (TypeError, ValueError):
        meant = [level for level in levels if str(level).strip().lower() in SUCCESSES]
        if len(meant) == 1:
            return meant[0]
        failure, success = levels
    else:
        failure, success = levels if numbers[0] < numbers[1] else levels[::-1]
        if set(numbers) == {0, 1}:
            return success
    warnings.warn(
        f"y is coded as 1 for {listed([success])} and 0 for {listed([failure])}. "
        "To choose, pass y == that level (--positive, from the shell).",
        stacklevel=6,
    )
    return success


def _as_text(level: Any) -> str:
    """Gaps elsewhere in a table turn whole numbers into floats, which should not change the name."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
