"""A finished iteration as a ``MapFit``."""

from typing import Any

import numpy as np
from scipy import special

from shrinkzoo.em.loop import Iteration
from shrinkzoo.em.result import MapFit, labelled
from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.description import Description


def report(description: Description, course: Iteration, fit: Iwls, errors: Floats, **fields: Any) -> MapFit:
    """Put a finished fit and its working standard errors in original units."""
    design = description.design
    family = description.design.family
    p = design.p
    first = design.columns.first_covariate
    coef = design.to_original(fit.coef + design.prior_mean)
    se = errors * design.unit
    statistic = -np.abs(np.divide(coef[:p], se[:p], out=np.zeros(p), where=se[:p] > 0))
    df = (
        float(design.sample_size)
        if design.likelihood.spread is None and family.phi_power is not None
        else np.inf
    )
    spread = fit.spread * design.likelihood.unit
    deviance = -2 * (fit.log_likelihood - design.sample_size * float(np.log(design.likelihood.unit)))
    has_covariates = len(design.columns.covariates) > 0
    beta = labelled(coef[:p] + 0.0, feature=design.columns.features)
    return MapFit(
        beta=beta,
        se=beta.copy(deep=False, data=se[:p]),
        p_value=beta.copy(deep=False, data=2 * special.stdtr(df, statistic)),
        df=df,
        intercept=float(coef[p]) if design.columns.has_intercept else 0.0,
        covariate_effect=labelled(coef[first:], covariate=design.columns.covariates)
        if has_covariates
        else None,
        covariate_se=labelled(se[first:], covariate=design.columns.covariates) if has_covariates else None,
        sigma=spread if family.spread_name == "sigma" else None,
        dispersion=None if family.spread_name is None else spread ** (family.phi_power or 1),
        **design.likelihood.at_mode(fit.eta, fit.theta, deviance),
        objective=np.array(course.objective),
        converged=course.converged and not fit.interpolates,
        interpolates=fit.interpolates,
        groups=description.prior.groups,
        about=description.record.to_text(),
        **fields,
    )
