"""Assemble a PyMC model from checked data and a prior: the part that every factory shares."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ParamSpec, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.arrays import Tensor
from shrinkzoo.models.data.design import LOG_SPREAD_SD, Design, prepare
from shrinkzoo.models.data.groups import Groups
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.offsets import is_random
from shrinkzoo.models.description import ARGUMENTS, Description
from shrinkzoo.models.distributions.covariance import RootInverseWishart
from shrinkzoo.models.distributions.law import add_variable
from shrinkzoo.models.distributions.product import times_columns

P = ParamSpec("P")

ABOUT = "shrinkzoo"
"""The constant whose labels say what model a result came from, even one from plain ``pm.sample``."""
SIZES, MEMBERS = "shrinkzoo_group_size", "shrinkzoo_members"
"""The constants that give each group's size, and the column positions of all their members in turn."""
BY_FEATURE = "shrinkzoo_feature_"
"""The prefix of the constants that hold ``Design.by_feature``."""
SHAPE = "shrinkzoo_shape"
"""The constant that gives the fitted length of each of a regression's dimensions, by the dimension's name."""
AXIS = "shrinkzoo_axis"
"""Its own dimension."""
PLACES = {
    "feature": "shrinkzoo_place_of_feature",
    "covariate": "shrinkzoo_place_of_covariate",
    "group": "shrinkzoo_place_of_group",
}
"""The constants that give each label's place. A group's is where its members start in ``MEMBERS``."""
BY_ROW = ("X", "y", "covariates", "offset", "trials")
RESERVED = ("beta", "intercept", "covariate_effect", "sigma", "dispersion", "y", ABOUT)


class Prior(Protocol):
    """What ``build`` needs of a prior on the coefficients."""

    @property
    def name(self) -> str: ...

    @property
    def groups(self) -> Groups: ...

    @property
    def hyperparameters(self) -> list[str]:
        """The names of its variables other than ``beta``."""

    @property
    def facts(self) -> dict[str, str]:
        """What summaries need to know about it."""

    def add_to_model(self, design: Design, features: str, sigma: Tensor) -> Mapping[str, Tensor]:
        """Add ``beta`` (original units, along the dimension ``features``) and its hyperparameters.

        ``sigma`` is in working units, and 1 outside the Gaussian family. Returns the free variables.
        """


