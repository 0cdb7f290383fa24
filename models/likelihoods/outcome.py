"""Check a response against its family, code two values as 0 and 1, and find its level and scale."""

import warnings
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from shrinkzoo.models.columns.storage import root_mean_square
from shrinkzoo.models.families import FAMILIES, Family
from shrinkzoo.models.inputs.limits import MOST_LEVELS, refuse_above
from shrinkzoo.models.inputs.tables import Table, as_vector, listed, to_pandas_or_array, whole_as_int
from shrinkzoo.models.numerics.arrays import Floats

BINARY_FAMILIES = [name for name, family in FAMILIES.items() if family.has_trials]
ORDERED = "Pass pd.Categorical(y, categories, ordered=True)"
SUCCESSES = {"1", "true", "t", "yes", "y", "case", "affected", "positive", "present", "success"}
OVERFLOW = 700.0
"""Beyond this, exp is out of a float's range."""
IMPLAUSIBLE = 30.0
"""A linear predictor this far from the data puts a mean or the odds out by a factor of 10**13."""
SATURATED = 50.0
"""Beyond this, an inverse link is 0 or 1 to within rounding."""


def as_trials(trials: Any, family: Family, like: Table) -> Floats:
    """The binomial denominators, 1 unless given."""
    if trials is None:
        return np.ones(like.n)
    if not family.has_trials:
        raise ValueError(f"trials belongs to the binomial and probit families, not to {family.name}.")
    counts = as_vector(trials, "trials", like, allow_scalar=True)
    _refuse_rows((counts < 1) | (counts != np.round(counts)), counts, like, "trials", "a whole number from 1")
    return counts


def as_events(event: Any, family: Family, like: Table) -> Floats:
    """1 for each row whose event was seen, and 0 where it is censored."""
    if event is None and family.is_censored:
        raise ValueError(
            "The cox family needs event=, which is 0 where a time is censored. If none is, pass event=1."
        )
    if event is None:
        return np.ones(like.n)
    if not family.is_censored:
        raise ValueError(f"event belongs to the cox family, not to {family.name}.")
    seen = as_vector(event, "event", like, allow_scalar=True)
    _refuse_rows((seen != 0) & (seen != 1), seen, like, "event", "1 for an event, or 0 if it is censored")
    if not seen.any():
        raise ValueError("event is 0 in every row. With no events, nothing can be said of the hazard.")
    return seen


def as_levels(y: Any, like: Table) -> tuple[Floats, list[Any]]:
    """An ordinal response as 0, 1, ..., and the levels that those stand for. Some may have no rows."""
    y = pd.Series(y) if isinstance(y, pd.Categorical) else to_pandas_or_array(y, "y")
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    if isinstance(getattr(y, "dtype", None), pd.CategoricalDtype) and y.dtype.ordered:
        levels = [each if isinstance(each, int | float) else str(each) for each in y.cat.categories.tolist()]
        codes = as_vector(y.cat.codes.where(y.notna()), "y", like)
    else:
        try:
            numbers = as_vector(y.astype(object) if y.ndim == 1 else y, "y", like)
        except TypeError:
            raise TypeError(f"y's levels have no order. {ORDERED} (--levels, from the shell).") from None
        _refuse_rows(numbers != np.round(numbers), numbers, like, "y", "a whole number (ordinal family)")
        codes = numbers - numbers.min()
        _refuse_codes(np.unique(numbers))
        levels = list(range(int(numbers.min()), int(numbers.max()) + 1))
    remedy = 'Merge neighbouring levels, or take it for a number with family="gaussian".'
    refuse_above(MOST_LEVELS, len(levels), "y has {} levels", remedy)
    if np.ptp(codes) == 0:
        raise ValueError(
            f"y has only the level {listed([levels[int(codes[0])]])}, so there is nothing to explain."
        )
    return codes, levels


def _refuse_codes(chosen: Floats) -> None:
    """One level may go unchosen. A longer gap, or a 9 or a negative beyond one, may mark missing values."""
    for below, above in pairwise(chosen):
        is_usual_code = above == chosen[-1] == 9 or below == chosen[0] < 0
        if above - below > (1 if is_usual_code else 2):
            raise ValueError(
                f"y skips from {below:g} to {above:g}, so some of its values look like codes. Drop any that "
                f"stands for a missing value. {ORDERED}."
            )


