"""Credible sets: small sets of linked features, one of which holds an effect."""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from shrinkzoo.models.inference.significance import benjamini_hochberg
from shrinkzoo.models.inputs.scalars import as_number, as_probability
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.results.covering import Cover
from shrinkzoo.results.error_rates import (
    adjusted,
    false_sign_rate,
    feature_p_values,
    two_sided_tail,
    warn_of_misfit,
)
from shrinkzoo.results.linkage import UNRIVALLED, Linkage, linkage, recorded
from shrinkzoo.results.view import View, view_of

CACHED_CORRELATIONS = 2**23


class Signal(NamedTuple):
    members: Ints
    """Positions of features, the likeliest first."""
    coverage: float


def credible_sets(
    result: Any, coverage: float = 0.95, *, min_purity: float = 0.5, X: Any = None, name: str | None = None
) -> pd.DataFrame:
    """One row for each signal: ``features``, ``coverage``, ``purity``, ``size`` and the ``lead`` feature.

    Coverage is the posterior probability that the set holds an effect, and purity the smallest absolute
    correlation between members (Wang et al. 2020). Sets do not overlap. Each grows from its lead, by the
    feature that covers the most further draws. It then takes in the features that are as closely linked as
    a member, and that the draws are too few to rank below it.

    - With a point mass on each feature, a draw is covered if some member is not zero.
    - With a point mass on each group, a set is a whole group, or several that are linked. ``min_purity``
      then applies between groups, to their closest features.
    - With no point mass, a draw is covered if the linked features' combined effect has its usual sign, and
      its largest part is in the set. The region must also pass a test that allows for their number.

    ``sample`` records the correlations of the 2000 features with the most evidence. For the output of plain
    ``pm.sample``, or to consider every feature, pass ``X``, or the ``SummaryStatistics`` as ``X``.
    """
    view = view_of(result, name, as_fitted=True)
    coverage = as_probability(coverage, "coverage")
    if view.fit is not None:
        raise ValueError("Credible sets need a posterior, and this is a single mode. Use sample.")
    if as_number(min_purity, "min_purity", allow_zero=True) > 1:
        raise ValueError(f"min_purity is a correlation, so it must be at most 1, not {min_purity}.")
    warn_of_misfit(view, stacklevel=3)
    search = {"feature": _feature_signals, "group": _group_signals, None: _continuous_signals}
    with one_thread():
        linked = linkage(view, X)
        signals = search[view.record.point_mass](view, linked, coverage, min_purity)
        rows = [_row(view, linked, signal) for signal in signals]
    table = pd.DataFrame(rows, columns=["features", "coverage", "purity", "size", "lead"])
    return table.rename_axis("signal")


def _row(view: View, linked: Linkage, signal: Signal) -> tuple[Any, ...]:
    names = tuple(view.features[signal.members].tolist())
    known = np.isin(linked.candidates, signal.members)
    purity = np.abs(linked.correlations(known, known)).min(initial=1.0) if len(names) > 1 else 1.0
    return names, float(signal.coverage), float(purity), len(names), names[0]


def _feature_signals(view: View, linked: Linkage, coverage: float, min_purity: float) -> Iterator[Signal]:
    pattern = view.beta.included[:, linked.candidates]
    cover = Cover(pattern, view.beta.chains, _closeness(linked), min_purity, coverage)
    for units in cover.sets():
        yield Signal(linked.candidates[units], cover.covered(units))


def _group_signals(view: View, linked: Linkage, coverage: float, min_purity: float) -> Iterator[Signal]:
    membership = view.groups.membership
    of_candidates = membership[:, linked.candidates].tocsr()

    def closest_to(candidates: Ints, group: int) -> Floats:
        closest = np.abs(linked.correlations(candidates)).max(axis=0, initial=0.0)
        found = of_candidates.multiply(closest).max(axis=1).toarray().ravel()
        found[group] = 1.0
        return found

    @_cached(len(view.groups))
    def closeness(group: int) -> Floats:
        return closest_to(of_candidates[[group]].indices, group)

    @cache
    def in_order(*groups: int) -> Ints:
        """Their features, with the steadiest effect first."""
        members = np.unique(membership[list(groups)].indices)
        draws = view.beta.of(members).reshape(len(view.beta), len(members), -1)
        steadiness = np.abs(draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)
        return members[np.argsort(-steadiness.max(axis=1), kind="stable")]

    def likeness(group: int) -> Floats:
        """Of the group's lead to each group's closest feature. Two groups may share one with no effect."""
        return closest_to(np.flatnonzero(linked.candidates == in_order(group)[0]), group)

    cover = Cover(view.groups_included.tocsc(), view.beta.chains, closeness, min_purity, coverage, likeness)
    for units in cover.sets():
        yield Signal(in_order(*units), cover.covered(units))


