"""The response's codes for a missing value, and its family."""

from typing import Any

import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.likelihoods.outcome import BINARY_FAMILIES
from shrinkzoo.readers.people import MISSING_CODE
from shrinkzoo.readers.phenotypes import is_case_control
from shrinkzoo.readers.text import note, tidy

COUNT_FAMILIES = ("poisson", "negative_binomial", "ordinal", "cox")
"""In these, 0, 1 and 2 are not PLINK's codes."""


def without_codes(y: pd.Series, family: str | None, from_plink: bool) -> pd.Series:
    """NaN for PLINK's -9, and for its 0 among cases and controls, where they can only mean that."""
    if y.dtype.kind != "f" or family in COUNT_FAMILIES:
        return y
    rest = y.mask(y == MISSING_CODE)
    has_code = (y == MISSING_CODE).any()
    binary = is_case_control(rest) or set(rest.dropna()) == {0, 1}
    if binary and (from_plink or family in BINARY_FAMILIES or (has_code and family is None)):
        rest = rest.mask(rest == 0) if is_case_control(rest) and (rest == 1).any() else rest
        if codes := sorted({int(code) for code in y[rest.isna()].dropna()}):
            note(f"{y.name!r} holds cases and controls, so {listed(codes)} is missing, as it is to PLINK.")
        return rest
    if family is None and set(y.dropna()) == {0, 1, 2}:
        note(
            f"{y.name!r} holds 0, 1 and 2, which were taken as numbers. If they are PLINK's codes for "
            "missing, control and case, give --family binomial."
        )
    if has_code and rest.min() >= 0:
        note(f"{MISSING_CODE} in {y.name!r} was taken as a number. If it means missing, write NA.")
    return y


def with_family(
    table: pd.DataFrame, family: str | None, positive: str | None, has_trials: bool
) -> tuple[Any, str]:
    """The response for a factory, and the family to fit it with."""
    if table.shape[1] > 1:
        return table, family or "gaussian"
    y = table.iloc[:, 0]
    if positive is not None:
        chosen = _spelt(y) == tidy(positive)
        if not chosen.any():
            raise ValueError(f"--positive is {positive!r}, but {y.name!r} holds {listed(y.unique())}.")
        y = chosen
    binary = has_trials or y.dtype.kind != "f" or y.nunique() == 2
    if family is None and binary:
        note(f"{y.name!r} is fitted with the binomial family. To choose another, give --family.")
    return y, family or ("binomial" if binary else "gaussian")


def in_levels(y: Any, text: str, family: str) -> pd.Series:
    """An ordinal response, in the order of --levels."""
    if family != "ordinal" or y.ndim > 1:
        raise ValueError("--levels is for one response of the ordinal family.")
    levels = [tidy(level) for level in text.split(",")]
    if len(set(levels)) < len(levels) or set(_spelt(y)) - set(levels):
        raise ValueError(f"--levels must name each level once, and {y.name!r} holds {listed(y.unique(), 9)}.")
    return _spelt(y).astype(pd.CategoricalDtype(levels, ordered=True))


def _spelt(y: pd.Series) -> pd.Series:
    return y.map(lambda value: f"{value:g}" if isinstance(value, float) else str(value))
