"""A term, an intercept, covariates and a family, assembled into a PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.assembly.constants import add_constants
from shrinkzoo.models.assembly.statistics import add_summarised, refuse_offset_by_row
from shrinkzoo.models.columns.tensors import Snapshot, dims_of, kept_columns
from shrinkzoo.models.distributions.covariance import InverseWishart, NormalRows, RootInverseWishart
from shrinkzoo.models.distributions.law import add_dimension, add_variable, along
from shrinkzoo.models.distributions.product import Predictor, times_columns
from shrinkzoo.models.families.parameters import in_order
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.record import ABOUT, HIDDEN
from shrinkzoo.models.regression.description import SHARED, Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.information import link_variance
from shrinkzoo.models.surroundings.unit import Unit
from shrinkzoo.models.terms import normal
from shrinkzoo.models.terms.normal import Surroundings
from shrinkzoo.models.terms.prior import Prior

RESERVED = ("intercept", "covariate_effect", "sigma", "dispersion", "y")
"""By a factory, besides what its term reserves."""
Tensors = Mapping[str, Tensor]
"""The arguments that were given as ``pm.Data``, by name."""
Parts = tuple[dict[str, Tensor], Tensor]
"""A regression's free variables, and its response."""


def add_regression(description: Description, tensors: Tensors) -> None:
    """Add a factory's variables and its response to the open model."""
    design = description.design
    own = [name for each in design.likelihood.parameters.learned for name in (each.name, each.variable)]
    own += [name for term in design.normal_terms for name in term.reserved]
    model = pm.modelcontext(None)
    passed = {name for name, each in description.hyperparameters.items() if each.name == model.name_for(name)}
    names = [name for name in dict.fromkeys([*RESERVED, *own]) if name not in passed]
    _refuse_taken(description.prior, names, "call the factory inside `with pm.Model('a_name'):`")
    add = _add_one_response if description.responses.names is None else _add_several_responses
    variables, response = add(description, tensors)
    _describe(replace(description, variables=variables, response=response), tensors)


def add_term(description: Description, tensors: Tensors, *, has_unit: bool) -> Tensor:
    """Add a term to the open model, and return its value."""
    design = description.design
    _refuse_taken(description.prior, [], "give the term a name=")
    unit = None if has_unit else Unit(pm.modelcontext(None), _prefix() + "beta")
    scale = pt.constant(design.likelihood.unit, dtype="float64") if unit is None else unit()
    noise = description.hyperparameters.get("unit", design.likelihood.reach * scale)
    setting = replace(description.responses.setting, unit=noise if design.columns.is_standardised else scale)
    dims = (add_dimension("feature", design.columns.features),)
    variables = _symbolic_prior(description).add_to_model(setting, dims, noise)
    _describe(replace(description, variables=variables, unit=unit), tensors)
    return _predictor(design, [variables["beta"]], tensors)


def _symbolic_prior(description: Description) -> Prior:
    own = {name: each for name, each in description.hyperparameters.items() if name not in SHARED}
    return description.prior.given(**own) if own else description.prior


def _refuse_taken(prior: Prior, others: Sequence[str], remedy: str) -> None:
    model = pm.modelcontext(None)
    names = ("beta", *others, ABOUT + HIDDEN, *prior.reserved)
    if taken := [name for name in names if model.name_for(name) in model.named_vars]:
        raise ValueError(
            f"The open model already has variables named {listed(taken)}, which {prior.name} reserves. "
            f"Rename them, or {remedy} to give its own a prefix."
        )


def _describe(description: Description, tensors: Tensors) -> None:
    description = replace(description, prefix=_prefix(), data=Snapshot(tensors.values()))
    add_constants(description)
    description.mark()


def _add_one_response(description: Description, tensors: Tensors) -> Parts:
    responses = description.responses
    design = description.design
    columns, likelihood = design.columns, design.likelihood
    own = _add_parameters(description)
    variables = {each.variable: own[each.name] for each in likelihood.parameters.learned}
    reach = pt.constant(likelihood.reach * likelihood.unit, dtype=float)
    noise = own["sigma"] if likelihood.is_quadratic else reach
    dims = (add_dimension("feature", columns.features),)
    variables |= _symbolic_prior(description).add_to_model(responses.setting, dims, noise)

    is_conjugate = responses.noise_scale is not None
    relative = design.conjugate_sd if is_conjugate else design.unshrunk_sd or design.family.unshrunk_sd
    sd = description.hyperparameters.get("unshrunk_sd", relative) * (noise if is_conjugate else reach)
    blocks = [variables["beta"]]
    if len(columns.covariates):
        each = sd / columns.scale[columns.first_covariate :]
        along_covariates = along(add_dimension("covariate", columns.covariates))
        variables["covariate_effect"] = pm.Normal("covariate_effect", 0.0, each, **along_covariates)
        blocks.append(variables["covariate_effect"])
    for parameter in likelihood.parameters.ordered:
        own[parameter.name] = in_order(own[parameter.name], pt)
        shown = own[parameter.name] + (_at_column_means(design, blocks) if design.family.has_levels else 0.0)
        pm.Deterministic(parameter.name, shown, dims=dims_of(variables[parameter.variable]))
    if columns.has_intercept:
        shift = _at_column_means(design, blocks)
        variables["intercept"] = pm.Normal("intercept", likelihood.level * likelihood.unit - shift, sd)
        blocks.insert(1, (variables["intercept"] + shift)[None])

    eta = _predictor(design, blocks, tensors)
    if design.normal_terms:
        variance = (noise if responses.normal_unit is None else reach) ** 2 * design.family.latent_variance
        eta += _add_normal_terms(design, variables, variance, _link_variance(design, own), tensors)
    if design.has_offset:
        eta += design.offset * likelihood.unit if design.offset_tensor is None else design.offset_tensor
    y = design.observed.original_y
    if not columns.are_individuals:
        if design.has_offset:
            refuse_offset_by_row(design.offset_tensor)
        return variables, add_summarised("y", columns, eta, noise)
    beside = design.observed.beside
    trials = beside[0] if "X" in tensors and np.ptp(beside) == 0 else beside
    trials = tensors.get("trials", tensors.get("event", trials))
    rows = _rows(design, eta, tensors)
    _add_by_row(design, tensors)
    return variables, add_variable(
        "y", design.family, eta, *own.values(), trials, observed=_observed(y, tensors, y), **rows
    )