def _continuous_signals(view: View, linked: Linkage, coverage: float, min_purity: float) -> Iterator[Signal]:
    """First the features that stand out alone, then the regions in which only the sum of the effects does."""
    if linked.length is None:
        raise ValueError("This result does not hold the features' scales, as one from sample does. Pass X=.")
    candidates = linked.candidates
    closeness = _closeness(linked)
    effects = view.beta.of(candidates).reshape(len(view.beta), -1, view.beta.q) * linked.length[:, None]
    sizes = np.abs(effects.mean(axis=0)) / (view.spreads.mean(axis=0) if view.beta.q > 1 else 1.0)
    size, response = sizes.max(axis=1), sizes.argmax(axis=1)  # A lead is judged where it is strongest.
    is_clear = adjusted(view, feature_p_values(view))[candidates] <= 1 - coverage
    free = np.ones(len(candidates), dtype=bool)
    for j in np.flatnonzero(is_clear)[np.argsort(-size[is_clear], kind="stable")]:
        free &= closeness(j) < min_purity  # A light-tailed prior spreads an effect over its neighbours.
        yield Signal(candidates[[j]], 1 - float(false_sign_rate(effects[:, j, response[j]])))

    regions = []
    parts = []
    for lead in np.argsort(-size, kind="stable"):
        if free[lead]:
            region = np.flatnonzero(free & (closeness(lead) >= min_purity))
            free[region] = False
            regions.append(region)
            along_lead = linked.correlations(lead, region)
            parts.append(effects[:, region, response[lead]] * along_lead)

    # Least squares, unlike the prior, lets no stronger signal nearby leak into a region.
    if (tests := recorded(view, UNRIVALLED)) is None:
        p_values = [min(view.beta.q * float(two_sided_tail(part.sum(axis=1))), 1.0) for part in parts]
    else:
        p_values = [benjamini_hochberg(tests[candidates[region]]).min() for region in regions]
    others = np.r_[np.zeros(is_clear.sum()), np.ones(view.fitted_p - len(candidates))]
    q_values = benjamini_hochberg(np.r_[p_values, others])

    for at in np.flatnonzero(q_values[: len(regions)] <= 1 - coverage):
        signed = parts[at] * np.sign(np.median(parts[at].sum(axis=1)))
        is_largest = (signed == signed.max(axis=1, keepdims=True)) & (signed.sum(axis=1, keepdims=True) > 0)
        pattern = scipy.sparse.csc_array(is_largest)
        cover = Cover(pattern, view.beta.chains, _among(closeness, regions[at]), min_purity, coverage)
        for within in cover.sets()[:1]:
            yield Signal(candidates[regions[at][within]], cover.covered(within))


def _closeness(linked: Linkage) -> Callable[[int], Floats]:
    """Once many rows have been asked for, one matrix product is quicker, if there is room for it."""
    count = len(linked.candidates)
    whole = cache(lambda: np.abs(linked.correlations(slice(None))))

    @_cached(count)
    def closeness(j: int) -> Floats:
        is_busy = closeness.cache_info().misses > count // 10 and count**2 <= CACHED_CORRELATIONS
        found = whole()[j] if is_busy else np.abs(linked.correlations(j))
        found[j] = 1.0
        return found

    return closeness


def _cached(count: int) -> Any:
    return lru_cache(1 + CACHED_CORRELATIONS // max(count, 1))


def _among(closeness: Callable[[int], Floats], units: Ints) -> Callable[[int], Floats]:
    return lambda unit: closeness(units[unit])[units]
