"""Make a ``Design`` of summary statistics.

A Gaussian likelihood reads the rows only through X'X, X'y and y'y, which a rotation leaves alone. So n
centred rows can be turned into one for the intercept, one for each dimension of R, one for what is left of y,
and others that are all zero. A design only counts those others, so its size does not grow with n.
"""

from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.data.background import of_features
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.data.kept import NO_COLUMNS, fills_gaps
from shrinkzoo.models.data.provenance import Provenance
from shrinkzoo.models.data.scalars import as_flag, as_number
from shrinkzoo.models.data.statistics.summary import SummaryStatistics
from shrinkzoo.models.families import as_family
from shrinkzoo.models.families.base import Observed
from shrinkzoo.models.families.parameters import Parameters

NEEDS_ROWS = {
    "y": "They take the place of both X and y. Give the other arguments by keyword.",
    "covariates": "Adjust z and R for them beforehand, as an association study does.",
    "offset": "Subtract it from the trait before computing the statistics.",
    "trials": "Leave it out.",
    "event": "Leave it out.",
    "background": "They take background=True, but no relationship matrix.",
}
"""The arguments that go by row, and what to do instead."""


def prepare_statistics(
    statistics: SummaryStatistics,
    *,
    family: str = "gaussian",
    missing: str = "error",
    standardize: bool = True,
    intercept: bool = True,
    sigma: float | None = None,
    unshrunk_sd: float | None = None,
    background: Any = False,
    **others: Any,
) -> Design:
    """It takes the arguments of ``prepare``, and gives the design that the centred rows would."""
    law = as_family(family)
    if not law.is_quadratic:
        raise ValueError(
            f"The {law.name} family needs individual rows: summary statistics determine only a Gaussian "
            "likelihood. For a case-control study's, leave family out."
        )
    if not as_flag(intercept, "intercept"):
        raise ValueError("Summary statistics come from regressions with an intercept. Leave intercept out.")
    is_flag = isinstance(background, bool | np.bool_)
    _refuse(others if is_flag else others | {"background": background})
    fills_gaps(missing)  # There are none, but a mistyped choice is still an error.
    standardize = as_flag(standardize, "standardize")
    if not standardize and statistics.scales is not None and not statistics.has_y_sd:
        raise ValueError("standardize=False needs the variants' own scales. Give SummaryStatistics y_sd.")
    given = {} if sigma is None else {"sigma": as_number(sigma, "sigma")}

    n = statistics.n
    p = len(statistics.features)
    reduction = statistics.reduction
    sd = np.ones(p) if statistics.scales is None else statistics.scales
    scale = sd if standardize else np.ones(p)
    unit = statistics.y_sd if standardize else 1.0
    original_y = statistics.y_sd * np.sqrt(n - 1) * np.r_[0.0, reduction.target, np.sqrt(reduction.rest)]
    held = len(original_y)
    columns = np.zeros((p + 1, held))
    columns[:p, 1:-1] = reduction.root.T * (np.sqrt(n - 1) * sd / scale)[:, None]
    columns[p, 0] = np.sqrt(n)

    small_effects = of_features(columns, p, columns[p]) if is_flag and background else None

    spread = statistics.y_sd / unit
    observed = Observed(original_y / unit, np.ones(held), np.zeros(held), spread, unit, None, given)
    return Design(
        family=law,
        rows=pd.RangeIndex(held),
        given_rows=None,
        kept=statistics.kept,
        kept_covariates=NO_COLUMNS,
        has_intercept=True,
        columns=columns,
        centre=np.zeros(p + 1),
        scale=np.r_[scale, 1.0],
        y=observed.y,
        y_scale=unit,
        y_spread=spread,
        original_y=original_y,
        trials=observed.trials,
        offset=observed.offset,
        spread=given["sigma"] / unit if given else None,
        parameters=Parameters(law.parameters(observed)),
        unshrunk_sd=None if unshrunk_sd is None else as_number(unshrunk_sd, "unshrunk_sd"),
        provenance=Provenance.of_alleles(
            None if statistics.alleles is None else statistics.alleles.to_numpy()
        ),
        background=small_effects,
        statistics=statistics,
    )


def _refuse(arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        if value is None or value is False:
            continue
        if name not in NEEDS_ROWS:
            raise ValueError(f"{name} has no meaning in the gaussian family. Leave it out.")
        raise ValueError(
            f"{name} needs individual rows, which summary statistics do not have. {NEEDS_ROWS[name]}"
        )
