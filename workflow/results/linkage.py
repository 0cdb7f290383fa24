"""What a posterior keeps of X: how its features are linked, and whether the data tell them apart."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.inference.linearised import linearise
from shrinkzoo.models.inference.significance import (
    for_any_response,
    least_squares_tests,
    unrivalled_for_any_response,
)
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.information import null_information
from shrinkzoo.models.regression.posing import for_modes
from shrinkzoo.models.regression.whitening import reference
from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.results.new_rows import NewFeatures
from shrinkzoo.results.view import View

CANDIDATES = "shrinkzoo_candidates"
"""The places in the fitted model of the features with the most evidence, and of the likeliest others."""
FACTOR = "shrinkzoo_correlation_factor"
"""A matrix F with F F' the candidates' correlations. It has the columns' products, but not their rows."""
ERRORS = "shrinkzoo_unit_error"
"""Without point masses: each feature's standard error when it is fitted alone to unit noise."""
RIVALLED = "shrinkzoo_p_value"
UNRIVALLED = "shrinkzoo_p_value_unrivalled"
"""Without point masses: each feature's prior-free tests, from ``em.significance``."""
MOST_CANDIDATES = 2000


@dataclass(frozen=True, eq=False)
class Linkage:
    candidates: Ints
    factor: Floats
    """A unit row for each candidate."""
    length: Floats | None
    """Proportional to each candidate's standard deviation. Known under a prior without point masses."""

    def correlations(self, these: Any, those: Any = slice(None)) -> Floats:
        """Between candidates, which are counted from 0."""
        return self.factor[these] @ self.factor[those].T


def linkage(view: View, X: Any = None) -> Linkage:
    """From X if it is given, and otherwise from the result's record."""
    if isinstance(X, SummaryStatistics):
        return _of_statistics(view, X)
    if X is not None:
        columns = partial(NewFeatures(view, X, "X").columns, slice(None))
        candidates = _with_undrawn(view, columns)
        rows = columns(candidates)
        return Linkage(candidates, _unit_rows(_centred(rows)), rows.std(axis=1))
    layout = view.layout
    if layout is None or not {view.prefix + CANDIDATES, view.prefix + FACTOR} <= set(layout.findings):
        raise ValueError(
            "This result does not hold the features' correlations, as one from sample does. Pass X=."
        )
    stored = layout.findings[view.prefix + CANDIDATES]
    factor = layout.findings[view.prefix + FACTOR].transpose(*stored.dims, ...).to_numpy()
    candidates = layout.locate(stored.to_numpy())
    factor = factor[candidates >= 0]
    candidates = candidates[candidates >= 0]
    errors = recorded(view, ERRORS)
    return Linkage(candidates, factor, None if errors is None else 1 / errors[candidates])


def _of_statistics(view: View, statistics: SummaryStatistics) -> Linkage:
    places = statistics.features.get_indexer(view.features)
    if (lacking := np.intersect1d(np.flatnonzero(places < 0), view.beta.used)).size:
        names = listed(view.features[lacking])
        raise ValueError(f"X lacks the variants {names}, which the result was fitted to.")
    candidates = np.flatnonzero(places >= 0)
    places = places[candidates]
    length = np.ones(len(places)) if statistics.scales is None else statistics.scales[places]
    return Linkage(candidates, _unit_rows(statistics.factor[places]), length)


def _with_undrawn(view: View, columns: Callable[[Ints], Floats], most: int | None = None) -> Ints:
    """The features that some draw has in, or the ``most`` frequent, and others if there is room.

    Among hundreds of alike features, some are never drawn. The others are therefore those that are most
    correlated with the fitted values. ``columns`` gives (some features, rows).
    """
    counts = view.beta.counts
    drawn = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), most or len(counts))]
    undrawn = np.flatnonzero(counts == 0)
    room = max(MOST_CANDIDATES - len(drawn), 0)
    if 0 < room < len(undrawn) and len(drawn):
        mean = view.beta.of(drawn).mean(axis=0).reshape(len(drawn), -1)
        fitted = _centred(mean.T @ columns(drawn))
        parts = (_unit_rows(_centred(columns(undrawn[at]))) for at in blocks(len(undrawn), fitted.shape[1]))
        likeness = np.concatenate([np.sum((part @ fitted.T) ** 2, axis=1) for part in parts])
        undrawn = undrawn[np.argsort(-likeness, kind="stable")]
    return np.sort(np.r_[drawn, undrawn[:room]])


