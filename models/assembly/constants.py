"""What a model holds only so that its results can be read without it."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from shrinkzoo.models.distributions.law import add_dimension
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.record import ABOUT, AXIS, BY_FEATURE, GROUP_OF, HIDDEN, MEMBERS, PLACES, SHAPE, SIZES
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.terms.prior import Prior
from shrinkzoo.models.terms.scale_mixture import ScaleMixture


def add_constants(description: Description) -> None:
    """With these a result can be read without the model, even after its labels are reordered or dropped."""

    def add(name: str, values: Any, dimension: str, labels: Any) -> str:
        dimension = add_dimension(dimension, pd.Index(labels))
        pm.Data(name + HIDDEN, values, dims=dimension)
        return dimension

    model = pm.modelcontext(None)
    design = description.design
    groups = description.prior.groups
    about = description.record.to_labels()
    add(ABOUT, np.ones(len(about)), "about", about)
    for key, values in (
        design.by_feature | ({} if description.is_separate else _size_constants(description.prior, design))
    ).items():
        add(BY_FEATURE + key, values, "feature", design.columns.features)
    dims = [add(PLACES["feature"], np.arange(design.p), "feature", design.columns.features)]
    if count := len(design.columns.covariates):
        dims.append(add(PLACES["covariate"], np.arange(count), "covariate", design.columns.covariates))
    if len(groups):
        members = groups.membership.indices.astype(np.int32)
        add(SIZES, groups.sizes, "group", groups.names)
        add(MEMBERS, members, "membership", range(len(members)))
        owners = np.repeat(np.arange(len(groups), dtype=np.int32), groups.sizes)
        add(GROUP_OF, owners, "membership", range(len(members)))
        dims.append(add(PLACES["group"], groups.membership.indptr[:-1], "group", groups.names))
    if "Sigma" in description.variables:
        dims += model.named_vars_to_dims[description.variables["Sigma"].name]
    add(SHAPE, np.array([len(model.coords[dim]) for dim in dims]), AXIS, dims)


def _size_constants(prior: Prior, design: Design) -> dict[str, Floats]:
    """By feature, what tells a result which effects are sizeable, under a continuous prior with groups.

    A size is |beta| times ``sd``, over any sigma. At sigma's prior median it has the prior's law, with scale
    ``size_scale`` * (``weight_floor`` + the weights of the sets that hold the feature) ** (exponent / 2).
    """
    if not isinstance(prior, ScaleMixture) or not len(prior.groups) or not prior.is_proper:
        return {}
    working_sd = _working_sd(design)
    sigma = next(
        (each.value for each in design.likelihood.parameters.each if each.name == "sigma"),
        design.likelihood.reach,
    )
    noise = sigma if design.likelihood.is_quadratic else design.likelihood.reach
    unit = noise if prior.follows_noise else 1.0
    return {
        "sd": working_sd * design.columns.scale[: design.p],
        "size_scale": np.sqrt(prior.base) * working_sd * unit / sigma,
        "weight_floor": prior.floor,
    }


def _working_sd(design: Design) -> Floats:
    squares = design.norms[: design.p]
    if not design.columns.has_intercept:  # The columns may not have been centred.
        squares = squares - (design.columns @ np.ones(design.n))[: design.p] ** 2 / design.n
    return np.sqrt(np.maximum(squares, 0) / (design.sample_size - 1))
