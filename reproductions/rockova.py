"""Tables 1 to 3, 6 and 7 of Ročková and Lesaffre (2014)."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import shrinkzoo as sz
from reproductions import baselines, rockova_printed
from reproductions.rockova_printed import Variant
from reproductions.study import Rows, Study
from shrinkzoo.datasets import Dataset

CORRECTED = Variant(corrects_moments=True, corrects_sigma=True)
VARIANTS = {
    "as printed": Variant(),
    "sigma corrected": Variant(corrects_sigma=True),
    "equation 6 corrected": Variant(corrects_moments=True),
    "both corrected": CORRECTED,
    "both, data as given": replace(CORRECTED, standardises=False),
    "both, five weight updates": replace(CORRECTED, weight_updates=5),
    "both, rough lasso": replace(CORRECTED, solves_lasso=False),
    "both, 26 iterations": replace(CORRECTED, most_iterations=26),
    "both, 15 iterations": replace(CORRECTED, most_iterations=15),
}
"""The printed algorithm, its two corrections, and then one further change at a time."""


def _as_published(data: Dataset, a: float = 1.0, g: Any = 1.0) -> sz.MapFit:
    """The joint mode, on the data as given, from the paper's start."""
    model = sz.models.neg_group(
        data.X, data.y, groups=data.groups, a=a, g=g, standardize=False, intercept=False
    )
    return sz.fit_map(model, init=1.0, init_sigma=1.0, noise="joint", tol=1e-4)


def _default(data: Dataset) -> sz.MapFit:
    return sz.fit_map(sz.models.neg_group(data.X, data.y, groups=data.groups))


def _errors(data: Dataset, chosen: Any) -> dict[str, float]:
    true = np.asarray(data.beta) != 0
    return {"FD": np.sum(chosen & ~true), "FN": np.sum(~chosen & true)}


def _figures(data: Dataset, fit: sz.MapFit) -> dict[str, float]:
    figures = _errors(data, fit.selected) | {"sigma / truth": fit.sigma / data.sigma}
    if fit.group_weight is None:
        return figures
    within = data.X.columns.isin(sz.select(fit, hierarchical=True))
    return figures | {"FDH": _errors(data, within)["FD"], "b1": float(fit.group_weight[0])}


def _sections(simulate: Any, rng: np.random.Generator) -> Rows:
    seed, rows = rng.integers(2**32), {}
    first, second = (simulate(grouping, random_seed=seed) for grouping in (1, 2))
    for name, data in {
        "Grouping 1": first,
        "Grouping 2": second,
        "none": replace(first, groups=None),
    }.items():
        for g, a in product([1.0, "rescaled"], [0.5, 1.0, 3.0]):
            rows[name, f"g = {g}, a = {a:g}"] = _figures(data, _as_published(data, a, g))
        rows[name, "default"] = _figures(data, _default(data))
        X, y = data.X.to_numpy(), data.y.to_numpy()
        if data.groups is None:
            rows[name, "lasso"] = _errors(data, baselines.lasso(X, y)[0] != 0)
        elif simulate is sz.datasets.simulate_blocks:
            sizes = data.groups.value_counts(sort=False).tolist()
            rows[name, "group lasso"] = _errors(data, baselines.group_lasso(X, y, sizes)[0] != 0)
    return rows


def _weights(rng: np.random.Generator) -> Rows:
    rows = {}
    for g, n in product([1.0, "rescaled"], [50, 500, 1000]):
        weight = _as_published(sz.datasets.simulate_group_sizes(n=n, random_seed=rng), g=g).group_weight
        rows[f"g = {g}", n] = {f"b{k + 1}": round(float(each), 3) for k, each in enumerate(weight)}
    return rows


def _dense(rng: np.random.Generator) -> Rows:
    seed, rows = rng.integers(2**32), {}
    for block, grouping in product([30, 20, 10], ["perfect", "imperfect", "none"]):
        data = sz.datasets.simulate_dense_blocks(block, grouping, random_seed=seed)
        rows[block, grouping, "as published"] = _figures(data, _as_published(data))
        rows[block, grouping, "default"] = _figures(data, _default(data))
    return rows


def _printed(data: Dataset, variant: Variant, g: float = 1.0) -> rockova_printed.Fit:
    membership = pd.get_dummies(data.groups).to_numpy(float)
    return rockova_printed.fit(data.X.to_numpy(), data.y.to_numpy(), membership, variant, g=g)


def _printed_errors(rng: np.random.Generator) -> Rows:
    rows = {}
    for table, data in {
        "Table 1": sz.datasets.simulate_blocks(random_seed=rng),
        "Table 7, 60 effects": sz.datasets.simulate_dense_blocks(30, random_seed=rng),
        "Table 7, 20 effects": sz.datasets.simulate_dense_blocks(10, random_seed=rng),
    }.items():
        for name, variant in VARIANTS.items():
            fit = _printed(data, variant)
            rows[table, name] = _errors(data, fit.beta != 0) | {
                "b1": fit.weights[1],
                "iterations": fit.iterations,
            }
        mode = _as_published(data)
        rows[table, "fit_map"] = _errors(data, mode.selected) | {"b1": float(mode.group_weight[0])}
    return rows


def _printed_weights(rng: np.random.Generator) -> Rows:
    rows = {}
    data = sz.datasets.simulate_group_sizes(n=500, random_seed=rng)
    for (label, g), (name, variant) in product([("1", 1.0), ("rescaled", 1 / 500**2)], VARIANTS.items()):
        fit = _printed(data, variant, g)
        weights = {f"b{k}": round(fit.weights[k], 3) for k in (1, 3, 4, 5)}
        rows[f"g = {label}", name] = weights | {"iterations": fit.iterations}
    return rows


def run(study: Study) -> None:
    study.table("Ročková and Lesaffre, Table 1", partial(_sections, sz.datasets.simulate_blocks), 10)
    study.table("Tables 2 and 3", partial(_sections, sz.datasets.simulate_pathways), 10)
    study.table("Table 6", _weights, 10)
    study.table("Table 7", _dense, 10)
    study.table("Tables 1 and 7 by the printed algorithm", _printed_errors, 10)
    study.table("Table 6 at n = 500 by the printed algorithm", _printed_weights, 10)
