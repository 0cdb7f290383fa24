"""Tables of features and of groups, and selection from them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from shrinkzoo.em.penalty import WEIGHT_RANGE
from shrinkzoo.estimates import Estimates, estimates
from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.inputs import as_probability

LEVEL = 0.05


def summary(result: Any, *, prob: float = 0.95, name: str | None = None) -> pd.DataFrame:
    """One row for each feature, in the data's original units.

    Both kinds of result give ``estimate``, ``sd``, and ``lower`` and ``upper``, an interval of
    probability ``prob``. For a ``MapFit`` those are the mode, its standard error and a Wald interval,
    with ``p_value`` and, after several starts, ``frequency``. For a posterior
    they are the mean, the standard deviation and the central interval, with ``median`` and
    ``lfsr``, the probability that the likelier sign is wrong.

    ``name`` picks a named submodel, where a posterior holds more than one regression.
    """
    view, tail = estimates(result, name), (1 - as_probability(prob, "prob")) / 2
    if view.fit is not None:
        estimate, sd = view.fit.beta.to_numpy(), view.fit.se.to_numpy()
        reach = -special.stdtrit(view.fit.df, tail) * sd
        columns = {"estimate": estimate, "sd": sd, "lower": estimate - reach, "upper": estimate + reach}
        columns["p_value"] = view.fit.p_value.to_numpy()
        if view.fit.frequency is not None:
            columns["frequency"] = view.fit.frequency.to_numpy()
        return pd.DataFrame(columns, index=view.features)
    draws = view.beta.reshape(-1, len(view.features))
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    columns = {"estimate": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"median": median, "lfsr": _false_sign_rate(draws)}, index=view.features)


def select(
    result: Any, fdr: float | None = None, *, hierarchical: bool = False, name: str | None = None
) -> list[Any]:
    """The names of the selected features, in column order.

    A ``MapFit`` selects its nonzero effects, or those with p < 0.05 if its prior makes no zeros.
    A posterior selects the features whose central 95% interval leaves out zero. Correlated features
    share their evidence, so a region can matter when none of its features is selected.

    With ``fdr``, a ``MapFit`` applies Benjamini and Hochberg's rule to its p-values. A posterior takes
    the largest set whose mean two-sided error rate, 2 * ``lfsr``, is at most ``fdr``.

    ``hierarchical`` selects groups first, as ``summary_groups`` does, and then features within them.
    """
    view = estimates(result, name)
    chosen = _chosen_features(view, None if fdr is None else as_probability(fdr, "fdr"))
    if hierarchical:
        chosen &= _chosen_groups(view) @ view.groups.membership > 0
    return view.features[chosen].tolist()


def summary_groups(result: Any, *, prob: float = 0.95, name: str | None = None) -> pd.DataFrame:
    """One row for each group: ``size``, ``weight``, ``n_selected`` of its features, and ``selected``.

    A posterior gives the median weight, with ``lower`` and ``upper``. Under ``neg_group``, a mode selects
    the pathways that hold an effect and whose weight has stayed off the edge of its range, and a
    posterior those whose median is in the tenth of the prior that shrinks least.
    Other priors select the groups of selected features.
    """
    view, tail = estimates(result, name), (1 - as_probability(prob, "prob")) / 2
    selected = _chosen_groups(view)
    lower, median, upper = np.quantile(view.group_weight, [tail, 0.5, 1 - tail], axis=(0, 1))
    interval = {"lower": lower, "upper": upper} if view.fit is None else {}
    counts = (view.groups.membership @ _chosen_features(view, None)).astype(int)
    columns = {
        "size": view.groups.sizes,
        "weight": median,
        **interval,
        "n_selected": counts,
        "selected": selected,
    }
    return pd.DataFrame(columns, index=view.groups.names.rename("group"))


def _chosen_features(view: Estimates, fdr: float | None) -> Bools:
    if view.fit is None:
        error = 2 * _false_sign_rate(view.beta.reshape(-1, len(view.features)))
        return error < LEVEL if fdr is None else _largest_set(error, fdr)
    return (
        view.fit.selected
        if fdr is None
        else stats.false_discovery_control(view.fit.p_value.to_numpy()) <= fdr
    )


def _chosen_groups(view: Estimates) -> Bools:
    if not len(view.groups):
        raise ValueError(f"This {view.about['prior']} model has no groups.")
    holds_effect = view.groups.membership @ _chosen_features(view, None) > 0
    if "link" not in view.about:
        return holds_effect
    weight, inverse = np.median(view.group_weight, axis=(0, 1)), view.about["link"] == "inverse"
    if view.fit is not None:
        return holds_effect & (weight > 1e4 * WEIGHT_RANGE[0] if inverse else weight < 1e-4 * WEIGHT_RANGE[1])
    notable = float(view.about["notable_weight"])
    return weight > notable if inverse else weight < notable


def _false_sign_rate(draws: Floats) -> Floats:
    return np.minimum((draws <= 0).mean(axis=0), (draws >= 0).mean(axis=0))


def _largest_set(error: Floats, rate: float) -> Any:
    """The most features whose mean error is within ``rate``. Ties are in or out together."""
    levels, counts = np.unique(error, return_counts=True)
    allowed = levels[np.cumsum(levels * counts) <= rate * np.cumsum(counts)]
    return error <= allowed.max(initial=-1.0)
