"""Tables of features, of groups and of models."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.inputs import as_choice, as_count, as_probability
from shrinkzoo.results.error_rates import false_sign_rate
from shrinkzoo.results.selection import chosen_features, chosen_groups, visited_models
from shrinkzoo.results.view import by_response, view_of


def summary(result: Any, *, prob: float = 0.95, name: str | None = None) -> pd.DataFrame:
    """One row for each feature, in the data's original units.

    Both kinds of result give ``estimate``, ``sd``, and ``lower`` and ``upper``, an interval of
    probability ``prob``. For a ``MapFit`` those are the mode, its standard error and a Wald interval.
    For a posterior they are the mean, the standard deviation and the central interval, with ``median``
    and ``lfsr``, the probability that the likelier sign is wrong.

    Where they exist there are also ``p_value``, ``pip`` (the probability of inclusion) and ``frequency``
    (the share of EM's starts that selected the feature). With several responses the columns have a second
    level: ``table["estimate"]`` has a column for each response, and ``table["pip"]`` is still one.

    ``name`` picks a named submodel, where a posterior holds more than one regression.
    """
    view, tail = view_of(result, name), (1 - as_probability(prob, "prob")) / 2
    extra: dict[str, Any] = {"pip": view.pip}
    if view.fit is not None:
        estimate, sd = view.fit.beta.to_numpy(), view.fit.se.to_numpy()
        reach = -special.stdtrit(view.fit.df, tail) * sd
        columns = {"estimate": estimate, "sd": sd, "lower": estimate - reach, "upper": estimate + reach}
        extra |= {"p_value": view.fit.p_value, "frequency": view.fit.frequency}
    else:

        def statistics(draws: Floats) -> list[Floats]:
            lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
            return [draws.mean(axis=0), draws.std(axis=0), lower, upper, median, false_sign_rate(draws)]

        names = ["estimate", "sd", "lower", "upper", "median", "lfsr"]
        columns = dict(zip(names, view.beta.each(statistics), strict=True))
    table = by_response(columns, view.features, view)
    for key, values in extra.items():
        if values is not None:
            table[key if table.columns.nlevels == 1 else (key, "")] = np.asarray(values)
    return table


def summary_groups(result: Any, *, prob: float = 0.95, name: str | None = None) -> pd.DataFrame:
    """One row for each group: ``size``, ``n_selected`` of its features, and whether it is ``selected``.

    Priors with group weights add ``weight``: for a posterior its median, with ``lower`` and ``upper``.
    Posteriors with point masses add ``pip``, the probability that some member is not zero, and select
    where that is above a half. Each prior's page in the manual gives its own rule.
    """
    view, tail = view_of(result, name), (1 - as_probability(prob, "prob")) / 2
    selected = chosen_groups(view)
    columns: dict[str, Any] = {"size": view.groups.sizes}
    if view.group_weight is not None:
        lower, median, upper = np.quantile(view.group_weight, [tail, 0.5, 1 - tail], axis=(0, 1))
        columns |= {"weight": median} | ({"lower": lower, "upper": upper} if view.fit is None else {})
    if view.group_pip is not None:
        columns["pip"] = view.group_pip
    counts = (view.groups.membership @ chosen_features(view)).astype(int)
    return pd.DataFrame(
        columns | {"n_selected": counts, "selected": selected}, view.groups.names.rename("group")
    )


def top_models(result: Any, n: int = 10, *, level: str = "feature", name: str | None = None) -> pd.DataFrame:
    """The ``n`` models that a point-mass posterior visits most: ``frequency``, ``size`` and ``members``.

    A model is a set of features or, with ``level="group"``, of groups.
    """
    view, by_group = view_of(result, name), as_choice(level, "level", ["feature", "group"]) == "group"
    patterns, frequency = visited_models(view, by_group)
    labels, kept = view.groups.names if by_group else view.features, patterns[: as_count(n, "n")]
    members = [tuple(labels[list(pattern)]) for pattern in kept]
    return pd.DataFrame({"frequency": frequency[:n], "size": list(map(len, kept)), "members": members})
