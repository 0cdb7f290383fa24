"""A term, an intercept, covariates and a family, assembled into a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.arrays import Tensor
from shrinkzoo.models.data.design import LOG_SPREAD_SD, Design
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.responses import Responses
from shrinkzoo.models.data.scalars import as_choice
from shrinkzoo.models.description import Description
from shrinkzoo.models.distributions.covariance import InverseWishart, NormalRows, RootInverseWishart
from shrinkzoo.models.distributions.law import add_variable
from shrinkzoo.models.distributions.product import times_columns
from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.record import ABOUT, AXIS, BY_FEATURE, MEMBERS, PLACES, SHAPE, SIZES
from shrinkzoo.models.term import Prior, add_dimension

RESERVED = ("beta", "intercept", "covariate_effect", "sigma", "dispersion", "y", ABOUT)
Parts = tuple[dict[str, Tensor], Tensor]
"""A regression's free variables, and its response."""


def build(responses: Responses, prior: Prior, arguments: Mapping[str, Any]) -> pm.Model:
    """Add a regression to the open model, or to a new one, and return that model."""
    if prior.point_mass:
        possible = [name for name, family in FAMILIES.items() if family.has_latent_normal]
        as_choice(responses.first.family.name, f"family, for {prior.name},", possible)
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        model = pm.Model()
    taken = [name for name in (*RESERVED, *prior.reserved) if model.name_for(name) in model.named_vars]
    if taken:
        raise ValueError(
            f"The open model already has variables named {listed(taken)}, which {prior.name} reserves. "
            "Rename them, or call the factory inside `with pm.Model('a_name'):` to give its own a prefix."
        )
    with model:
        add = _add_one_response if responses.names is None else _add_several_responses
        description = Description(responses, prior, *add(responses, prior), arguments)
        _add_constants(model, description)
    description.mark()
    return model


def _add_one_response(responses: Responses, prior: Prior) -> Parts:
    design = responses.first
    variables = _add_spread(design, responses.noise_scale)
    if design.spread is None:
        (spread,) = variables.values()
    else:
        spread = pt.constant(design.spread * design.y_scale, dtype="float64")
    noise = spread if design.family.has_noise_scale else pt.constant(1.0, dtype="float64")
    variables |= prior.add_to_model(responses.setting, (add_dimension("feature", design.features),), noise)

    if responses.noise_scale is None:
        sd = np.sqrt(design.unshrunk_prior()[1]) * design.y_scale
    else:
        sd = design.conjugate_sd * noise
    sd = sd / design.scale[design.p :]
    blocks = [variables["beta"]]
    if len(design.covariates):
        dims = add_dimension("covariate", design.covariates)
        each = sd[int(design.has_intercept) :]
        variables["covariate_effect"] = pm.Normal("covariate_effect", 0.0, each, dims=dims)
        blocks.append(variables["covariate_effect"])
    if design.has_intercept:
        shift = _at_column_means(design, blocks)
        variables["intercept"] = pm.Normal("intercept", design.null_eta * design.y_scale - shift, sd[0])
        blocks.insert(1, (variables["intercept"] + shift)[None])

    offset = design.offset * design.y_scale if design.offset_tensor is None else design.offset_tensor
    eta = times_columns(pt.concatenate(blocks) * design.scale, design.columns) + offset
    rows = add_dimension("observation", design.rows)
    observed = design.original_y
    return variables, add_variable(
        "y", design.family, eta, spread, design.trials, observed=observed, dims=rows
    )


def _add_spread(design: Design, noise_scale: float | None) -> dict[str, Tensor]:
    """Sigma or the dispersion, if it is learned."""
    if design.spread is not None:
        return {}
    name = str(design.family.spread_name)
    if noise_scale is None:
        return {name: pm.LogNormal(name, np.log(design.y_spread * design.y_scale), LOG_SPREAD_SD)}
    scale = noise_scale * design.y_scale**2
    log = pm.distributions.transforms.log
    return {name: add_variable(name, RootInverseWishart(), scale, default_transform=log)}


def _add_several_responses(responses: Responses, prior: Prior) -> Parts:
    assert responses.noise_scale is not None
    design = responses.first
    q = responses.q
    unit = responses.stacked("y_scale")
    across = add_dimension("response", responses.names)
    square = (across, add_dimension("other_response", responses.names))
    covariance = add_variable("Sigma", InverseWishart(q), responses.noise_scale * unit**2, dims=square)
    dims = (add_dimension("feature", design.features), across)
    variables = {"Sigma": covariance} | prior.add_to_model(responses.setting, dims, covariance)

    wide = design.conjugate_sd**2 * covariance
    blocks = [variables["beta"]]
    if len(design.covariates):
        dims = (add_dimension("covariate", design.covariates), across)
        mean = np.zeros((len(design.covariates), q))
        each = wide / design.scale[design.first_covariate :, None, None] ** 2
        variables["covariate_effect"] = add_variable("covariate_effect", NormalRows(q), mean, each, dims=dims)
        blocks.append(variables["covariate_effect"])
    if design.has_intercept:
        shift = _at_column_means(design, blocks)
        level = responses.stacked("null_eta") * unit - shift
        variables["intercept"] = add_variable("intercept", NormalRows(q), level, wide, dims=across)
        blocks.insert(1, (variables["intercept"] + shift)[None])

    observed, offset = responses.observed_and_offset()
    offset = offset if design.offset_tensor is None else design.offset_tensor
    eta = times_columns(pt.concatenate(blocks).T * design.scale, design.columns).T
    return variables, add_variable(
        "y",
        NormalRows(q, gaps=bool(np.isnan(observed).any())),
        eta + (offset[:, None] if offset.ndim == 1 else offset),
        covariance,
        observed=pt.constant(observed),  # As an array, its gaps would become variables of their own.
        dims=(add_dimension("observation", design.rows), across),
    )


def _at_column_means(design: Design, slopes: list[Tensor]) -> Tensor:
    """The intercept's prior is on the linear predictor there, so that no column's origin matters."""
    return pt.dot(np.delete(design.centre, design.p), pt.concatenate(slopes))


def _add_constants(model: pm.Model, description: Description) -> None:
    """With these a result can be read without the model, even after its labels are reordered or dropped."""

    def add(name: str, values: Any, dimension: str, labels: Any) -> str:
        dimension = add_dimension(dimension, pd.Index(labels))
        pm.Data(name, values, dims=dimension)
        return dimension

    design = description.design
    groups = description.prior.groups
    about = description.record.to_labels()
    add(ABOUT, np.ones(len(about)), "about", about)
    for key, values in design.by_feature.items():
        add(BY_FEATURE + key, values, "feature", design.features)
    dims = [add(PLACES["feature"], np.arange(design.p), "feature", design.features)]
    if count := len(design.covariates):
        dims.append(add(PLACES["covariate"], np.arange(count), "covariate", design.covariates))
    if len(groups):
        members = groups.membership.indices.astype(np.int32)
        add(SIZES, groups.sizes, "group", groups.names)
        add(MEMBERS, members, "membership", range(len(members)))
        dims.append(add(PLACES["group"], groups.membership.indptr[:-1], "group", groups.names))
    if "Sigma" in description.variables:
        dims += model.named_vars_to_dims[description.variables["Sigma"].name]
    add(SHAPE, np.array([len(model.coords[dim]) for dim in dims]), AXIS, dims)
