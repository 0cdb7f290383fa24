"""The likelihood of summary statistics, for any sum of terms that were made of them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.columns.columns import Columns
from shrinkzoo.models.distributions.law import add_dimension, add_variable
from shrinkzoo.models.distributions.summarised import Summarised
from shrinkzoo.models.families.parameters import LOG_SPREAD_SD
from shrinkzoo.models.inputs.scalars import as_number
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.regression.description import mark_of
from shrinkzoo.models.statistics.columns import SummarisedColumns
from shrinkzoo.models.statistics.summary import SummaryStatistics


def observe_statistics(mean: Tensor, *, sigma: Any = None, name: str = "y") -> Tensor:
    """Add the likelihood of the ``SummaryStatistics`` that some terms were made of, in place of ``X``.

    Parameters
    ----------
    mean
        One such term, or their sum. It needs no intercept.
    sigma
        The noise's standard deviation: a number or a tensor. Left out, it is learned, as in a factory.
    """
    columns = next(iter(_columns_in(mean)), None)
    if not isinstance(columns, SummarisedColumns):
        raise ValueError("mean must be a term that was made of SummaryStatistics, or a sum of such terms.")
    if sigma is None:
        sigma = pm.LogNormal("sigma", np.log(columns.statistics.y_sd), LOG_SPREAD_SD)
    elif not isinstance(sigma, pt.TensorVariable):
        sigma = as_number(sigma, "sigma")
    return add_summarised(name, columns, mean, sigma)


def add_summarised(name: str, columns: Columns, mean: Tensor, sigma: Tensor) -> Tensor:
    assert isinstance(columns, SummarisedColumns)
    if any(_source(each) is not columns.statistics for each in _columns_in(mean)):
        raise ValueError(
            "Every term beside summary statistics must be made of that same SummaryStatistics object."
        )
    law = Summarised(columns.n, columns.sample_size)
    dims = add_dimension("summary_row", columns.rows)
    return add_variable(name, law, mean, sigma, observed=columns.response, dims=dims)


def refuse_offset_by_row(offset: Tensor) -> None:
    if not _columns_in(offset):
        raise ValueError(
            "offset needs individual rows, which summary statistics lack. It may be a term made of them."
        )


def _columns_in(tensor: Tensor) -> list[Columns]:
    """Of the terms that it reads."""
    marks = (mark_of(each) for each in ancestors([tensor]) if each.name and each.name.endswith("beta"))
    return [mark.design.columns for mark in marks if mark is not None]


def _source(columns: Columns) -> SummaryStatistics | None:
    return columns.statistics if isinstance(columns, SummarisedColumns) else None
