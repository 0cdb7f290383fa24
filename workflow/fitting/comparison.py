"""Compare priors: by how well they predict, and by what they select."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize

from shrinkzoo.em import MapFit
from shrinkzoo.fitting.folds import kfold, scored_responses
from shrinkzoo.models import compat
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.description import Description, descriptions
from shrinkzoo.results.leave_one_out import LeaveOneOut, leave_one_out
from shrinkzoo.results.selection import select
from shrinkzoo.results.summaries import summary


class ReliabilityWarning(UserWarning):
    """Leave-one-out by importance sampling has failed for some observations."""


def compare(
    candidates: Mapping[str, Any], folds: Any = None, *, name: str | None = None, **options: Any
) -> pd.DataFrame:
    """Rank priors by the expected log density of new data, the best first.

    Given posteriors, it uses ArviZ's Pareto-smoothed leave-one-out, with one term for each row of every
    observed variable, or of those in the submodel ``name``. That often fails when p > n, and it then warns.
    Given the models themselves, it runs ``kfold`` on each with the same ``folds`` (10 by default), passing
    ``options`` on.

    Returns
    -------
    ``rank``; ``elpd`` and its ``se``; ``elpd_diff``, the difference from the best, and its ``dse``; and the
    stacking ``weight``. Leave-one-out adds ``p``, the effective number of parameters; ``high_k``, how many
    rows it failed for; and ``warning``, whether there are any. Signs are those of the installed
    ``az.compare``, and ``az.plot_compare`` draws the table.
    """
    _need_mapping(candidates)
    if all(isinstance(each, pm.Model) for each in candidates.values()):
        if name is not None:
            raise ValueError("name picks a regression in a posterior. For K-fold, pass the submodel itself.")
        regressions = {key: descriptions(model.root) for key, model in candidates.items()}
        summarised = [
            key for key, found in regressions.items() if not found[0].design.columns.are_individuals
        ]
        if summarised:
            raise ValueError(
                f"{listed(summarised)} holds summary statistics, which have no individual rows to hold out. "
                "To see what each prior selects, fit them and use compare_estimates."
            )
        _refuse_other_data({key: scored_responses(model).to_numpy() for key, model in candidates.items()})
        _refuse_other_data({key: _censored(found) for key, found in regressions.items()})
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
    scores = _matched(found)
    table = _rank({key: np.concatenate([each.elpd for each in own]) for key, own in scores.items()})
    table["p"] = [sum(each.p for each in scores[key]) for key in table.index]
    table["high_k"] = [sum(each.high_k for each in scores[key]) for key in table.index]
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


def _censored(regressions: list[Description]) -> Any:
    """The rows whose events were not seen."""
    censored = (each.design.observed for each in regressions if each.design.family.is_censored)
    return np.concatenate([[], *(np.flatnonzero(each.beside == 0) for each in censored)])


def _matched(found: dict[str, dict[str, LeaveOneOut]]) -> dict[str, list[LeaveOneOut]]:
    """Each result's observed variables, row for row as the first has them. A lone one may have any name."""
    leader, first = next(iter(found.items()))
    matched = {}
    for key, own in found.items():
        if list(own) != list(first) and len(own) + len(first) > 2:
            raise ValueError(
                f"{key!r} observes {listed(own)} and {leader!r} observes {listed(first)}, so their scores "
                "would be of different data. Give every model the same observed variables."
            )
        matched[key] = [a.in_order_of(b.y) for a, b in zip(own.values(), first.values(), strict=True)]
        for ours, theirs in zip(matched[key], first.values(), strict=True):
            _refuse_other_data({leader: theirs.y.to_numpy(), key: ours.y.to_numpy()})
            if len(ours.elpd) != len(theirs.elpd):
                raise ValueError(
                    f"{key!r} divides the data into {len(ours.elpd)} observations and {leader!r} into "
                    f"{len(theirs.elpd)}, so they leave out different things. Give both the same shape of "
                    "likelihood."
                )
    return matched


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
        "elpd_diff": compat.SHORTFALL_SIGN * shortfall.sum(axis=1) + 0.0,  # The best has no sign.
        "dse": root_n * shortfall.std(axis=1),
        "weight": _stacking(terms),
    }
    table = pd.DataFrame(columns, list(pointwise)).sort_values("elpd", ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    return compat.for_plot_compare(table)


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
