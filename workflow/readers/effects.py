"""Each variant's z score and standard error, from columns that must agree with each other."""

import math
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.association_columns import Columns
from shrinkzoo.readers.text import note

LEEWAY = 0.25
"""The share by which two z scores may differ, as a Wald and a score test do, or after genomic control."""
TAIL = 5.0
"""Past this z, a p value may fall behind by any amount: it is from a t distribution, or has a floor."""
LAST_Z = 37.0
"""Past this z, a p value may be the least that a float can hold."""
SAME = 0.05
"""A difference in z that is not worth correcting."""
MOST_STRAYS = 0.1
"""The share of the variants with some signal on which the columns may disagree."""
MOST_CORRECTED = 0.5
"""The same, for a program whose p values are more exact than its effects."""


def effects(given: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """``z``, which is NaN for a variant with no result; and ``beta`` and ``se``, if most variants have them.

    z is the test statistic if there is one, since an odds ratio near 1 has lost most of its digits.
    """
    path = columns.path
    numbers = _numbers(given, columns)
    ratio, se = (numbers[role].where(numbers[role].between(0, np.inf, "neither")) for role in ("ratio", "se"))
    beta = numbers["beta"].fillna(np.log(ratio))
    # Odds ratios above 1 are written with a decimal fewer than those below.
    beta_blur = (_rounding(ratio[ratio > 1]) / ratio).mask(
        numbers["beta"].notna(), _rounding(numbers["beta"])
    )
    wald_blur = (beta_blur + (beta / se).abs() * _rounding(se)) / (se - _rounding(se))

    by_test = _Reading(["z"], numbers["z"])
    by_effect = _Reading(["beta", "ratio", "se"], beta / se, wald_blur.fillna(0))
    by_sign = _Reading(["beta", "ratio"], by_test.z.abs() * np.sign(beta.where(beta.abs() > beta_blur)))
    by_p = _Reading(["minus_log10_p", "p"], _size_by_p(given, numbers["minus_log10_p"], path))
    z = by_test.z.fillna(by_effect.z).fillna((np.sign(beta) * by_p.z).mask(np.isinf(numbers["se"])))
    if "p" in given and (underflowed := z.isna() & beta.notna() & given["p"].notna() & by_p.z.isna()).any():
        line = underflowed.idxmax()
        raise ValueError(
            f"{path}, line {line}: a z score cannot be found from the p value {given['p'][line]!r}. Give "
            "that variant's standard error."
        )
    if z.equals(by_p.z) and z.count() > 2 and z.min() < 2 and abs(numbers["beta"][z.idxmin()] - 1) < 0.1:
        raise ValueError(
            f"In {path}, {by_sign.headings(columns)} is never negative, and near 1 where there is no signal. "
            "If it holds odds ratios, say so with --column odds_ratio=HEADING (columns= in Python)."
        )

    unsure = _strays(by_test, by_effect, MOST_STRAYS, columns) | _strays(
        by_test, by_sign, MOST_STRAYS, columns
    )
    most = MOST_CORRECTED if columns.format.trusts_p else MOST_STRAYS
    outranked = _strays(by_test.in_size(), by_p.in_size(), most, columns)
    outranked |= _strays(by_effect.in_size(), by_p.in_size(), most, columns)
    if unsure.any():
        note(f"In {path}, z and the effect disagree on the lines {listed(z.index[unsure])}.")
    if not columns.format.trusts_p and (outranked := outranked & ~unsure).any():
        note(f"In {path}, the p value outranked the effect on the lines {listed(z.index[outranked])}.")
    gap = (z.abs() - by_p.z).abs()
    is_rounded = by_test.z.isna() & (gap < by_effect.blur)
    use_p = (outranked | is_rounded | columns.format.trusts_p) & (gap > SAME) & (by_p.z < LAST_Z)
    z = z.mask(use_p, np.sign(z) * by_p.z)
    unsure |= (z == 0) & (by_p.z > LEEWAY)  # Its sign was rounded away.
    return _with_units(z.where(np.isfinite(z) & ~unsure), beta, se, path)


def _numbers(given: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    numbers = given.reindex(columns=["z", "beta", "ratio", "se", "minus_log10_p", "controls"]).astype(float)
    if columns.format.ratio_if_controls and (numbers["controls"] > 0).any():
        numbers = numbers.assign(ratio=numbers["ratio"].fillna(numbers["beta"]), beta=np.nan)
    for role, key in columns.format.packed.items() if "packed" in given else ():
        written = given["packed"].map(str).str.extract(f"{key}=([^;]+)", expand=False)
        numbers[role] = pd.to_numeric(written, errors="coerce").astype(float).fillna(numbers[role])
    for role, title in ("ratio", "ratio"), ("se", "standard error"):
        if (wrong := numbers[role] < 0).any():
            line = wrong.idxmax()
            raise ValueError(f"{columns.path}, line {line}: the {title} {numbers[role][line]:g} is negative.")
    return numbers


def _with_units(z: pd.Series, beta: pd.Series, se: pd.Series, path: Path) -> pd.DataFrame:
    se = se.fillna((beta / z).where(beta * z > 0))
    if 2 * se[z.notna()].count() < z.count():  # Effects can only be on the scale of z.
        return pd.DataFrame({"z": z})
    if (unknown := se.isna() & z.notna()).any():
        lines = listed(z.index[unknown], 3)
        note(f"{path} implies no standard error on the lines {lines}, so the median was used.")
        se = se.fillna(se.median())
    return pd.DataFrame({"beta": z * se, "se": se, "z": z})


class _Reading(NamedTuple):
    """The z scores that the columns of some roles give, and how far rounding may have moved them."""

    roles: list[str]
    z: pd.Series
    blur: pd.Series | float = 0.0

    def in_size(self) -> "_Reading":
        return self._replace(z=self.z.abs().clip(upper=TAIL))

    def headings(self, columns: Columns) -> str:
        return " and ".join(repr(columns.headings[role]) for role in self.roles if role in columns.headings)


def _strays(first: _Reading, second: _Reading, most: float, columns: Columns) -> pd.Series:
    """Where they are too far apart. It is an error if that is so of over the share ``most``."""
    larger = np.maximum(first.z.abs(), second.z.abs())
    apart = (first.z - second.z).abs() > first.blur + second.blur + LEEWAY * larger.clip(lower=1)
    if apart.sum() > most * (apart | (larger > 1)).sum():
        line = apart.idxmax()
        raise ValueError(
            f"In {columns.path}, the z scores from {first.headings(columns)} disagree with those from "
            f"{second.headings(columns)} for {apart.sum()} variants, first on line {line}. Say which "
            "column is which with --column ROLE=HEADING (columns= in Python), or ignore one with ROLE= alone."
        )
    return apart


def _rounding(values: pd.Series) -> float:
    """Half a unit in the last decimal that any of them has, taken to be at least the second."""
    known = values.dropna()
    return next((0.5 * 10.0**-k for k in range(2, 9) if known.round(k).equals(known)), 0.0)


def _size_by_p(given: pd.DataFrame, minus_log10_p: pd.Series, path: Path) -> pd.Series:
    """|z|, or NaN where the p value is missing or 0."""
    log_p = -minus_log10_p.abs() * np.log(10)  # Programs differ in its sign.
    if "p" in given:
        written = given["p"][log_p.isna()].dropna()
        log_p[written.index] = [_log_of(text, line, path) for line, text in written.items()]
    return special.ndtri_exp(log_p.where(np.isfinite(log_p)) - np.log(2)).abs()


def _log_of(text: str, line: int, path: Path) -> float:
    """Of a p value, which may be as small as 1e-500. One that is only bounded, as <1e-300, says nothing."""
    try:
        p = Decimal("0" if text.startswith("<") else text.replace(",", ".").replace("\u2212", "-"))
        if 0 <= p < 1.001:
            return math.log(p.scaleb(-p.adjusted())) + p.adjusted() * math.log(10) if p else math.nan
    except InvalidOperation:
        pass
    raise ValueError(f"{path}, line {line}: {text!r} is not a p value.")
