"""Tests and intervals about a mode."""

import warnings

from shrinkzoo.em.latent.background import with_overlap
from shrinkzoo.em.latent.relaxed import working_coefficients
from shrinkzoo.em.result import Inference, MapFit, labelled
from shrinkzoo.models.inference.linearised import linearise
from shrinkzoo.models.inference.polygenic import polygenic_share
from shrinkzoo.models.inference.significance import (
    for_any_response,
    least_squares_tests,
    unrivalled_for_any_response,
)
from shrinkzoo.models.inference.uncertainty import uncertainty_of
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.numerics.memo import Later
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design


def later_inference(
    fit: MapFit, posed: Description, given: Description, *, is_alone: bool
) -> Later[Inference]:
    """``posed`` is the regression that the algorithm fitted, and ``given`` the one that the user wrote."""
    design = posed.design
    # Least squares would misjudge such rows, as under a multivariate normal.
    is_linked = not design.likelihood.is_concave and design.likelihood.links_rows(
        working_coefficients(fit, design) @ design.columns, len(design.columns.rows)
    )
    if is_linked and posed.prior.point_mass:
        warnings.warn(
            "This likelihood links its rows, and a search among point masses weighs each row alone, so it "
            "may select wrongly. Use sample, which is exact.",
            stacklevel=3,
        )
    alone = given.with_current_offset() if is_alone else None

    def compute() -> Inference:
        with one_thread():
            found = Inference() if is_linked else _by_least_squares(fit, posed, given.design)
            return found._replace(polygenic_share=None if alone is None else polygenic_share(alone))

    return Later(compute)


def _by_least_squares(fit: MapFit, posed: Description, given: Design) -> Inference:
    columns = posed.design.columns
    parts = [fit.beta, fit.intercept if columns.has_intercept else None, fit.covariate_effect]
    responses = linearise(posed.responses.designs, parts, fit.spreads)
    tests = [least_squares_tests(response) for response in responses]
    uncertainty = uncertainty_of(responses, [each.spread for each in tests], is_sparse=fit.sparse)
    return Inference(
        labelled(for_any_response(tests), feature=columns.features),
        labelled(unrivalled_for_any_response(tests), feature=columns.features),
        with_overlap(uncertainty, fit, given),
    )
