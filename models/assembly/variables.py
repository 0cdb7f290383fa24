"""A term, an intercept, covariates and a family, assembled into a PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.columns.tensors import Snapshot, dims_of, kept_columns
from shrinkzoo.models.distributions.covariance import InverseWishart, NormalRows, RootInverseWishart
from shrinkzoo.models.distributions.law import add_variable, along
from shrinkzoo.models.distributions.product import Predictor, times_columns
from shrinkzoo.models.distributions.summarised import Summarised
from shrinkzoo.models.families.parameters import in_order
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.record import ABOUT, AXIS, BY_FEATURE, GROUP_OF, HIDDEN, MEMBERS, PLACES, SHAPE, SIZES
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.responses import Responses
from shrinkzoo.models.surroundings.unit import Unit
from shrinkzoo.models.terms import normal as background
from shrinkzoo.models.terms.prior import Prior, add_dimension
from shrinkzoo.models.terms.scale_mixture import ScaleMixture

RESERVED = ("intercept", "covariate_effect", "sigma", "dispersion", "y")
"""By a factory, besides what its term reserves."""
Tensors = Mapping[str, Tensor]
"""The arguments that were given as ``pm.Data``, by name."""
Parts = tuple[dict[str, Tensor], Tensor]
"""A regression's free variables, and its response."""


def build(responses: Responses, prior: Prior, tensors: Tensors, arguments: Mapping[str, Any]) -> pm.Model:
    """Add a regression to the open model, or to a new one, and return that model."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        model = pm.Model()
    own = [
        name for each in responses.first.likelihood.parameters.learned for name in (each.name, each.variable)
    ]
    own += [] if responses.first.background is None else background.RESERVED
    remedy = "call the factory inside `with pm.Model('a_name'):`"
    _refuse_taken(model, prior, [*dict.fromkeys([*RESERVED, *own])], remedy)
    with model:
        add = _add_one_response if responses.names is None else _add_several_responses
        variables, response = add(responses, prior, tensors)
        _describe(responses, prior, variables, tensors, response=response, arguments=arguments)
    return model


def build_term(responses: Responses, prior: Prior, tensors: Tensors, *, has_unit: bool) -> Tensor:
    """Add a term to the open model, and return its value."""
    design = responses.first
    model = pm.modelcontext(None)
    _refuse_taken(model, prior, [], "give the term a name=")
    unit = None if has_unit else Unit(model, _prefix() + "beta")
    scale = pt.constant(design.likelihood.unit, dtype="float64") if unit is None else unit()
    setting = replace(responses.setting, unit=scale)
    dims = (add_dimension("feature", design.columns.features),)
    variables = prior.add_to_model(setting, dims, design.likelihood.reach * scale)
    _describe(responses, prior, variables, tensors, unit=unit)
    return _predictor(design, [variables["beta"]], tensors)


def _refuse_taken(model: pm.Model, prior: Prior, others: Sequence[str], remedy: str) -> None:
    names = ("beta", *others, ABOUT + HIDDEN, *prior.reserved)
    if taken := [name for name in names if model.name_for(name) in model.named_vars]:
        raise ValueError(
            f"The open model already has variables named {listed(taken)}, which {prior.name} reserves. "
            f"Rename them, or {remedy} to give its own a prefix."
        )


def _describe(responses: Responses, prior: Prior, variables: Tensors, tensors: Tensors, **more: Any) -> None:
    model = pm.modelcontext(None)
    data = Snapshot(tensors.values())
    description = Description(responses, prior, _prefix(), variables, data=data, **more)
    _add_constants(model, description)
    description.mark()


def _prefix() -> str:
    prefix = pm.modelcontext(None).prefix
    return f"{prefix}::" if prefix else ""


def _add_one_response(responses: Responses, prior: Prior, tensors: Tensors) -> Parts:
    design = responses.first
    own = _add_parameters(design, responses.noise_scale)
    variables = {each.variable: own[each.name] for each in design.likelihood.parameters.learned}
    noise = (
        own["sigma"]
        if design.likelihood.is_quadratic
        else pt.constant(design.likelihood.reach * design.likelihood.unit, dtype=float)
    )
    variables |= prior.add_to_model(
        responses.setting, (add_dimension("feature", design.columns.features),), noise
    )

    if responses.noise_scale is None:
        sd = np.sqrt(design.unshrunk_prior()[1]) * design.likelihood.unit
    else:
        sd = design.conjugate_sd * noise
    sd = sd / design.columns.scale[design.p :]
    blocks = [variables["beta"]]
    if len(design.columns.covariates):
        dims = add_dimension("covariate", design.columns.covariates)
        each = sd[int(design.columns.has_intercept) :]
        variables["covariate_effect"] = pm.Normal("covariate_effect", 0.0, each, dims=dims)
        blocks.append(variables["covariate_effect"])
    for parameter in design.likelihood.parameters.ordered:
        own[parameter.name] = in_order(own[parameter.name], pt)
        shown = own[parameter.name] + (_at_column_means(design, blocks) if design.family.has_levels else 0.0)
        pm.Deterministic(parameter.name, shown, dims=dims_of(variables[parameter.variable]))
    if design.columns.has_intercept:
        shift = _at_column_means(design, blocks)
        variables["intercept"] = pm.Normal(
            "intercept", design.likelihood.level * design.likelihood.unit - shift, sd[0]
        )
        blocks.insert(1, (variables["intercept"] + shift)[None])

    eta = _predictor(design, blocks, tensors)
    if design.background is not None:
        eta += _add_background(design, variables, noise**2 * design.family.latent_variance, tensors)
    if not design.columns.are_individuals:
        law = Summarised(design.n, design.sample_size)
        dims = add_dimension("summary_row", design.columns.rows)
        return variables, add_variable("y", law, eta, noise, observed=design.observed.original_y, dims=dims)
    if design.has_offset:
        eta += (
            design.offset * design.likelihood.unit if design.offset_tensor is None else design.offset_tensor
        )
    beside = design.observed.beside
    trials = beside[0] if "X" in tensors and np.ptp(beside) == 0 else beside
    trials = tensors.get("trials", tensors.get("event", trials))
    observed = _observed(design.observed.original_y, tensors, design.observed.original_y)
    rows = _rows(design, eta, tensors)
    _add_by_row(design, tensors)
    return variables, add_variable("y", design.family, eta, *own.values(), trials, observed=observed, **rows)


def _add_by_row(design: Design, tensors: Tensors) -> None:
    """Which events were seen, or the trials. A result's ``y`` means little without them."""
    model = pm.modelcontext(None)
    for name, values in design.observed.by_row.items():
        is_needed = design.family.is_censored or (values > 1).any()
        if is_needed and name not in tensors and model.name_for(name) not in model.named_vars:
            dims = None if "X" in tensors else add_dimension("observation", design.columns.rows)
            pm.Data(name, values.astype(int), dims=dims)


