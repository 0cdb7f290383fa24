"""A likelihood as the kernels take it."""

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.design import Design
from shrinkzoo.samplers.kernels.likelihood import (
    BINOMIAL,
    GAMMA,
    GAUSSIAN,
    GRAPH,
    NEGATIVE_BINOMIAL,
    POISSON,
    PROBIT,
    Response,
)

CODES = {
    "gaussian": GAUSSIAN,
    "binomial": BINOMIAL,
    "probit": PROBIT,
    "poisson": POISSON,
    "negative_binomial": NEGATIVE_BINOMIAL,
    "gamma": GAMMA,
}


def response_of(design: Design, y: Floats, offset: Floats) -> Response:
    if not design.likelihood.is_concave:
        return Response(GRAPH, np.zeros(0), np.zeros(0), offset)
    trials = design.observed.beside
    return Response(
        CODES[design.family.name], y, trials, offset, design.columns.empty_rows, bool((trials == 1).all())
    )
