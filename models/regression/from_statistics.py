"""Make a ``Design`` of summary statistics."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from shrinkzoo.models.columns.kept import fills_gaps
from shrinkzoo.models.families import as_family
from shrinkzoo.models.families.base import Sample
from shrinkzoo.models.families.parameters import Parameters
from shrinkzoo.models.inputs.offsets import is_random
from shrinkzoo.models.inputs.scalars import as_flag, as_number
from shrinkzoo.models.likelihoods.observed import Gaussian
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.statistics.columns import SummarisedColumns
from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.models.terms.background import of_features

NEEDS_ROWS = {
    "y": "They take the place of both X and y. Give the other arguments by keyword.",
    "covariates": "Adjust z and R for them beforehand, as an association study does.",
    "offset": "Subtract it from the trait before computing the statistics, unless it is a term made of them.",
    "varying": "Adjust z and R for them beforehand.",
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
    offset: Any = None,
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
    is_term = isinstance(offset, Variable) and is_random(offset)
    _refuse(others | {"background": None if is_flag else background, "offset": None if is_term else offset})
    fills_gaps(missing)  # There are none, but a mistyped choice is still an error.
    standardize = as_flag(standardize, "standardize")
    given = {} if sigma is None else {"sigma": as_number(sigma, "sigma")}

    columns = SummarisedColumns.of(statistics, scaled=standardize, intercept=True)
    unit = statistics.y_sd if standardize else 1.0
    nothing = np.zeros(columns.n)
    sample = Sample(columns.response / unit, nothing + 1, nothing, statistics.y_sd / unit, unit, None, given)
    likelihood = Gaussian(
        original_y=columns.response,
        empty_rows=columns.empty_rows,
        unit=unit,
        reach=sample.spread,
        spread=given["sigma"] / unit if given else None,
        parameters=Parameters(law.parameters(sample)),
    )
    return Design(
        columns=columns,
        likelihood=likelihood,
        offset=nothing,
        offset_tensor=offset,
        has_offset=is_term,
        unshrunk_sd=None if unshrunk_sd is None else as_number(unshrunk_sd, "unshrunk_sd"),
        background=of_features(columns, columns[columns.p]) if is_flag and background else None,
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
