"""The rules that turn a result into a set of features."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from shrinkzoo.models.inputs.scalars import as_choice, as_probability
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.results.error_rates import false_sign_rate, local_q_values, q_values
from shrinkzoo.results.group_selection import choose_groups
from shrinkzoo.results.view import View, view_of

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
    where the central 95% interval leaves out zero. Several responses share that 5%, and a feature is selected
    if it acts on any. Correlated features share their evidence, so a region
    can matter when none of its features is selected: see ``credible_sets``.

    Parameters
    ----------
    fdr
        The expected share of the list that may have no effect. A posterior with point masses gives the
        longest list whose mean inclusion probability is high enough. Any other posterior applies Benjamini
        and Hochberg's rule to 2 * ``lfsr``, and a ``MapFit`` applies it to ``conditional_p_value``.
    rule
        For a posterior with point masses: "median" selects where a posterior median is not zero, and
        "model" takes the most visited model. For ICM/M, "local" with ``fdr`` is equation 17 of
        Pungpapong et al. (2015), which selects more but may not keep the rate.
    hierarchical
        Select groups first, as ``summary_groups`` does, and then features within them. A pathway
        that has lost its weight at a mode lets only its clear effects through.
    name
        Picks a named submodel, where a posterior holds more than one regression.
    """
    view = view_of(result, name)
    if rule is None:
        chosen = chosen_features(view, None if fdr is None else as_probability(fdr, "fdr"))
    elif as_choice(rule, "rule", ["median", "model", "local"]) == "local":
        if fdr is None:
            raise ValueError('rule="local" needs fdr too.')
        chosen = local_q_values(view) <= as_probability(fdr, "fdr")
    elif fdr is not None:
        raise ValueError(f'Give fdr or rule="{rule}", not both.')
    elif rule == "model":
        chosen = np.isin(np.arange(view.beta.p), visited_models(view, by_group=False)[0][0])
    else:
        _need_point_masses(view)
        chosen = view.beta.each(partial(np.median, axis=0)).reshape(view.beta.p, view.beta.q).any(axis=1)
    if hierarchical:
        chosen = chosen & choose_groups(view, chosen_features(view)).admitted
    return view.features[chosen].tolist()


def chosen_features(view: View, fdr: float | None = None) -> Bools:
    if fdr is not None:
        return q_values(view) <= fdr
    if view.fit is not None:
        return view.fit.selected
    if view.pip is not None:
        return view.pip > 0.5
    rates = view.beta.each(false_sign_rate).reshape(view.beta.p, view.beta.q)
    return 2 * rates.min(axis=1) < LEVEL / view.beta.q


def visited_models(view: View, by_group: bool) -> tuple[list[tuple[int, ...]], Floats]:
    """The distinct sets of included positions, most frequent first, and their frequencies."""
    _need_point_masses(view)
    if by_group:
        view.need_groups()
    included = (view.groups_included if by_group else view.beta.included).tocsr().sorted_indices()
    counts = Counter(tuple(row.tolist()) for row in np.split(included.indices, included.indptr[1:-1]))
    assert view.layout is not None
    places = view.layout.places["group" if by_group else "feature"].tolist()
    # The model's own order breaks ties, so that the order of the result does not.
    patterns = sorted(counts, key=lambda each: (-counts[each], len(each), sorted(places[j] for j in each)))
    return patterns, np.array([counts[each] for each in patterns]) / len(view.beta)


def _need_point_masses(view: View) -> None:
    if view.fit is not None or not view.record.point_mass:
        raise ValueError("That needs posterior draws from a spike-and-slab prior.")
