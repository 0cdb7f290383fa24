"""Tables of features, of groups and of models."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.inputs.scalars import as_choice, as_count, tail_outside
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.results.error_rates import false_sign_rate
from shrinkzoo.results.group_selection import choose_groups
from shrinkzoo.results.selection import chosen_features, visited_models
from shrinkzoo.results.view import view_of


def summary(result: Any, *, prob: float = 0.95, name: str | None = None) -> pd.DataFrame:
    """One row for each feature, in the data's original units.

    Both kinds of result give ``estimate``, ``sd``, and ``lower`` and ``upper``, an interval of
    probability ``prob``. For a ``MapFit`` those are the mode, its standard error and a Wald interval,
    which for a sparse mode's selected effects is widened to allow for their shrinkage and selection.
    For a posterior they are the mean, the standard deviation and the central interval, with ``median``
    and ``lfsr``, the probability that the likelier sign is wrong.

    Where they exist there are also ``p_value``, ``pip`` (the probability of inclusion) and ``frequency``
    (the share of EM's starts that selected the feature). With several responses the columns have a second
    level: ``table["estimate"]`` has a column for each response, and ``table["pip"]`` is still one.

    ``name`` picks a named submodel, where a posterior holds more than one regression.
    """
    view = view_of(result, name)
    tail = tail_outside(prob, "prob")
    extra: dict[str, Any] = {"pip": view.pip}
    if view.fit is not None:
        estimate = view.fit.beta.to_numpy()
        lower, upper = _around_mode(view.fit, tail)
        columns = {"estimate": estimate, "sd": view.fit.se.to_numpy(), "lower": lower, "upper": upper}
        extra |= {"p_value": view.fit.p_value, "frequency": view.fit.frequency}
    else:

        def statistics(draws: Floats) -> list[Floats]:
            lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
            return [draws.mean(axis=0), draws.std(axis=0), lower, upper, median, false_sign_rate(draws)]

        names = ["estimate", "sd", "lower", "upper", "median", "lfsr"]
        columns = dict(zip(names, view.beta.each(statistics), strict=True))
    table = view.table(columns, view.features)
    for key, values in extra.items():
        if values is not None:
            table[key if table.columns.nlevels == 1 else (key, "")] = np.asarray(values)
    return table


def _around_mode(fit: MapFit, tail: float) -> tuple[Floats, Floats]:
    estimate = fit.beta.to_numpy().reshape(len(fit.beta), fit.beta.sizes.get("response", 1))
    reach = -special.stdtrit(fit.df, tail) * fit.se.to_numpy().reshape(estimate.shape)
    lower, upper = estimate - reach, estimate + reach
    if fit.sparse and (known := fit.uncertainty) is not None and "shift" in known:
        kept = known["position"].to_numpy()
        shift = known["shift"].to_numpy().T[: len(kept)]
        sd = np.linalg.norm(known["root"].to_numpy(), axis=2).T[: len(kept)]
        reach = -special.stdtrit(known["df"].to_numpy(), tail) * sd
        is_selected = estimate[kept] != 0
        lower[kept] = np.minimum(lower[kept], estimate[kept] + is_selected * (shift - reach))
        upper[kept] = np.maximum(upper[kept], estimate[kept] + is_selected * (shift + reach))
    return lower.reshape(fit.beta.shape), upper.reshape(fit.beta.shape)


def summary_groups(result: Any, *, prob: float = 0.95, name: str | None = None) -> pd.DataFrame:
    """One row for each group: ``size``, ``n_selected`` of its features, and whether it is ``selected``.

    Priors with group weights add ``weight``: for a posterior its median, with ``lower`` and ``upper``.
    Posteriors with point masses add ``pip``, the probability that some member is not zero, and select
    where that is above a half. If their groups overlap, ``pip`` is the probability that the group is on, and
    it is selected if it is more likely than not to be on with a member that is not zero.

    Any other posterior adds ``sizeable``, the probability that some member's effect exceeds 0.5 per standard
    deviation of the feature (and of the noise, if there is a sigma), and ``prior_sizeable``, the same before
    the data. It selects where the first is above a half and has three times the odds of the second, or
    where a member's effect is beyond doubt. A mode of such a prior adds ``q_value``, the least false
    discovery rate among groups at which a test finds an effect in this one, and selects at 0.05. Under
    ``neg_group``, both also select a pathway whose weight stands out.
    """
    view = view_of(result, name)
    tail = tail_outside(prob, "prob")
    features = chosen_features(view)
    choice = choose_groups(view, features)
    columns: dict[str, Any] = {"size": view.groups.sizes}
    if view.group_weight is not None:
        lower, median, upper = np.quantile(view.group_weight, [tail, 0.5, 1 - tail], axis=(0, 1))
        columns["weight"] = median
        if view.fit is None:
            columns |= {"lower": lower, "upper": upper}
    if view.group_pip is not None:
        columns["pip"] = view.group_pip
    columns |= choice.evidence
    columns["n_selected"] = (view.groups.membership @ features).astype(int)
    columns["selected"] = choice.selected
    return pd.DataFrame(columns, view.groups.names.rename("group"))


def top_models(result: Any, n: int = 10, *, level: str = "feature", name: str | None = None) -> pd.DataFrame:
    """The ``n`` models that a point-mass posterior visits most: ``frequency``, ``size`` and ``members``.

    A model is a set of features or, with ``level="group"``, of groups.
    """
    view = view_of(result, name)
    by_group = as_choice(level, "level", ["feature", "group"]) == "group"
    patterns, frequency = visited_models(view, by_group)
    labels = view.groups.names if by_group else view.features
    kept = patterns[: as_count(n, "n")]
    members = [tuple(labels[list(pattern)]) for pattern in kept]
    return pd.DataFrame({"frequency": frequency[:n], "size": list(map(len, kept)), "members": members})