def factory(function: Callable[P, pm.Model]) -> Callable[P, pm.Model]:
    """Spell out a factory's ``**shared`` in its signature, for ``help``, completion and typo errors."""
    own = [p for p in inspect.signature(function).parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [p for p in inspect.signature(prepare).parameters.values() if p.kind is p.KEYWORD_ONLY]
    signature = inspect.Signature([*own, *shared], return_annotation=pm.Model)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> pm.Model:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        given: Any = {k: list(v) if isinstance(v, Iterator) else v for k, v in bound.arguments.items()}
        token = ARGUMENTS.set({name: value for name, value in given.items() if name not in BY_ROW})
        try:
            return function(**given)  # type: ignore[call-arg]
        finally:
            ARGUMENTS.reset(token)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def add_dimension(name: str, labels: pd.Index) -> str:
    """Add a dimension to the open model. If the name is taken by other labels, number it."""
    model, values = pm.modelcontext(None), tuple(labels.tolist())
    dimension, copy = name, 1
    while dimension in model.named_vars or tuple(model.coords.get(dimension, values) or ()) != values:
        copy += 1
        dimension = f"{name}_{copy}"
    if model.coords.get(dimension) is None:  # PyMC cannot compare labels of mixed shapes.
        model.add_coord(dimension, values)
    return dimension


@contextmanager
def open_model(design: Design, prior: Prior) -> Iterator[pm.Model]:
    """Enter the open model, or a new one. On leaving, record what results need to know."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        model = pm.Model()
    _refuse_taken_names(model, prior)
    with model:
        yield model
        about = pd.Index([f"{key}={value}" for key, value in facts(design, prior).items()])
        pm.Data(ABOUT, np.ones(len(about)), dims=add_dimension("about", about))
        for key, values in design.by_feature.items():
            pm.Data(BY_FEATURE + key, values, dims=add_dimension("feature", design.features))
        if len(prior.groups):
            pm.Data(SIZES, prior.groups.sizes, dims=add_dimension("group", prior.groups.names))
            members = prior.groups.membership.indices.astype(np.int32)
            pm.Data(MEMBERS, members, dims=add_dimension("membership", pd.RangeIndex(len(members))))
        _record_places(model, design, prior.groups)


def _record_places(model: pm.Model, design: Design, groups: Groups) -> None:
    """With these a result can still be read after its labels are reordered, or some are dropped."""
    along = {
        "feature": (design.features, np.arange(design.p)),
        "covariate": (design.covariates, np.arange(len(design.covariates))),
        "group": (groups.names, groups.membership.indptr[:-1]),
    }
    dims = []
    for role, (labels, places) in along.items():
        if len(labels):
            dims.append(add_dimension(role, labels))
            pm.Data(PLACES[role], places, dims=dims[-1])
    if len(model.named_vars_to_dims[model.name_for("beta")]) > 1:  # There are several responses.
        dims += model.named_vars_to_dims[model.name_for("Sigma")]
    sizes = np.array([len(model.coords[dim]) for dim in dims])
    pm.Data(SHAPE, sizes, dims=add_dimension(AXIS, pd.Index(dims)))


def build(design: Design, prior: Prior, noise_scale: float | None = None) -> pm.Model:
    """Add a regression with one response to the open model, or to a new one, and return that model.

    ``noise_scale`` asks for the conjugate form: sigma**2 ~ InvGamma(3/2, noise_scale / 2) in working
    units, and unshrunk priors that scale with sigma.
    """
    with open_model(design, prior) as model:
        variables: dict[str, Tensor] = {}
        spread = _add_spread(design, variables, noise_scale)
        sigma = spread / design.y_scale if design.family.name == "gaussian" else 1.0
        variables.update(prior.add_to_model(design, add_dimension("feature", design.features), sigma))
        sd = np.sqrt(design.unshrunk_prior()[1]) if noise_scale is None else design.conjugate_sd * sigma
        eta = _add_linear_predictor(design, variables, sd * design.unit[design.p :])
        rows = add_dimension("observation", design.rows)
        response = add_variable(
            "y", design.family, eta, spread, design.trials, observed=design.original_y, dims=rows
        )
    Description(design, prior, variables, response).mark()
    return model


def add_inclusion(beta: Tensor, features: str) -> Tensor:
    """Add ``included``: for each feature, 1 if its coefficient, or any in its row, is not zero."""
    nonzero = pt.neq(beta, 0)
    return pm.Deterministic(
        "included", (nonzero if beta.ndim == 1 else nonzero.any(axis=1)).astype("int8"), dims=features
    )


def facts(design: Design, prior: Prior) -> dict[str, str]:
    """What summaries and predictions need to know beyond the estimates."""
    held = {"beta": True, "intercept": design.has_intercept, "covariate_effect": len(design.covariates)}
    known = {} if design.spread is None else {"spread": repr(design.spread * design.y_scale)}
    known |= {} if design.success is None else {"success": design.success}
    offset = "model" if is_random(design.offset_tensor) else "known" if design.has_offset else "none"
    return (
        prior.facts
        | dict(design.facts)
        | known
        | {
            "coefficients": " ".join(name for name, present in held.items() if present),
            "prior": prior.name,
            "family": design.family.name,
            "offset": offset,
        }
    )


def _refuse_taken_names(model: pm.Model, prior: Prior) -> None:
    taken = [name for name in (*RESERVED, *prior.hyperparameters) if model.name_for(name) in model.named_vars]
    if taken:
        raise ValueError(
            f"The open model already has variables named {listed(taken)}, which {prior.name} reserves. "
            "Rename them, or call the factory inside `with pm.Model('a_name'):` to give its own a prefix."
        )


def _add_spread(design: Design, variables: dict[str, Tensor], noise_scale: float | None) -> Tensor:
    if design.spread is not None:
        return pt.constant(design.spread * design.y_scale, dtype="float64")
    name = str(design.family.spread_name)
    if noise_scale is None:
        variables[name] = pm.LogNormal(name, np.log(design.y_spread * design.y_scale), LOG_SPREAD_SD)
    else:
        scale, log = noise_scale * design.y_scale**2, pm.distributions.transforms.log
        variables[name] = add_variable(name, RootInverseWishart(), scale, default_transform=log)
    return variables[name]


def _add_linear_predictor(design: Design, variables: dict[str, Tensor], sd: Tensor) -> Tensor:
    p, first = design.p, design.first_covariate
    slopes, rows = variables["beta"], np.r_[:p, first : len(design.columns)]
    effects = []
    if len(design.covariates):
        dims = add_dimension("covariate", design.covariates)
        variables["covariate_effect"] = pm.Normal("covariate_effect", 0.0, sd[first - p :], dims=dims)
        effects = [variables["covariate_effect"]]
        slopes = pt.concatenate([slopes, *effects])
    level = []
    if design.has_intercept:
        # The prior is on the linear predictor at the column means, so it does not depend on their origin.
        shift = pt.dot(slopes, design.centre[rows])
        variables["intercept"] = pm.Normal("intercept", design.null_eta * design.y_scale - shift, sd[0])
        level = [(variables["intercept"] + shift)[None]]

    coef = pt.concatenate([variables["beta"], *level, *effects]) * design.scale
    offset = design.offset * design.y_scale if design.offset_tensor is None else design.offset_tensor
    return times_columns(coef, design.columns) + offset
