"""The transforms that learn from the fitted rows. Each fills ``learnt`` if it is empty, and then applies it.

That holds numbers and lists, as docs/formulas.md describes them. Formulaic is handed the knots as ordinary
arguments, and so keeps no state. The arguments after ``x`` are those that formulaic documents.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from shrinkzoo.formulas import limits
from shrinkzoo.models.inputs.limits import refuse_above, refuse_beyond_memory
from shrinkzoo.models.numerics.arrays import Floats

Learnt = dict[str, Any]


def scale(learnt: Learnt, x: Floats, center: Any = True, scale: Any = True, ddof: float = 1) -> Floats:
    if not learnt:
        origin = x.mean(axis=0) if center is True else center
        if scale is True:
            scale = np.sqrt(np.sum((x - origin) ** 2, axis=0) / (len(x) - ddof))
        learnt |= {"origin": _plain(origin), "unit": _plain(1 if scale is False else scale)}
    return (x - learnt["origin"]) / learnt["unit"]


def standardize(learnt: Learnt, x: Floats, center: Any = True, rescale: Any = True, ddof: int = 0) -> Floats:
    return scale(learnt, x, center, rescale, ddof)


def poly(learnt: Learnt, x: Floats, degree: int = 1, raw: bool = False) -> Any:
    """Orthonormal polynomials, from the three-term recurrence of the monic ones, as in R's poly."""
    from formulaic import FactorValues

    _refuse_large(learnt, x, degree, degree)
    if degree < 1:
        raise ValueError("the degree must be at least 1.")
    if raw:
        return np.column_stack([x**k for k in range(1, degree + 1)])
    is_new = not learnt
    centres = learnt.setdefault("centres", [])
    squares = learnt.setdefault("squares", [_plain(np.sum(~np.isnan(x)))])
    monic = [np.ones_like(x)]
    for k in range(degree):
        if is_new:
            centres.append(_plain(np.nansum(x * monic[k] ** 2) / squares[k]))
        earlier = np.divide(squares[k], squares[k - 1]) * monic[k - 1] if k else 0
        monic.append((x - centres[k]) * monic[k] - earlier)
        if is_new:
            squares.append(_plain(np.nansum(monic[-1] ** 2)))
    basis = np.column_stack(monic) / np.sqrt(squares)
    return FactorValues(basis[:, 1:], column_names=tuple(range(1, degree + 1)))


def bs(
    learnt: Learnt,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> Any:
    """A B-spline. The inner knots are evenly spaced quantiles, and each bound is a knot degree + 1 times."""
    from formulaic.transforms import basis_spline

    _refuse_large(learnt, x, degree, df or degree + np.size(knots))
    ends = degree + 1
    if not learnt:
        lower, upper, within = _bounds(x, lower_bound, upper_bound)
        among = x[~np.isnan(x)] if extrapolation == "extend" else within
        inner = _inner_knots(among, knots, df, least_df=degree + include_intercept)
        learnt["knots"] = [lower] * ends + inner + [upper] * ends
    return basis_spline(
        x,
        knots=learnt["knots"][ends:-ends],
        degree=degree,
        include_intercept=include_intercept,
        lower_bound=learnt["knots"][0],
        upper_bound=learnt["knots"][-1],
        extrapolation=extrapolation,
    )


def cubic(
    learnt: Learnt,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    *,
    cyclic: bool = False,
    extrapolation: str = "extend",
) -> Any:
    """A natural or cyclic cubic spline. The knots are evenly spaced quantiles of the distinct values."""
    from formulaic.transforms import cyclic_cubic_spline, natural_cubic_spline

    def basis(**options: Any) -> Any:
        lower, *inner, upper = learnt["knots"]
        spline = cyclic_cubic_spline if cyclic else natural_cubic_spline
        return spline(x, knots=inner, lower_bound=lower, upper_bound=upper, **options)

    _refuse_large(learnt, x, 3, df or np.size(knots))
    if not learnt:
        if df is None and knots is None:
            raise ValueError("the spline needs df or knots.")
        lower, upper, within = _bounds(x, lower_bound, upper_bound)
        absorbed = 0 if constraints is None else len(np.atleast_2d(constraints))
        inner = _inner_knots(np.unique(within), knots, df, least_df=2 - cyclic - absorbed)
        learnt["knots"] = [lower, *inner, upper]
        if isinstance(constraints, str) and constraints == "center":
            free = basis(extrapolation="clip" if extrapolation == "clip" else "extend")
            constraints = [column.mean() for column in free.values()]
        learnt["constraints"] = None if constraints is None else _plain(np.atleast_2d(constraints))
    return basis(constraints=learnt["constraints"], extrapolation=extrapolation)


LEARNING: dict[str, Callable[..., Any]] = {
    "scale": scale,
    "center": partial(scale, scale=False),
    "standardize": standardize,
    "poly": poly,
    "bs": bs,
    "cr": cubic,
    "cs": cubic,
    "cc": partial(cubic, cyclic=True),
}


def _bounds(x: Floats, lower: float | None, upper: float | None) -> tuple[float, float, Floats]:
    """They, and the values between them."""
    lower = float(np.nanmin(x) if lower is None else lower)
    upper = float(np.nanmax(x) if upper is None else upper)
    return lower, upper, x[(lower <= x) & (x <= upper)]


def _inner_knots(among: Floats, knots: Any, df: int | None, least_df: int) -> list[float]:
    if df is None:
        return [] if knots is None else _plain(np.ravel(knots))
    if knots is not None:
        raise ValueError("give the spline df or knots, not both.")
    if df < max(least_df, 1):
        raise ValueError(f"df must be at least {max(least_df, 1)}.")
    if not among.size:
        raise ValueError("no value is between the spline's bounds.")
    return _plain(np.quantile(among, np.linspace(0, 1, df - least_df + 2)[1:-1]))


def _refuse_large(learnt: Learnt, x: Floats, degree: int, columns: int) -> None:
    if not learnt:
        remedy = "For a curve with many bends, write bs(x, df=20)."
        refuse_above(limits.MOST_DEGREE, degree, "the degree is {}", remedy)
        refuse_above(limits.MOST_BASIS, columns, "the spline has {} columns", "Give it fewer knots.")
    refuse_beyond_memory(limits.CELL_BYTES * len(x) * columns, f"its {columns:,} columns", "Ask for fewer.")


def _plain(numbers: Any) -> Any:
    return np.asarray(numbers, dtype=float).tolist()
