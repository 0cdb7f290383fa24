"""Read a user's hard constraints on the coefficients as a box, which every M-step can keep to.

A constraint reads the coefficients through rows that were added to the model matrix, and makes the density
zero beyond some value of them. So the bounds are found by moving those rows alone.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from shrinkzoo.models.likelihoods.density import Box, Density
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.design import Design

FARTHEST = 100.0
"""A bound beyond this, in working units, is taken for none."""
HAIR = 1e-11
"""Bounds are drawn in by this share, so that a change of units cannot round past them."""
LEVELS = np.geomspace(1e-9, FARTHEST, 1000)
"""If zero is forbidden, effects that are all of one of these sizes are tried."""
TRIALS = 20
SHORT = 1e-9
"""No smooth log density falls by 1 over a step of this length."""
JUMP = (
    "The mode lies at a jump in the model's density, as at a hard constraint. fit_map keeps only to fixed "
    "bounds on single effects, written as a pm.Potential of -inf. Give any other variable a bounded prior, "
    "make the constraint a smooth penalty, or use sample."
)


def refuse_jump(step: Floats, fall: float) -> None:
    """Given how far the log density falls over a ``step`` of the rows."""
    if fall > 1 and np.abs(step).max() < SHORT:
        raise ValueError(JUMP)


def box_of(design: Design, density: Density, init: Floats | None) -> Box | None:
    """None if nothing is bounded, or if the constraints are of some other kind."""
    own = len(design.columns.rows)
    if design.n == own:
        return None
    added = scipy.sparse.csr_array(design.columns[:, own:].T)
    rows = (design.prior_mean @ design.columns)[:own]
    start = density.names.start

    def allows(coef: Floats, theta: Floats = start) -> bool:
        return bool(density.in_eta(np.r_[rows, added @ coef], theta)[0] > -np.inf)

    inside = _allowed_point(design, allows, init)
    lower, upper = np.full(len(inside), -np.inf), np.full(len(inside), np.inf)
    for j in np.unique(added.indices):
        lower[j], upper[j] = (
            _edge(allows, inside, j, side * FARTHEST * design.likelihood.reach) for side in (-1, 1)
        )
    if np.isinf([lower, upper]).all() or not _is_box(allows, inside, lower, upper, start):
        return None
    lowest, highest = np.full(design.n, -np.inf), np.full(design.n, np.inf)
    single = np.flatnonzero(np.diff(added.indptr) == 1)
    first = added.indptr[single]
    ends = added.data[first] * np.array([lower, upper])[:, added.indices[first]]
    lowest[own + single], highest[own + single] = np.sort(ends, axis=0)
    return Box(lower, upper, lowest, highest)


def _is_box(allows: Callable[..., bool], inside: Floats, lower: Floats, upper: Floats, theta: Floats) -> bool:
    """Whether, at random points, all within the bounds is allowed and nothing just beyond one is."""
    rng = np.random.default_rng(0)
    low, high = np.maximum(lower, inside - 1), np.minimum(upper, inside + 1)
    beyond = np.r_[lower - 1e-6, upper + 1e-6]
    for _ in range(TRIALS):
        coef = low + (high - low) * np.where(rng.random(len(low)) < 0.5, *rng.random(2))
        moved = theta + 1e-3 * rng.standard_normal(len(theta))
        tried = rng.permutation(np.flatnonzero(np.isfinite(beyond)))[:TRIALS]
        outside = (np.where(np.arange(len(coef)) == k % len(coef), beyond[k], coef) for k in tried)
        if not allows(coef, moved) or any(allows(each, moved) for each in outside):
            return False
    return True


def _allowed_point(design: Design, allows: Callable[[Floats], bool], init: Floats | None) -> Floats:
    unit = design.unit[: design.p]
    alike = (
        side * level * design.likelihood.reach * np.median(unit) / unit
        for level in LEVELS
        for side in (1, -1)
    )
    for beta in (np.zeros(design.p), *([] if init is None else [init]), *alike):
        if allows(coef := np.r_[beta, design.prior_mean[design.p :]]):
            return coef
    raise ValueError(
        "The model's density is zero with no effects, as under a hard constraint, and no start was found "
        "that it allows. Pass one as init."
    )


def _edge(allows: Callable[[Floats], bool], inside: Floats, j: int, reach: float) -> float:
    """The last value that coefficient j may take on the way out by ``reach``, by bisection."""

    def allows_value(value: float) -> bool:
        return allows(np.where(np.arange(len(inside)) == j, value, inside))

    near, far = inside[j], inside[j] + reach
    if allows_value(far):
        return float(np.sign(reach) * np.inf)
    if near * far <= 0 and allows_value(0.0) and not allows_value(np.sign(reach) * HAIR):
        return 0.0
    while abs(far - near) > HAIR * max(abs(near), HAIR):
        middle = (near + far) / 2
        near, far = (middle, far) if allows_value(middle) else (near, middle)
    return float(near - np.sign(reach) * HAIR * abs(near))
