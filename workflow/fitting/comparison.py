"""Compare priors: by how well they predict, and by what they select."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize

from shrinkzoo.em import MapFit
from shrinkzoo.fitting.folds import kfold
from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.description import describe
from shrinkzoo.results.leave_one_out import leave_one_out
from shrinkzoo.results.selection import select
from shrinkzoo.results.summaries import summary


class ReliabilityWarning(UserWarning):
    """Leave-one-out by importance sampling has failed for some observations."""


def compare(
    candidates: Mapping[str, Any], folds: Any = None, *, name: str | None = None, **options: Any
) -> pd.DataFrame:
    """Rank priors by the expected log density of new data, the best first.

    Given posteriors, it uses ArviZ's Pareto-smoothed leave-one-out, with one term for each row of the data.
    That often fails when p > n, and it then warns. Given the models themselves, it runs ``kfold`` on each
    with the same ``folds`` (10 by default), passing ``options`` on.

    Returns
    -------
    ``rank``; ``elpd`` and its ``se``; ``elpd_diff``, the shortfall from the best, and its ``dse``; and the
    stacking ``weight``. Leave-one-out adds ``p``, the effective number of parameters; ``high_k``, how many
    rows it failed for; and ``warning``, whether there are any.
    """
    _need_mapping(candidates)
    if all(isinstance(each, pm.Model) for each in candidates.values()):
        if name is not None:
            raise ValueError("name picks a regression in a posterior. For K-fold, pass the submodel itself.")
        responses = {key: describe(model).responses for key, model in candidates.items()}
        if summarised := [key for key, each in responses.items() if each.first.statistics is not None]:
            raise ValueError(
                f"{listed(summarised)} holds summary statistics, which have no individual rows to hold out. "
                "To see what each prior selects, fit them and use compare_estimates."
            )
        _refuse_other_data({key: each.stacked("original_y").T for key, each in responses.items()})
        options["random_seed"] = int(np.random.default_rng(options.get("random_seed", 0)).integers(2**62))
        folds = 10 if folds is None else folds
        return _rank({key: kfold(m, folds, **options)["elpd"].to_numpy() for key, m in candidates.items()})
    if (
        folds is not None
        or options
        or any(isinstance(each, pm.Model | MapFit) for each in candidates.values())
    ):
        raise ValueError(
            "Pass only posteriors, for leave-one-out, or only models, for K-fold. K-fold has to refit, so it "
            'takes models: compare({name: model}, folds=10), with method="map" to compare modes.'
        )
    found = {key: leave_one_out(key, result, name) for key, result in candidates.items()}
    first = next(iter(found.values())).y
    found = {key: each.in_order_of(first) for key, each in found.items()}
    _refuse_other_data({key: each.y.to_numpy() for key, each in found.items()})
    table = _rank({key: each.elpd for key, each in found.items()})
    table["p"] = [found[key].p for key in table.index]
    table["high_k"] = [found[key].high_k for key in table.index]
    table["warning"] = table["high_k"] > 0
    if table["warning"].any():
        counts = ", ".join(f"{count} for {key!r}" for key, count in table["high_k"][table["warning"]].items())
        warnings.warn(
            f"PSIS leave-one-out is unreliable here: the Pareto k is too high for some rows ({counts}), "
            "as is usual when p > n, and their elpd is optimistic. "
            "Use K-fold: compare({name: model}, folds=10).",
            ReliabilityWarning,
            stacklevel=2,
        )
    return table


def compare_estimates(results: Mapping[str, Any], *, everything: bool = False) -> pd.DataFrame:
    """``estimate``, ``pip`` and ``selected``, each with a column for every result that has it.

    Rows are the features that some result selects or gives a probability above 0.1, unless ``everything``.
    With several responses there is a row for each feature and response.
    """
    _need_mapping(results)
    columns: dict[str, dict[str, pd.Series]] = {"estimate": {}, "pip": {}, "selected": {}}
    for key, result in results.items():
        table = summary(result)
        estimate = table["estimate"]
        if estimate.ndim == 2:
            estimate = estimate.stack(future_stack=True)
        columns["estimate"][key] = estimate
        features = estimate.index.get_level_values(0)
        columns["selected"][key] = pd.Series(features.isin(select(result)), estimate.index)
        if "pip" in table:
            columns["pip"][key] = table["pip"].reindex(features).set_axis(estimate.index)
    if len({each.index.nlevels for each in columns["estimate"].values()}) > 1:
        raise ValueError("Some of these results have several responses and some have one.")
    parts = {key: pd.concat(each, axis=1, sort=False) for key, each in columns.items() if each}
    notable = parts["selected"].eq(True).any(axis=1)
    if "pip" in parts:
        notable |= (parts["pip"] > 0.1).any(axis=1)
    table = pd.concat(parts, axis=1, sort=False)
    return table if everything else table[notable.reindex(table.index)]


def _need_mapping(candidates: Any) -> None:
    if not isinstance(candidates, Mapping) or not candidates:
        raise TypeError("Pass a dictionary from a name to each of the things to compare.")


def _refuse_other_data(observed: dict[str, Floats]) -> None:
    first, y = next(iter(observed.items()))
    others = [key for key in observed if not np.array_equal(observed[key].ravel(), y.ravel(), equal_nan=True)]
    if others:
        raise ValueError(
            f"{listed(others)} and {first!r} were fitted to different responses, or to other rows, or to "
            "rows in another order, so their densities cannot be compared."
        )


def _rank(pointwise: dict[str, Floats]) -> pd.DataFrame:
    terms = np.array(list(pointwise.values()))
    shortfall = terms[terms.sum(axis=1).argmax()] - terms
    root_n = np.sqrt(terms.shape[1])
    columns = {
        "elpd": terms.sum(axis=1),
        "se": root_n * terms.std(axis=1),
        "elpd_diff": shortfall.sum(axis=1),
        "dse": root_n * shortfall.std(axis=1),
        "weight": _stacking(terms),
    }
    table = pd.DataFrame(columns, list(pointwise)).sort_values("elpd", ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    return table


def _stacking(terms: Floats) -> Floats:
    """The mixture with the best log score (Yao et al. 2018). At the optimum the weights sum to 1 unaided."""
    density = np.exp(np.nan_to_num(terms - terms.max(axis=0)))

    def loss(weight: Floats) -> tuple[float, Floats]:
        mixed = weight @ density + 1e-300
        return weight.sum() - np.log(mixed).mean(), 1 - (density / mixed).mean(axis=1)

    start = np.full(len(terms), 1 / len(terms))
    bounds = [(1e-12, None)] * len(terms)
    weight = optimize.minimize(loss, start, jac=True, bounds=bounds, tol=1e-12).x
    return weight / weight.sum()