def recorded(view: View, key: str) -> Any:
    """One of the constants above that has a value for each feature, in the view's order. Or None."""
    if view.layout is None or (constant := view.layout.findings.get(view.prefix + key)) is None:
        return None
    return constant.to_numpy()[view.layout.checked(np.arange(constant.size))[view.places]]


def record_linkage(view: View, description: Description, *, tests: bool) -> dict[str, xr.DataArray]:
    """The findings that ``sample`` adds to a result. The ``tests`` need the response."""
    design = description.design
    tag = view.prefix.replace("::", "_")
    by_feature: dict[str, Floats] = {}
    if view.record.point_mass:
        chosen = _with_undrawn(
            view, lambda at: design.columns[at] * design.columns.scale[at, None], MOST_CANDIDATES
        )
    else:
        lengths = (
            np.sqrt(design.norms[: design.p] * null_information(design)) * design.columns.scale[: design.p]
        )
        beta = view.beta.values.mean(axis=0)
        size = np.abs(beta).reshape(design.p, -1) / description.responses.unit
        chosen = np.sort(np.argsort(-size.max(axis=1) * lengths, kind="stable")[:MOST_CANDIDATES])
        by_feature = {ERRORS: 1 / lengths} | (_tests(view, description, beta) if tests else {})
    parts = [_unit_rows(design.columns.deviations(chosen[at])) for at in blocks(len(chosen), design.n)]
    rows = np.concatenate(parts, dtype=np.float32)
    (triangle,) = scipy.linalg.qr(rows.T, mode="r", overwrite_a=True, check_finite=False)
    factor = triangle[: min(rows.shape)].T

    constants = {key: xr.DataArray(values, dims=f"{tag}column") for key, values in by_feature.items()}
    constants[CANDIDATES] = xr.DataArray(chosen, dims=f"{tag}candidate")
    constants[FACTOR] = xr.DataArray(factor, dims=(f"{tag}candidate", f"{tag}component"))
    return {view.prefix + key: value for key, value in constants.items()}


def _tests(view: View, description: Description, beta: Floats) -> dict[str, Floats]:
    """They know nothing of what the user's own model adds to the linear predictor, so it gets none."""
    can_whiten = description.design.can_whiten and not description.responses.gaps.any()
    if description.design.offset_tensor is not None or (description.design.normal_terms and not can_whiten):
        return {}
    unshrunk = [
        view.flat(key).mean(axis=0) for key in ("intercept", "covariate_effect") if key in view.variables
    ]
    responses = for_modes(description).responses
    if description.design.background is not None:
        # Not at the posterior's ratio: a dense prior takes over the background, and would leave it untested.
        responses = reference(description.responses).whitened
    design = responses.first
    known = design.likelihood.spread is not None or {"sigma", "dispersion", "Sigma"} & set(view.variables)
    spread = (
        np.median(view.spreads, axis=0)
        if known and design.likelihood.is_concave
        else responses.reach * responses.unit
    )
    tests = list(map(least_squares_tests, linearise(responses.designs, [beta, *unshrunk], spread)))
    return {RIVALLED: for_any_response(tests), UNRIVALLED: unrivalled_for_any_response(tests)}


def _centred(rows: Floats) -> Floats:
    return rows - rows.mean(axis=1, keepdims=True)


def _unit_rows(rows: Floats) -> Floats:
    return rows / np.maximum(np.sqrt(np.einsum("ji,ji->j", rows, rows)), 1e-300)[:, None]