def _add_parameters(description: Description) -> dict[str, Tensor]:
    """The family's own. Those that are held are constants, or the tensors that were given."""
    likelihood = description.design.likelihood
    given = description.hyperparameters
    k = description.responses.noise_scale
    if k is not None and likelihood.is_quadratic and likelihood.spread is None:
        log = pm.distributions.transforms.log
        scale = given.get("k", k) * likelihood.unit**2
        return {"sigma": add_variable("sigma", RootInverseWishart(), scale, default_transform=log)}
    model = pm.modelcontext(None)
    own = {}
    for each in likelihood.parameters.each:
        if each.name not in given:
            dim = None if each.labels is None else add_dimension(each.labels.name, each.labels)
            own[each.name] = each.add_to_model(dim)
        elif given[each.name].name == model.name_for(each.name):
            own[each.name] = given[each.name]
        else:  # Results look for it under this name.
            own[each.name] = pm.Deterministic(each.name, given[each.name])
    return own


def _link_variance(design: Design, own: Tensors) -> Tensor:
    """Of the noise, on the scale of the linear predictor."""
    if design.family.has_noise_scale:
        return own["sigma"] ** 2
    return pt.constant(link_variance(design), dtype=float)


def _add_normal_terms(
    design: Design, variables: dict[str, Tensor], unit: Tensor, noise: Tensor, tensors: Tensors, *across: str
) -> Tensor:
    """Their sum in each row. Their free variables join ``variables``.

    Their variances are in that ``unit``, and their shares are beside that ``noise``: variances, or Sigmas.
    """
    if "X" in tensors:
        raise ValueError(
            "A background and varying effects belong to the fitted rows, and cannot follow pm.set_data. Give "
            "X as numbers, and use shrinkzoo.predict for new rows."
        )
    columns = design.columns
    beta = variables["beta"]
    unshrunk = pt.zeros((len(columns) - columns.p, *beta.shape[1:]))
    sparse = times_columns(pt.concatenate([beta, unshrunk]).T * columns.scale, columns.values)
    total = 0.0
    for term in design.normal_terms:
        own, value = normal.add_to_model(term, unit, across)
        term.add_summaries(own, value, Surroundings(columns.features, sparse, unit, noise, across))
        variables |= own
        total += value
    return total


def _add_several_responses(description: Description, tensors: Tensors) -> Parts:
    responses = description.responses
    design = responses.first
    columns = design.columns
    q = responses.q
    unit = responses.unit
    given = description.hyperparameters
    across = add_dimension("response", responses.names)
    square = (across, add_dimension("other_response", responses.names))
    scale = responses.noise.scale * np.outer(unit, unit)
    scale = scale * given["k"] / responses.noise_scale if "k" in given else scale
    covariance = add_variable("Sigma", InverseWishart(q), scale, dims=square)
    dims = (add_dimension("feature", columns.features), across)
    variables = {"Sigma": covariance}
    setting, noise = responses.setting, covariance
    if description.is_separate:
        setting, noise = replace(setting, unit=unit), pt.as_tensor(np.sqrt(np.diag(scale)))
    variables |= _symbolic_prior(description).add_to_model(setting, dims, noise)

    wide = given.get("unshrunk_sd", design.conjugate_sd) ** 2 * covariance
    blocks = [variables["beta"]]
    if len(columns.covariates):
        dims = (add_dimension("covariate", columns.covariates), across)
        mean = np.zeros((len(columns.covariates), q))
        each = wide / columns.scale[columns.first_covariate :, None, None] ** 2
        variables["covariate_effect"] = add_variable("covariate_effect", NormalRows(q), mean, each, dims=dims)
        blocks.append(variables["covariate_effect"])
    if columns.has_intercept:
        shift = _at_column_means(design, blocks)
        level = responses.level * unit - shift
        variables["intercept"] = add_variable("intercept", NormalRows(q), level, wide, dims=across)
        blocks.insert(1, (variables["intercept"] + shift)[None])

    observed, offset = responses.observed_and_offset()
    eta = _predictor(design, blocks, tensors)
    if design.normal_terms:
        eta += _add_normal_terms(design, variables, covariance, covariance, tensors, across)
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


def _prefix() -> str:
    prefix = pm.modelcontext(None).prefix
    return f"{prefix}::" if prefix else ""


def _add_by_row(design: Design, tensors: Tensors) -> None:
    """Which events were seen, or the trials. A result's ``y`` means little without them."""
    model = pm.modelcontext(None)
    for name, values in design.observed.by_row.items():
        is_needed = design.family.is_censored or (values > 1).any()
        if is_needed and name not in tensors and model.name_for(name) not in model.named_vars:
            dims = None if "X" in tensors else add_dimension("observation", design.columns.rows)
            pm.Data(name, values.astype(int), dims=dims)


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


def _at_column_means(design: Design, slopes: list[Tensor]) -> Tensor:
    """The intercept's prior is on the linear predictor there, so that no column's origin matters."""
    return pt.dot(
        np.delete(design.columns.centre, [design.p] if design.columns.has_intercept else []),
        pt.concatenate(slopes),
    )
