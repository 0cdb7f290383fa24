"""The log density of each row of a response, under each draw of a result."""

import numpy as np

from shrinkzoo.em.common.derivatives import of_one_draw, pointwise
from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.data.columns import blocks
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.distributions.covariance import normal_rows
from shrinkzoo.results.view import View


def add_unshrunk(view: View, eta: Floats, covariates: Floats, offset: Floats) -> Floats:
    """Complete a (draws, rows, responses) linear predictor in place. ``offset`` is (rows, responses or 1)."""
    eta += offset
    if "centre" in view.by_feature:
        eta -= view.at_column_means[:, None, None]
    if "intercept" in view.variables:
        eta += view.flat("intercept").reshape(len(eta), 1, -1)
    if covariates.size:
        eta += covariates @ view.flat("covariate_effect").reshape(len(eta), covariates.shape[1], -1)
    return eta


def fitted_predictor(view: View, design: Design, offset: Floats) -> Floats:
    """The linear predictor of a design's own rows, in original units."""

    def original(chosen: Ints) -> Floats:
        return design.columns[chosen] * design.scale[chosen, None] + design.centre[chosen, None]

    covariates = original(np.arange(design.first_covariate, len(design.columns))).T
    return add_unshrunk(view, view.beta.times(original), covariates, offset)


def log_density(view: View, y: Floats, eta: Floats, trials: Floats) -> Floats:
    """(draws, rows), for ``y`` of shape (rows, responses). It may overwrite ``eta``."""
    if view.family.own:
        own = view.own
        density = of_one_draw(view.family, tuple(each.ndim - 1 for each in own))
        return np.array([density(y[:, 0], *draw, trials) for draw in zip(eta[..., 0], *own, strict=True)])
    spread = view.spread
    if spread.ndim == 3:
        return normal_rows(y - eta, spread)
    density = pointwise(view.family)
    result = eta[..., 0]
    for block in blocks(*result.shape):
        result[block] = density(np.array(y[:, 0]), np.array(result[block]), np.array(spread[block]), trials)
    return result
