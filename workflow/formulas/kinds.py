"""What kind of values a column held when the model was fitted, and reading new values as the same kind."""

import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed

Kind = dict[str, Any]
"""``kind`` is boolean, integer, real, date, duration, text or category. The last two have ``levels``."""

SINGLE_PRECISION = 2e-7
"""A level such as 0.1 moves by less than this share when it is stored as float32."""
TRUTHS = {"true": 1, "false": 0}
NUMBERS = {"b": "boolean", "i": "integer", "u": "integer", "f": "real"}
TIMES = {"M": "date", "m": "duration"}


def by_name(data: Any) -> pd.DataFrame:
    """``data`` with text for column names, which is how a formula names them."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
    return data.set_axis([str(label) for label in data.columns.to_flat_index()], axis=1)


def column(data: pd.DataFrame, name: str) -> pd.Series:
    values = data[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"data has several columns named {name!r}. Give each column its own name.")
    if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered"):  # Arrow's own categories.
        return pd.Series(values.array.__arrow_array__().to_pandas().array, index=values.index, name=name)
    return values


def kind_of(values: pd.Series) -> Kind:
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = [as_level(level) for level in values.cat.categories]
        return {"kind": "category", "levels": levels, "ordered": bool(values.cat.ordered)}
    if kind := (NUMBERS | TIMES).get(values.dtype.kind):
        return {"kind": kind}
    distinct = values.dropna().astype(object).unique()
    measured = any(isinstance(value, float | np.floating | Decimal) for value in distinct)
    if measured and all(isinstance(value, Real | Decimal) for value in distinct):
        return {"kind": "real"}
    # Other text cannot come back as a number, and so need not be remembered.
    return {"kind": "text", "levels": [as_level(v) for v in distinct if as_number(v) is not None]}


def read_as(values: pd.Series, kind: Kind) -> pd.Series:
    """``values`` in the one dtype that stands for that kind, with rows numbered from 0. Gaps stay gaps."""
    wanted = kind["kind"]
    if wanted in NUMBERS.values():
        numbers = _numbers(values)
        if wanted == "boolean":
            gaps = np.isnan(numbers)
            if (wrong := ~np.isin(numbers, [0, 1]) & ~gaps).any():
                raise _misfit(values, wrong, "true or false")
            return pd.Series(numbers if gaps.any() else numbers.astype(bool))
        if wanted == "integer" and np.all((numbers == numbers.round()) & (abs(numbers) < 2.0**63)):
            # A float cannot hold every digit of a long code.
            exact = values if values.dtype.kind in NUMBERS else values.astype(object).map(as_number)
            return pd.Series(exact.to_numpy().astype(np.int64))
        return pd.Series(numbers, copy=False)
    if wanted in TIMES.values():
        if values.dtype.kind in NUMBERS:
            raise _misfit(values, np.ones(len(values), dtype=bool), f"a {wanted}")
        parse: Any = pd.to_datetime if wanted == "date" else pd.to_timedelta
        return parse(values.astype(object).reset_index(drop=True))
    levels = kind["levels"]
    if wanted == "text":
        return matched(values, levels, str(values.name))
    found = as_levels(values, levels, str(values.name))
    unseen = found.notna() & ~found.isin(levels)
    if kind["ordered"] and unseen.any():
        raise _misfit(values, unseen.to_numpy(), f"one of the levels {listed(levels, 10)}")
    return pd.Series(pd.Categorical(found, [*levels, *found[unseen].unique()], ordered=kind["ordered"]))


def as_level(value: Any) -> Any:
    """A level as JSON can hold it. A date or an interval becomes its text."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    return value if isinstance(value, str | int | float) else str(value)


def as_number(value: Any) -> int | float | None:
    """The number that a value is or spells, if any."""
    if isinstance(value, Real | Decimal | np.bool_):
        return int(value) if isinstance(value, int | np.integer) else float(value)
    if not isinstance(value, str) or "_" in value:  # Python would read 1_2 as twelve.
        return None
    for parse in (int, float):
        try:
            return parse(value) if math.isfinite(float(value)) else None
        except ValueError:
            continue
    return TRUTHS.get(value.strip().lower())


def matched(values: pd.Series, levels: Sequence[Any], name: str) -> pd.Series:
    """Each value as the level that it stands for, such as "2" for 2.0. A value that is no level is kept."""
    codes, distinct = pd.factorize(values.astype(object))
    exact = {level: level for level in levels}
    numbers = np.array([as_number(level) for level in levels], dtype=float)
    found = np.full(len(distinct) + 1, np.nan, dtype=object)  # A gap's code is -1, the last place.
    for place, value in enumerate(distinct):
        alike = [exact[value]] if value in exact else _same_number(value, levels, numbers)
        if len(alike) > 1:
            raise ValueError(
                f"{listed([value])} in {name!r} could be any of the levels {listed(alike)}. "
                "Read that column as text."
            )
        found[place] = alike[0] if alike else value
    return pd.Series(found[codes], dtype=object)


def as_levels(values: Any, levels: Sequence[Any], name: str) -> pd.Series:
    """As ``matched``, for values such as dates, whose levels are held as text."""
    return matched(pd.Series(values).astype(object).map(as_level, na_action="ignore"), levels, name)


def _same_number(value: Any, levels: Sequence[Any], numbers: np.ndarray) -> list[Any]:
    """``numbers`` are the levels as floats, which may confuse two long codes."""
    number = as_number(value)
    if number is None:
        return []
    tolerance = SINGLE_PRECISION * abs(number) if number % 1 else 0
    near = [levels[place] for place in np.flatnonzero(abs(numbers - float(number)) <= tolerance).tolist()]
    # Two texts that differ, such as the codes 1.1 and 1.10, are different levels.
    near = [level for level in near if not (isinstance(level, str) and isinstance(value, str))]
    return [level for level in near if tolerance or as_number(level) == number]


def _numbers(values: pd.Series) -> np.ndarray:
    if values.dtype.kind in NUMBERS:
        return values.to_numpy(float, copy=True, na_value=np.nan)
    codes, distinct = pd.factorize(values.astype(object))
    numbers = np.array([*map(as_number, distinct), None], dtype=float)[codes]
    if (wrong := np.isnan(numbers) & (codes >= 0)).any():
        raise _misfit(values, wrong, "a number")
    return numbers


def _misfit(values: pd.Series, wrong: np.ndarray, wanted: str) -> ValueError:
    return ValueError(
        f"{values.name!r} is {listed(values[wrong].iloc[:1])} in row {listed(values.index[wrong][:1])}, but "
        f"must be {wanted}, as it was in the fitted rows. Correct that value or drop the row."
    )
