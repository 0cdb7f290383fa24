"""The rules that turn a result into a set of features or groups."""

from typing import Any

import numpy as np
from scipy import stats

from shrinkzoo.em.penalty import WEIGHT_RANGE
from shrinkzoo.estimates import Estimates, estimates
from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.inputs import as_choice, as_probability

LEVEL = 0.05


def select(
    result: Any,
    fdr: float | None = None,
    *,
    rule: str | None = None,
    hierarchical: bool = False,
    name: str | None = None,
) -> list[Any]:
    """The names of the selected features, in column order.

    A ``MapFit`` selects its nonzero effects, or those with p < 0.05 if its prior makes no zeros.
    A posterior with point masses selects where the inclusion probability is above a half, and any other
    where the central 95% interval leaves out zero. Correlated features share their evidence, so a region
    can matter when none of its features is selected.

    Parameters
    ----------
    fdr
        Take the largest set whose mean error is at most this. The error is one less the inclusion
        probability or, without one, 2 * ``lfsr``. A ``MapFit`` with p-values uses Benjamini-Hochberg.
    rule
        For a posterior with point masses: "median" selects where a posterior median is not zero, and
        "model" takes the most visited model.
    hierarchical
        Select groups first, as ``summary_groups`` does, and then features within them.
    name
        Picks a named submodel, where a posterior holds more than one regression.
    """
    view = estimates(result, name)
    if rule is None:
        chosen = chosen_features(view, None if fdr is None else as_probability(fdr, "fdr"))
    elif fdr is not None:
        raise ValueError("Give fdr or rule, not both.")
    elif as_choice(rule, "rule", ["median", "model"]) == "model":
        chosen = visited_models(view, False)[0][0]
    else:
        _need_point_masses(view)
        chosen = (np.median(view.draws, axis=0) != 0).reshape(len(view.features), -1).any(axis=1)
    if hierarchical:
        chosen &= chosen_groups(view) @ view.groups.membership > 0
    return view.features[chosen].tolist()


def chosen_features(view: Estimates, fdr: float | None = None) -> Bools:
    if view.fit is not None and fdr is None:
        return view.fit.selected
    if view.pip is not None:
        return view.pip > 0.5 if fdr is None else _largest_set(1 - view.pip, fdr)
    if view.fit is None:
        error = 2 * false_sign_rate(view.draws)
        return error < LEVEL if fdr is None else _largest_set(error, fdr)
    if view.fit.p_value is None:
        raise ValueError(f"A mode of {view.about['prior']} has no probabilities for fdr to use. Use sample.")
    return stats.false_discovery_control(view.fit.p_value.to_numpy()) <= fdr


def chosen_groups(view: Estimates) -> Bools:
    _need_groups(view)
    if view.group_pip is not None:
        return view.group_pip > 0.5
    holds_effect = view.groups.membership @ chosen_features(view) > 0
    if "link" not in view.about or view.group_weight is None:
        return holds_effect
    weight, inverse = np.median(view.group_weight, axis=(0, 1)), view.about["link"] == "inverse"
    if view.fit is not None:
        return holds_effect & (weight > 1e4 * WEIGHT_RANGE[0] if inverse else weight < 1e-4 * WEIGHT_RANGE[1])
    notable = float(view.about["notable_weight"])
    return weight > notable if inverse else weight < notable


def visited_models(view: Estimates, by_group: bool) -> tuple[Bools, Floats]:
    """The distinct patterns of inclusion, most frequent first, and their frequencies."""
    _need_point_masses(view)
    if by_group:
        _need_groups(view)
    included = view.groups_included if by_group else view.included
    packed, counts = np.unique(np.packbits(included, axis=1), axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return np.unpackbits(packed[order], axis=1, count=included.shape[1]).astype(bool), counts[order] / len(
        included
    )


def false_sign_rate(draws: Floats) -> Floats:
    return np.minimum((draws <= 0).mean(axis=0), (draws >= 0).mean(axis=0))


def _need_groups(view: Estimates) -> None:
    if not len(view.groups):
        raise ValueError(f"This {view.about['prior']} model has no groups.")


def _need_point_masses(view: Estimates) -> None:
    if view.fit is not None or "point_mass" not in view.about:
        raise ValueError("That needs posterior draws from a spike-and-slab prior.")


def _largest_set(error: Floats, rate: float) -> Bools:
    """The most features whose mean error is within ``rate``. Ties are in or out together."""
    levels, counts = np.unique(error, return_counts=True)
    allowed = levels[np.cumsum(levels * counts) <= rate * np.cumsum(counts)]
    return error <= allowed.max(initial=-1.0)