def _add_parameters(design: Design, noise_scale: float | None) -> dict[str, Tensor]:
    """The family's own. Those that are held are constants."""
    if noise_scale is not None and design.likelihood.is_quadratic and design.likelihood.spread is None:
        log = pm.distributions.transforms.log
        scale = noise_scale * design.likelihood.unit**2
        return {"sigma": add_variable("sigma", RootInverseWishart(), scale, default_transform=log)}
    return {
        each.name: each.add_to_model(
            None if each.labels is None else add_dimension(each.labels.name, each.labels)
        )
        for each in design.likelihood.parameters.each
    }


def _add_background(
    design: Design, variables: dict[str, Tensor], noise_variance: Tensor, tensors: Tensors, *across: str
) -> Tensor:
    """Its value in each row. Its free variables join ``variables``."""
    assert design.background is not None
    if "X" in tensors:
        raise ValueError(
            "A background belongs to the fitted rows, and cannot follow pm.set_data. Give X as numbers, and "
            "use shrinkzoo.predict for new rows."
        )
    own, value = background.add_to_model(design.background, noise_variance, across)
    variables |= own
    beta = variables["beta"]
    unshrunk = pt.zeros((len(design.columns) - design.p, *beta.shape[1:]))
    sparse = times_columns(pt.concatenate([beta, unshrunk]).T * design.columns.scale, design.columns.values)
    variance = design.background.row_variance
    background.add_shares(variance(value.T), variance(sparse), noise_variance, across)
    background.add_loadings(design.background, design.columns.features)
    return value


