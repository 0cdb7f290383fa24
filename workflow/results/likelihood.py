"""The log density of each row of a response, under each draw of a result."""

import numpy as np

from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.distributions.covariance import normal_rows
from shrinkzoo.models.families.derivatives import of_one_draw, pointwise
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.quadrature import log_normal_mean
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.record import RATIO
from shrinkzoo.models.regression.design import Design
from shrinkzoo.results.background import raw_draws
from shrinkzoo.results.varying import effects_of
from shrinkzoo.results.view import View
from shrinkzoo.samplers.forms import has_exact_form, response_of
from shrinkzoo.samplers.kernels.completion import filled, stand_in


def add_unshrunk(view: View, eta: Floats, covariates: Floats, offset: Floats) -> Floats:
    """Complete a (draws, rows, responses) linear predictor in place. ``offset`` is (rows, responses or 1)."""
    if np.any(offset):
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
        return (
            design.columns[chosen] * design.columns.scale[chosen, None] + design.columns.centre[chosen, None]
        )

    covariates = original(np.arange(design.columns.first_covariate, len(design.columns))).T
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
    result = eta[..., 0]
    if view.family.is_quadratic:  # The same as below, in place and with nothing to compile.
        result -= y[:, 0]
        np.square(np.divide(result, np.sqrt(2) * spread[:, None], out=result), out=result)
        return np.subtract(-np.log(spread[:, None]) - LOG_ROOT_2PI, result, out=result)
    density = pointwise(view.family)
    for block in blocks(*result.shape):
        result[block] = density(np.array(y[:, 0]), np.array(result[block]), np.array(spread[block]), trials)
    return result


def marginal_log_density(
    view: View, y: Floats, eta: Floats, trials: Floats, variance: Floats | None
) -> Floats:
    """``log_density``, where ``eta`` is uncertain by this ``variance``, in units of any noise's."""
    if variance is None:
        return log_density(view, y, eta, trials)
    if not view.family.is_quadratic:
        sd = np.sqrt(variance)[..., None]
        return log_normal_mean(lambda node: log_density(view, y, eta + node * sd, trials))
    wider = np.sqrt(1 + variance)
    nearer = np.nan_to_num(y) - (np.nan_to_num(y) - eta) / wider[..., None]
    return log_density(view, y, nearer, trials) - np.sum(~np.isnan(y), axis=1) * np.log(wider)


def pointwise_log_likelihood(view: View, design: Design, y: Floats, offset: Floats) -> Floats:
    """(draws, rows): each fitted row's log density given the other rows, which is what leave-one-out needs.

    Given its background, a row's density would depend too much on the row itself. So the background is
    integrated out (Bürkner, Gabry and Vehtari 2021), given the other rows' responses as Gaussian ones.
    """
    eta = fitted_predictor(view, design, offset)
    background = design.background
    if background is None or not (design.can_whiten and has_exact_form(design)):
        if background is not None:
            eta += background.on_rows(raw_draws(view).mT).mT
        for term in design.varying:
            eta += (effects_of(view, term.recorded).mT @ term.columns).mT * term.column_scale
        return log_density(view, y, eta, design.observed.beside)
    whole, noise = _completed(view, design, y, eta)
    vectors = background.vectors
    ratio = view.flat(RATIO) * design.family.latent_variance / noise
    taken = 1 - 1 / (1 + np.outer(ratio, background.values))
    precision = 1 - taken @ vectors**2
    for c in range(y.shape[1]):
        residual = whole[..., c] - eta[..., c]
        residual -= (residual @ vectors.T * taken) @ vectors
        eta[..., c] = whole[..., c] - residual / precision
    variance = noise[:, None] * np.maximum(1 / precision - 1, 0.0)
    return marginal_log_density(view, y, eta, design.observed.beside, variance)


def _completed(view: View, design: Design, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """A whole Gaussian response for each draw, as the sampler makes it, and its variance over any sigma's."""
    noise = np.ones(len(eta))
    if design.likelihood.is_quadratic and not np.isnan(y).any():
        return y, noise
    assert design.background is not None
    rng = np.random.default_rng(0)
    whole = eta + design.background.on_rows(raw_draws(view).mT).mT
    if design.likelihood.is_quadratic:
        for draw, root in enumerate(np.linalg.cholesky(view.spread).mT):
            whole[draw] = filled(rng, y.T, whole[draw].T, root).T
        return whole, noise
    binary = response_of(design, design.observed.y, design.offset)
    for draw in range(len(eta)):
        whole[draw, :, 0], noise[draw] = stand_in(rng, binary, whole[draw, :, 0].copy())
    return whole, noise
