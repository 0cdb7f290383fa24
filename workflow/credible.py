"""Credible sets: small sets of correlated features, one of which holds an effect."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.estimates import Estimates, estimates
from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.calibration import null_information
from shrinkzoo.models.columns import blocks
from shrinkzoo.models.description import Description
from shrinkzoo.models.inputs import as_number, as_probability
from shrinkzoo.prediction import matched_columns

FACTOR, CANDIDATES, ERRORS = "shrinkzoo_correlation_factor", "shrinkzoo_candidates", "shrinkzoo_unit_error"
"""Constants that ``sample`` adds: a matrix F with F F' the correlations of the features that are most
often included, their positions, and each feature's standard error when it is fitted alone to unit noise."""
MOST_CANDIDATES = 2000
STANDARD_ERRORS = 2.0


def credible_sets(
    result: Any, coverage: float = 0.95, *, min_purity: float = 0.5, X: Any = None, name: str | None = None
) -> pd.DataFrame:
    """One row for each signal: ``features``, ``coverage``, ``purity``, ``size`` and the ``lead`` feature.

    Coverage is the share of draws in which some member has an effect, and purity the smallest absolute
    correlation between members (Wang et al. 2020). Sets do not overlap. Each grows from its lead, by the
    feature that covers the most further draws. Under a prior without point masses, an effect counts when
    it is larger than two standard errors.

    ``sample`` records the correlations of the 2000 most often included features. For the output of plain
    ``pm.sample``, or to consider every feature, pass ``X``.
    """
    view, coverage = estimates(result, name), as_probability(coverage, "coverage")
    if view.fit is not None:
        raise ValueError("Credible sets need a posterior, and this is a single mode. Use sample.")
    if as_number(min_purity, "min_purity", allow_zero=True) > 1:
        raise ValueError(f"min_purity is a correlation, so it must be at most 1, not {min_purity}.")
    candidates, factor = _correlations(view, X)
    pattern = _effects(view)[:, candidates]
    share, rows = np.diff(pattern.indptr) / len(view.beta), []
    free = share > 0
    for lead in np.argsort(-share, kind="stable"):
        if not free[lead] or share[lead] < coverage / 200:
            continue
        near = np.flatnonzero(
            free & ((np.abs(factor @ factor[lead]) >= min_purity) | (np.arange(len(free)) == lead))
        )
        if share[near].sum() < coverage:
            continue
        first = int(np.searchsorted(near, lead))
        members = _grow(pattern[:, near].toarray() > 0, factor[near], first, coverage, min_purity)
        if members:
            chosen = near[members][np.argsort(-share[near[members]], kind="stable")]
            free[chosen], names = False, tuple(view.features[candidates[chosen]].tolist())
            purity = (
                min(float(np.abs(factor[chosen] @ factor[chosen].T).min()), 1.0) if len(names) > 1 else 1.0
            )
            rows.append((names, np.mean(pattern[:, chosen].sum(axis=1) > 0), purity, len(names), names[0]))
    table = pd.DataFrame(rows, columns=["features", "coverage", "purity", "size", "lead"])
    return table.rename_axis("signal")


def _grow(on: Any, factor: Floats, lead: int, coverage: float, min_purity: float) -> list[int]:
    """A set that reaches the coverage and has no member to spare, or an empty one."""
    members, missed, allowed = [lead], ~on[:, lead], np.ones(on.shape[1], dtype=bool)
    while 1 - missed.mean() < coverage:
        allowed &= np.abs(factor @ factor[members[-1]]) >= min_purity
        gain = on[missed].sum(axis=0) * allowed
        if not gain.any():
            return []
        members.append(int(gain.argmax()))
        missed &= ~on[:, members[-1]]
    for member in members[::-1]:
        others = [other for other in members if other != member]
        if on[:, others].any(axis=1).mean() >= coverage:
            members = others
    return members


def _effects(view: Estimates) -> Any:
    if "point_mass" in view.about:
        return view.beta.included
    if view.prefix + ERRORS not in view.constants:
        raise ValueError("Without point masses, credible sets need a result from shrinkzoo's own sample.")
    return view.beta.pattern(_least_effect(view, view.constants[view.prefix + ERRORS].to_numpy()))


def _least_effect(view: Estimates, errors: Floats) -> Floats:
    return STANDARD_ERRORS * errors * (np.median(view.spread) if view.about["family"] == "gaussian" else 1.0)


def _correlations(view: Estimates, X: Any) -> tuple[Ints, Floats]:
    if X is not None:
        part = matched_columns(X, "X", view.features, None).values[:, view.beta.used].T
        return view.beta.used, _unit_rows(
            np.array(part.toarray() if hasattr(part, "toarray") else part, float)
        )
    if view.prefix + FACTOR not in view.constants:
        raise ValueError(
            "This result does not hold the features' correlations, as one from sample does. Pass X=."
        )
    candidates, factor = (view.constants[view.prefix + key].to_numpy() for key in (CANDIDATES, FACTOR))
    return candidates, factor.astype(float)


def _unit_rows(rows: Floats) -> Floats:
    rows -= rows.mean(axis=1, keepdims=True)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def record_correlations(view: Estimates, description: Description) -> dict[str, xr.DataArray]:
    """The constants for a result. The factor has the columns' products, but not their rows."""
    design, tag, constants = description.design, view.prefix.replace("::", "_"), {}
    if "point_mass" in view.about:
        counts = np.diff(view.beta.included.indptr)
    else:
        information = design.norms[: design.p] * (
            1.0 if design.family.name == "gaussian" else null_information(design)
        )
        errors = 1 / (np.sqrt(information) * design.scale[: design.p])
        constants[ERRORS] = xr.DataArray(errors, dims=f"{tag}column")
        counts = np.diff(view.beta.pattern(_least_effect(view, errors)).indptr)
    chosen = np.sort(
        np.argsort(-counts, kind="stable")[: min(MOST_CANDIDATES, max(np.count_nonzero(counts), 1))]
    )
    rows = np.concatenate([_unit_rows(design.columns[chosen[at]]) for at in blocks(len(chosen), design.n)])
    factor = np.linalg.qr(rows.T, mode="r").T.astype(np.float32)
    constants[CANDIDATES] = xr.DataArray(chosen, dims=f"{tag}candidate")
    constants[FACTOR] = xr.DataArray(factor, dims=(f"{tag}candidate", f"{tag}component"))
    return {view.prefix + key: value for key, value in constants.items()}