def _predictor(design: Design, blocks: list[Tensor], tensors: Tensors) -> Tensor:
    """From beta, any intercept at the columns' means, and any covariate effects. It has no offset."""
    coef = pt.concatenate(blocks)
    if not {"X", "covariates"} & set(tensors):
        return _marked(times_columns(coef.T * design.columns.scale, design.columns.values).T)
    total = coef[design.p] if design.columns.has_intercept else 0.0
    parts = {
        "X": (slice(design.p), design.columns.kept),
        "covariates": (slice(design.columns.first_covariate, None), design.columns.kept_covariates),
    }
    for key, (at, kept) in parts.items():
        if key in tensors and len(kept.positions):
            total += pt.dot(kept_columns(tensors[key], kept), coef[at]) - pt.dot(
                design.columns.centre[at], coef[at]
            )
        elif len(kept.positions):
            total += times_columns(coef[at].T * design.columns.scale[at], design.columns[at]).T
    return _marked(total)


def _marked(predictor: Tensor) -> Tensor:
    return Predictor(_prefix())(predictor)


def _rows(design: Design, eta: Tensor, tensors: Tensors, *across: str) -> dict[str, Any]:
    """The response's dimensions and shape. Under ``pm.Data`` they follow X's rows."""
    if "X" not in tensors:
        return along((add_dimension("observation", design.columns.rows), *across))
    rows = dims_of(tensors["X"])[:1]
    return {"shape": tuple(eta.shape)} | ({"dims": (*rows, *across)} if any(rows) else {})


def _observed(y: Any, tensors: Tensors, otherwise: Any) -> Any:
    if "y" not in tensors:
        return otherwise
    if not np.array_equal(tensors["y"].eval(mode="FAST_COMPILE"), y, equal_nan=True):
        raise ValueError(
            "In pm.Data, y must be a vector of the numbers to be fitted: code levels as 0, 1, ..."
        )
    return tensors["y"]


def _add_several_responses(responses: Responses, prior: Prior, tensors: Tensors) -> Parts:
    assert responses.noise_scale is not None
    design = responses.first
    q = responses.q
    unit = responses.unit
    across = add_dimension("response", responses.names)
    square = (across, add_dimension("other_response", responses.names))
    covariance = add_variable(
        "Sigma", InverseWishart(q), responses.noise.scale * np.outer(unit, unit), dims=square
    )
    dims = (add_dimension("feature", design.columns.features), across)
    variables = {"Sigma": covariance} | prior.add_to_model(responses.setting, dims, covariance)

    wide = design.conjugate_sd**2 * covariance
    blocks = [variables["beta"]]
    if len(design.columns.covariates):
        dims = (add_dimension("covariate", design.columns.covariates), across)
        mean = np.zeros((len(design.columns.covariates), q))
        each = wide / design.columns.scale[design.columns.first_covariate :, None, None] ** 2
        variables["covariate_effect"] = add_variable("covariate_effect", NormalRows(q), mean, each, dims=dims)
        blocks.append(variables["covariate_effect"])
    if design.columns.has_intercept:
        shift = _at_column_means(design, blocks)
        level = responses.level * unit - shift
        variables["intercept"] = add_variable("intercept", NormalRows(q), level, wide, dims=across)
        blocks.insert(1, (variables["intercept"] + shift)[None])

    observed, offset = responses.observed_and_offset()
    eta = _predictor(design, blocks, tensors)
    if design.background is not None:
        eta += _add_background(design, variables, covariance, tensors, across)
    if design.has_offset:
        offset = offset if design.offset_tensor is None else design.offset_tensor
        eta += offset[:, None] if offset.ndim == 1 else offset
    return variables, add_variable(
        "y",
        NormalRows(q, gaps=bool(np.isnan(observed).any())),
        eta,
        covariance,
        # As an array, its gaps would become variables of their own.
        observed=_observed(observed, tensors, pt.constant(observed, name=_prefix() + "y")),
        **_rows(design, eta, tensors, across),
    )


def _at_column_means(design: Design, slopes: list[Tensor]) -> Tensor:
    """The intercept's prior is on the linear predictor there, so that no column's origin matters."""
    return pt.dot(
        np.delete(design.columns.centre, [design.p] if design.columns.has_intercept else []),
        pt.concatenate(slopes),
    )


def _add_constants(model: pm.Model, description: Description) -> None:
    """With these a result can be read without the model, even after its labels are reordered or dropped."""

    def add(name: str, values: Any, dimension: str, labels: Any) -> str:
        dimension = add_dimension(dimension, pd.Index(labels))
        pm.Data(name + HIDDEN, values, dims=dimension)
        return dimension

    design = description.design
    groups = description.prior.groups
    about = description.record.to_labels()
    add(ABOUT, np.ones(len(about)), "about", about)
    for key, values in (design.by_feature | _size_constants(description.prior, design)).items():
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
