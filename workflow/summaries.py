"""``summary`` and ``select``."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from shrinkzoo.estimates import estimates
from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.inputs import as_probability

LEVEL = 0.05


def summary(result: Any, *, prob: float = 0.95, name: str | None = None) -> pd.DataFrame:
    """One row for each feature, in the data's original units.

    Both kinds of result give ``estimate``, ``sd``, and ``lower`` and ``upper``, an interval of
    probability ``prob``. For a ``MapFit`` those are the mode, its standard error and a Wald interval,
    with ``p_value``. For a posterior they are the mean, the standard deviation and the central
    interval, with ``median`` and ``lfsr``, the probability that the likelier sign is wrong.

    ``name`` picks a named submodel, where a posterior holds more than one regression.
    """
    view, tail = estimates(result, name), (1 - as_probability(prob, "prob")) / 2
    if view.fit is not None:
        estimate, sd = view.fit.beta.to_numpy(), view.fit.se.to_numpy()
        reach = -special.stdtrit(view.fit.df, tail) * sd
        columns = {"estimate": estimate, "sd": sd, "lower": estimate - reach, "upper": estimate + reach}
        return pd.DataFrame(columns | {"p_value": view.fit.p_value.to_numpy()}, index=view.features)
    draws = view.beta.reshape(-1, len(view.features))
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    columns = {"estimate": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"median": median, "lfsr": _false_sign_rate(draws)}, index=view.features)


def select(result: Any, fdr: float | None = None, *, name: str | None = None) -> list[Any]:
    """The names of the selected features, in column order.

    A ``MapFit`` selects its nonzero effects, or those with p < 0.05 if its prior makes no zeros.
    A posterior selects the features whose central 95% interval leaves out zero. Correlated features
    share their evidence, so a region can matter when none of its features is selected.

    With ``fdr``, a ``MapFit`` applies Benjamini and Hochberg's rule to its p-values. A posterior takes
    the largest set whose mean two-sided error rate, 2 * ``lfsr``, is at most ``fdr``.
    """
    view = estimates(result, name)
    fdr = None if fdr is None else as_probability(fdr, "fdr")
    if view.fit is None:
        error = 2 * _false_sign_rate(view.beta.reshape(-1, len(view.features)))
        chosen = error < LEVEL if fdr is None else _largest_set(error, fdr)
    elif fdr is not None:
        chosen = stats.false_discovery_control(view.fit.p_value.to_numpy()) <= fdr
    else:
        chosen = (view.fit.beta != 0 if view.fit.sparse else view.fit.p_value < LEVEL).to_numpy()
    return view.features[chosen].tolist()


def _false_sign_rate(draws: Floats) -> Floats:
    return np.minimum((draws <= 0).mean(axis=0), (draws >= 0).mean(axis=0))


def _largest_set(error: Floats, rate: float) -> Any:
    """The most features whose mean error is within ``rate``. Ties are in or out together."""
    levels, counts = np.unique(error, return_counts=True)
    allowed = levels[np.cumsum(levels * counts) <= rate * np.cumsum(counts)]
    return error <= allowed.max(initial=-1.0)
