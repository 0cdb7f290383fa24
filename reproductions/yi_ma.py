"""Section 8 of Yi and Ma (2012): power and type I error on the Listeria genotypes."""

from functools import cache
from typing import Any

import numpy as np
from scipy import special

import shrinkzoo as sz
from reproductions.study import Rows, Study

LOCI = ["c5.25.5a", "c6.18.2a", "c13.18.9a"]
SHARED = {"family": "binomial", "standardize": False}


@cache
def _truth() -> tuple[sz.datasets.Dataset, Any]:
    data = sz.datasets.load_listeria()
    fit = sz.fit_map(sz.models.hierarchical_cauchy(data.X, data.y, groups=data.groups, **SHARED))
    return data, special.expit(
        fit.intercept + data.X[LOCI].to_numpy() @ fit.beta.sel(feature=LOCI).to_numpy()
    )


def _one(rng: np.random.Generator) -> Rows:
    (data, chance), rows = _truth(), {}
    y, null = rng.binomial(1, chance), ~data.X.columns.isin(LOCI)
    linked = data.features["chromosome"].isin(["5", "6", "13"]).to_numpy()
    for name, scales in ("hierarchical_cauchy", [None, 0.01, 0.1]), ("hierarchical_de", [None, 2.0, 8.0]):
        for s in scales:
            prior = {"groups": data.groups} if s is None else {"s": s}
            found = (
                sz.fit_map(getattr(sz.models, name)(data.X, y, **prior, **SHARED)).p_value.to_series() < 0.05
            )
            errors = {
                "linked, %": 100 * found[null & linked].mean(),
                "unlinked, %": 100 * found[~linked].mean(),
            }
            rows[name, "learned" if s is None else f"s = {s:g}"] = dict(found[LOCI]) | errors
    return rows


def run(study: Study) -> None:
    study.table("Yi and Ma: how often p < 0.05", _one, 1000)
