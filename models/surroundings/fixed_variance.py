"""The likelihoods of a regression that fix the response's variance, each as a design of its family."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.columns.storage import combine
from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.inputs.offsets import evaluate, is_random
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.preparation import prepare

Points = Sequence[Mapping[str, Any]]


def with_fixed_variance(description: Description, model: pm.Model, points: Points) -> Iterator[Design]:
    """What the rest of a user's model adds to the linear predictor is an offset, averaged over ``points``."""
    design = description.design
    if description.response is not None and _fixes_variance(design):
        if not is_random(design.offset_tensor):
            yield design
        else:
            offset = np.mean(_at(design.offset_tensor, model, points), axis=0) / design.likelihood.unit
            yield description.with_design(offset=offset + np.zeros(design.n)).design
    for rv in model.root.observed_RVs:
        if (stated := _stated(rv)) is None or description.variables["beta"] not in ancestors([stated[1]]):
            continue
        family, mean, arguments = stated
        y = evaluate(model.root.rvs_to_values[rv])
        means = _at(mean, model, points)
        if y.shape == (design.n,) == means.shape[1:] and np.ptp(y):
            beta = np.mean([point[description.variables["beta"].name] for point in points], axis=0)
            term = combine(beta * design.columns.scale[: design.p], design.columns[: design.p])
            X = design.columns.original_features
            offset = FAMILIES[family].link(means).mean(axis=0) - term
            with warnings.catch_warnings(action="ignore"):
                restated = prepare(X, y, family=family, offset=offset, **arguments)
            yield restated


def _fixes_variance(design: Design) -> bool:
    """A background takes up any excess, and one trial leaves no room for it."""
    family = design.family
    if (
        design.likelihood.spread is None
        or family.own
        or design.normal_terms
        or not design.columns.are_individuals
    ):
        return False
    return not family.has_trials or bool((design.observed.beside > 1).any())


def _stated(rv: Tensor) -> tuple[str, Tensor, dict[str, Any]] | None:
    """The family, the mean of one trial, and a factory's arguments."""
    op = rv.owner.op
    if isinstance(op, pm.Poisson):
        return "poisson", op.dist_params(rv.owner)[0], {}
    if isinstance(op, pm.Binomial):
        trials, chance = op.dist_params(rv.owner)
        if not is_random(trials) and (trials := evaluate(trials)).min() > 0 and trials.max() > 1:
            return "binomial", chance, {"trials": trials.squeeze()}
    if type(op) is pm.Normal.rv_type:
        mean, sigma = op.dist_params(rv.owner)
        if not is_random(sigma) and not np.ptp(sigma := evaluate(sigma)):
            return "gaussian", mean, {"sigma": float(sigma.max())}
    return None


def _at(tensor: Tensor, model: pm.Model, points: Points) -> Floats:
    reached = set(ancestors([tensor], blockers=model.root.basic_RVs))
    inputs = [rv for rv in model.root.basic_RVs if rv in reached]
    function = pytensor.function(inputs, tensor, mode="FAST_COMPILE", allow_input_downcast=True)
    observed = {rv: evaluate(model.root.rvs_to_values[rv]) for rv in inputs if rv in model.root.observed_RVs}
    return np.array(
        [function(*(observed[rv] if rv in observed else each[rv.name] for rv in inputs)) for each in points]
    )
