"""Credible sets: small sets of linked features, one of which holds an effect."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shrinkzoo.em.inference.significance import benjamini_hochberg
from shrinkzoo.models.arrays import Bools, Ints
from shrinkzoo.models.data.scalars import as_number, as_probability
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.results.error_rates import adjusted, false_sign_rate, feature_p_values, two_sided_tail
from shrinkzoo.results.linkage import MOST_CANDIDATES, UNRIVALLED, Linkage, linkage, recorded
from shrinkzoo.results.view import View, view_of

Links = Callable[[int], Bools]
"""For one unit, a feature or a group, which units may share a set with it."""
LEAST_LEAD = 1 / 200
"""A unit with less than this part of the coverage starts no set."""
SPARSE = 0.2
"""Where a signal's neighbours are each in more often than this, a set can reach its coverage by chance."""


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
    feature that covers the most further draws.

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
    for units, covered in _covering_sets(pattern, _links(linked, min_purity), coverage):
        yield Signal(linked.candidates[units], covered)


def _group_signals(view: View, linked: Linkage, coverage: float, min_purity: float) -> Iterator[Signal]:
    membership = view.groups.membership
    of_candidates = membership[:, linked.candidates].tocsr()

    def links(group: int) -> Bools:
        closest = np.abs(linked.correlations(of_candidates[[group]].indices)).max(axis=0, initial=0.0)
        return of_candidates @ (closest >= min_purity) > 0

    for units, covered in _covering_sets(view.groups_included.tocsc(), links, coverage):
        members = np.unique(membership[units].indices)
        draws = view.beta.of(members).reshape(len(view.beta), len(members), -1)
        steadiness = np.abs(draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)
        yield Signal(members[np.argsort(-steadiness.max(axis=1), kind="stable")], covered)


def _continuous_signals(view: View, linked: Linkage, coverage: float, min_purity: float) -> Iterator[Signal]:
    """First the features that stand out alone, then the regions in which only the sum of the effects does."""
    if linked.length is None:
        raise ValueError("This result does not hold the features' scales, as one from sample does. Pass X=.")
    candidates = linked.candidates
    links = _links(linked, min_purity)
    effects = view.beta.of(candidates) * linked.length
    size = np.abs(effects.mean(axis=0))
    is_clear = adjusted(view, feature_p_values(view))[candidates] <= 1 - coverage
    free = np.ones(len(candidates), dtype=bool)
    for j in np.flatnonzero(is_clear)[np.argsort(-size[is_clear], kind="stable")]:
        free &= ~links(j)  # A light-tailed prior spreads an effect over its neighbours.
        yield Signal(candidates[[j]], 1 - float(false_sign_rate(effects[:, j])))

    regions = []
    parts = []
    for lead in np.argsort(-size, kind="stable"):
        if free[lead]:
            region = np.flatnonzero(free & links(lead))
            free[region] = False
            regions.append(region)
            parts.append(effects[:, region] * linked.correlations(lead, region))  # Along the lead's column.

    # Least squares, unlike the prior, lets no stronger signal nearby leak into a region.
    if (tests := recorded(view, UNRIVALLED)) is None:
        p_values = [float(two_sided_tail(part.sum(axis=1))) for part in parts]
    else:
        p_values = [benjamini_hochberg(tests[candidates[region]]).min() for region in regions]
    others = np.r_[np.zeros(is_clear.sum()), np.ones(view.fitted_p - len(candidates))]
    q_values = benjamini_hochberg(np.r_[p_values, others])

    for at in np.flatnonzero(q_values[: len(regions)] <= 1 - coverage):
        signed = parts[at] * np.sign(np.median(parts[at].sum(axis=1)))
        is_largest = (signed == signed.max(axis=1, keepdims=True)) & (signed.sum(axis=1, keepdims=True) > 0)
        within = _grow(is_largest, _among(links, regions[at]), int(is_largest.sum(axis=0).argmax()), coverage)
        if len(within):
            yield Signal(candidates[regions[at][within]], is_largest[:, within].any(axis=1).mean())


def _links(linked: Linkage, min_purity: float) -> Links:
    @lru_cache(MOST_CANDIDATES)
    def links(j: int) -> Bools:
        close = np.abs(linked.correlations(j)) >= min_purity
        close[j] = True
        return close

    return links


def _among(links: Links, units: Ints) -> Links:
    return lambda unit: links(units[unit])[units]


def _covering_sets(pattern: Any, links: Links, coverage: float) -> Iterator[tuple[Ints, float]]:
    """Disjoint sets of the columns of a sparse (draws, units) pattern, each with its coverage."""
    share = np.diff(pattern.indptr) / pattern.shape[0]
    free = share > 0
    for lead in np.argsort(-share, kind="stable"):
        if not free[lead] or share[lead] < coverage * LEAST_LEAD:
            continue
        near = np.union1d(np.flatnonzero(free & links(lead)), [lead])
        if share[near].sum() < coverage:
            continue
        on = pattern[:, near].toarray() > 0
        crowding = (share[near].sum() - 1) / max(len(near) - 1, 1)  # What one effect does not account for.
        chance = max(crowding - SPARSE, 0.0)
        within = _grow(on, _among(links, near), int(np.searchsorted(near, lead)), coverage, chance)
        if len(within):
            free[near[within]] = False
            yield near[within], on[:, within].any(axis=1).mean()


def _grow(on: Bools, links: Links, lead: int, coverage: float, chance: float = 0.0) -> Ints:
    """A set that reaches the coverage and has no member to spare, likeliest first, or an empty one.

    Each member after the first must make up for the ``chance`` that any unit has of being on.
    """

    def needed(size: int) -> float:
        return coverage + (1 - coverage) * (1 - (1 - chance) ** (size - 1))

    members = [lead]
    missed = ~on[:, lead]
    allowed = np.ones(on.shape[1], dtype=bool)
    while 1 - missed.mean() < needed(len(members)):
        allowed &= links(members[-1])
        offered = on[missed] & allowed
        if 1 - np.count_nonzero(~offered.any(axis=1)) / len(on) < needed(len(members) + 1):
            return np.arange(0)  # Not even every unit that is still allowed would be enough.
        members.append(int(offered.sum(axis=0).argmax()))
        missed &= ~on[:, members[-1]]
    for member in members[::-1]:
        others = [other for other in members if other != member]
        if others and on[:, others].any(axis=1).mean() >= needed(len(others)):
            members = others
    return np.array(members)[np.argsort(-on[:, members].sum(axis=0), kind="stable")]