def _refuse_rows(wrong: Any, values: Floats, like: Table, name: str, wanted: str) -> None:
    if wrong.any():
        i = int(np.argmax(wrong))
        row = listed([i if like.rows is None else like.rows[i]])
        raise ValueError(f"{name} is {values[i]:g} in row {row}, but it must be {wanted}.")


def as_response(y: Any, family: Family, trials: Floats, like: Table) -> Floats:
    try:
        values = as_vector(y, "y", like)
    except TypeError as error:
        hint = "" if family.has_trials or y is None else ' If it has two levels, use family="binomial".'
        raise TypeError(f"{error}{hint}") from None
    wrong = ~family.accepts(values, trials)
    _refuse_rows(wrong, values, like, "y", f"{family.support} ({family.name} family)")
    return values


def response_summary(
    family: Family, y: Floats, trials: Floats, offset: Floats, intercept: bool, spread: float | None
) -> tuple[float, float]:
    """The unit of the linear predictor, and a rough value for a lone intercept."""
    if not family.has_intercept:
        return 1.0, 0.0
    if not family.has_noise_scale:
        if intercept and (not y.any() or (family.has_trials and (y == trials).all())):
            what = "all successes" if y.any() else "all zero"
            raise ValueError(f"y is {what}, so there is nothing to explain and the intercept is infinite.")
        rate = y.sum(keepdims=True) if family.has_trials else y.mean(keepdims=True)
        smoothed = family.mean(family.crude_eta(rate, trials.sum(keepdims=True)))
        return 1.0, level_for_mean(family, float(smoothed[0]), trials, offset)
    residual = family.crude_eta(y - offset, trials)
    centre = float(residual.mean()) if intercept else 0.0
    size = float(root_mean_square(residual - centre, len(y) - intercept))
    if size > 1e-14 * abs(centre):
        return size, centre
    if spread is None:
        raise ValueError("y is constant (after any offset), so there is nothing to explain.")
    return spread, centre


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
    is_other_pair = numeric and len(levels) == 2 and set(levels) != {0, 1} and np.isfinite(levels).all()
    if numeric and (are_counts or not is_other_pair):
        coded = series.astype(object).where(series.notna(), np.nan).astype(float)
        name = None
    elif len(levels) != 2:
        raise ValueError(f"y has the levels {listed(levels)}, but a binary response needs exactly two.")
    else:
        success = _success(levels)
        coded = series.isin([success]).astype(float).where(series.notna())
        name = str(whole_as_int(success))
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


def level_for_mean(family: Family, mean: float, trials: Floats, offset: Floats) -> float:
    """The intercept at which, with the offset and nothing else, the fitted mean for one trial is ``mean``."""
    level = float(family.link(np.array([mean]))[0])
    if family.has_noise_scale or np.ptp(offset) == 0:
        return level - float(offset.mean())
    if not family.has_trials:
        return level - float(special.logsumexp(offset) - np.log(len(offset)))

    def excess(shift: float) -> float:
        return float(np.average(family.mean(shift + offset), weights=trials)) - mean

    low, high = -offset.max() - SATURATED, -offset.min() + SATURATED
    return float(optimize.bisect(excess, low, high, xtol=1e-10, maxiter=2000))


def check_scale(family: Family, y: Floats, trials: Floats, offset: Floats, level: float) -> None:
    """Name an offset under which the data are all but impossible, as when exposures are not logged."""
    if family.has_noise_scale or not family.has_intercept or not offset.any():
        return
    eta = level + offset
    if family.has_trials:
        miss = np.maximum(np.where(y < trials, eta, 0), np.where(y > 0, -eta, 0))
        remedy = "It must be on the scale of the link, such as log odds"
    else:
        # A row that is near the mean response is no fault of the offset's, however odd its own y.
        overall = family.link(np.full(len(y), y.mean()))
        gaps = eta - np.array([family.crude_eta(y, trials), overall])
        miss = np.where(y > 0, np.abs(gaps).min(axis=0), gaps.min(axis=0))
        remedy = "It is added to the log of the mean, so pass the log of an exposure"
    span = f"offset runs from {offset.min():.4g} to {offset.max():.4g}"
    if miss.max() > OVERFLOW and not family.has_trials:
        raise ValueError(f"{span}, which overflows the {family.name} family's log link. {remedy}.")
    if miss.max() > IMPLAUSIBLE:
        warnings.warn(
            f"{span}, which makes y all but impossible in {np.sum(miss > IMPLAUSIBLE)} rows. {remedy}.",
            stacklevel=5,
        )
