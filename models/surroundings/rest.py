"""The rest of a PyMC model, as one regression sees it: the likelihood of its coefficients."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from shrinkzoo.models.distributions.product import Predictor
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.likelihoods.compiled import Compiled
from shrinkzoo.models.likelihoods.density import Density, signs
from shrinkzoo.models.likelihoods.program import Program
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.surroundings.linear import linear_parts, replaced

UNSHRUNK = ("intercept", "covariate_effect")
PATTERN = ("beta", "included")
"""Whatever reads these is part of the likelihood."""
MOST_ENTRIES = 2**28
"""Of the rows that are added to the model matrix: 2 GB."""
Point = Mapping[str, Any]
"""The values of a model's value variables, by name."""


class Reader:
    """The values of some tensors at any point of a model."""

    def __init__(self, model: pm.Model, tensors: Mapping[str, Tensor]) -> None:
        self.names = list(tensors)
        graphs = model.replace_rvs_by_values(list(tensors.values())) if tensors else []
        inputs = list(explicit_graph_inputs(graphs))
        self.keys = [each.name for each in inputs]
        self.function = pm.pytensorf.compile(inputs, graphs, mode="FAST_COMPILE", on_unused_input="ignore")

    def __call__(self, point: Point) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return dict(zip(self.names, self.function(*(point[key] for key in self.keys)), strict=True))


class Flattened:
    """Some of a model's variables as one unconstrained vector, theta."""

    def __init__(self, model: pm.Model, variables: Sequence[Tensor], point: Point) -> None:
        self.values = [model.rvs_to_values[rv] for rv in variables]
        self.point = dict(point)
        self.read = Reader(model, {rv.name: rv for rv in variables})

    @property
    def start(self) -> Floats:
        return np.concatenate([np.zeros(0), *(np.ravel(self.point[each.name]) for each in self.values)])

    def split(self, theta: Any) -> dict[Tensor, Any]:
        """By value variable. ``theta`` is an array or a tensor."""
        parts = {}
        first = 0
        for each in self.values:
            like = np.asarray(self.point[each.name])
            parts[each] = theta[first : first + like.size].reshape(like.shape) if like.ndim else theta[first]
            first += like.size
        return parts

    def as_point(self, theta: Floats) -> dict[str, Any]:
        return self.point | {each.name: np.asarray(value) for each, value in self.split(theta).items()}

    def named(self, theta: Floats) -> dict[str, Any]:
        """The variables, and their transformed values too."""
        point = self.as_point(theta)
        return {each.name: point[each.name] for each in self.values} | self.read(point)

    def at(self, point: Point) -> "Flattened":
        """The same variables, starting from another point."""
        moved = copy(self)
        moved.point = dict(point)
        return moved


class Rest:
    """It sorts a regression's variables into those that its own solver can move, and the others.

    A solver knows each hyperparameter's conditional only as the prior has it. So one that anything else
    reads, or that a copy has fixed, is ``held``, and so are its parents.
    """

    def __init__(self, description: Description, model: pm.Model) -> None:
        cause = listed(description.dependants(model)) or "This copy of the model"
        if description.responses.names is not None:
            raise ValueError(
                f"{cause} would change the likelihood of several responses, which only their own conjugate "
                "form can fit. Remove that, pass fixed values to the factory, or give each response a term."
            )
        self.description = description
        self.model = model
        free = description.variables
        made = (description.original or description).variables
        self.keeps_unshrunk = all(key in free for key in UNSHRUNK if key in made)
        self.coefficients = [key for key in ("beta", *UNSHRUNK * self.keeps_unshrunk) if key in made]
        of_family = description.design.likelihood.parameters.variables
        of_terms = [name for term in description.design.normal_terms for name in term.reserved]
        of_prior = [key for key in made if key not in (*UNSHRUNK, *of_family, *of_terms)]

        ours = {free[key] for key in (*of_prior, *self.coefficients) if key in free}
        self.reads = {
            factor: set(ancestors([factor], blockers=[rv for rv in model.basic_RVs if rv is not factor]))
            for factor in (*model.basic_RVs, *model.potentials)
            if factor not in ours
        }
        read = set().union(*self.reads.values())
        held = [key for key in of_prior if key not in free or (free[key] in read and key not in PATTERN)]
        parents = set(ancestors([made[key] for key in held]))
        self.moved = [key for key in free if free[key] in ours and made[key] not in parents]
        """The regression's variables that its solver moves."""
        self.held = [key for key in of_prior if key not in self.moved and key not in PATTERN]
        if description.design.family.is_quadratic and "sigma" in made:
            self.held.append("sigma")
        self.now = {key: model.named_vars.get(rv.name) for key, rv in made.items()}
        """What stands for each of the regression's variables in this model."""
        for key in self.held:
            if self.now[key] is None:  # The copy has pruned it, as nothing reads it. Any value will do.
                self.now[key] = pt.constant(pm.draw(made[key], random_seed=0, mode="FAST_COMPILE"))

    @cached_property
    def factors(self) -> list[Tensor]:
        """The random variables and potentials that read the coefficients."""
        moved = {self.description.variables[key] for key in self.moved}
        return [factor for factor, read in self.reads.items() if read & moved]

    def is_predictor(self, tensor: Tensor) -> bool:
        """Whether a graph in value variables is the regression's own rows. A user may have altered its X."""
        if not (
            self.keeps_unshrunk and tensor.owner and tensor.owner.op == Predictor(self.description.prefix)
        ):
            return False
        design = self.description.design
        coef = signs(len(design.columns))
        named = design.named(coef, 1.0)
        values = {
            self.model.rvs_to_values[self.description.variables[k]]: named[k] for k in self.coefficients
        }
        if not set(explicit_graph_inputs([tensor])) <= set(values):
            return False
        found = tensor.eval(values, mode="FAST_COMPILE", on_unused_input="ignore") / design.likelihood.unit
        own = coef @ design.columns
        return bool(
            found.shape == own.shape and np.allclose(found, own, rtol=0, atol=1e-6 * np.abs(own).max())
        )

    def posed(self, point: Point, others: Sequence[Tensor] = ()) -> tuple[Description, list[str]]:
        """The regression with this rest as its density, and the names of that density's inputs.

        The ``others`` are free variables that the solver is to move too, from where ``point`` has them.
        """
        model = self.model
        description = self.description
        if not self.keeps_unshrunk:
            description = description.with_design(columns=description.design.columns.features_alone())
        design = description.design
        names = Flattened(model, others, point)
        counted = pt.dvector("counted")
        total, values = self._log_density(others, counted)

        rows = pt.dvector("eta")
        marked = [each for each in ancestors([total]) if self.is_predictor(each)]
        value = rows[: design.n] * design.likelihood.unit
        total = replaced(total, dict.fromkeys(marked, value))
        matrix, replacements = _added_rows(design, values, linear_parts(total, list(values.values())), rows)
        zeros = {each: pt.zeros(np.shape(point[each.name])) for each in values.values()}  # For their shapes.
        theta = pt.dvector("theta")
        total = replaced(replaced(replaced(total, replacements), zeros), names.split(theta))

        inputs = [each for each in explicit_graph_inputs([total]) if each not in (rows, theta, counted)]
        program = Program(total, rows, theta, [*inputs, counted])
        keys = [each.name for each in inputs]
        density = Density(program, [point[key] for key in keys], names)
        source = design.likelihood
        likelihood = Compiled.in_place_of(
            source, density, source.spread if source.is_quadratic else source.reach
        )
        columns = design.columns
        if matrix.size:
            columns = replace(columns, values=np.hstack([columns[:], matrix]))
        offset = np.zeros(columns.n)
        return description.with_design(
            columns=columns,
            likelihood=likelihood,
            offset=offset,
            offset_tensor=None,
            background=None,
            varying=(),
        ), keys

    def _log_density(self, others: Sequence[Tensor], counted: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """In the model's value variables, with those of the coefficients."""
        model = self.model
        variables = self.description.variables
        values = {key: model.rvs_to_values[variables[key]] for key in self.coefficients}
        if transformed := [variables[k].name for k in values if model.rvs_to_transforms[variables[k]]]:
            raise ValueError(f"{listed(transformed)} has been given a transform, which cannot be used here.")
        wanted = [each for each, read in self.reads.items() if each in self.factors or read & set(others)]
        total = pt.constant(0.0, dtype="float64")
        if of_data := [each for each in wanted if each not in model.free_RVs]:
            total += model.logp(of_data)
        if priors := [each for each in wanted if each in model.free_RVs]:
            plain, whole = (model.logp(priors, jacobian=jacobian) for jacobian in (False, True))
            total += counted[0] * plain + counted[1] * (whole - plain) if others else whole

        pattern = pt.neq(values["beta"], 0)
        if "included" in variables:
            total = replaced(total, {model.rvs_to_values[variables["included"]]: pattern})
        elif "included" in self.now:
            (fixed,) = model.replace_rvs_by_values([self.now["included"]])
            total += pt.switch(pt.eq(pattern, fixed > 0).all(), 0.0, -np.inf)
        return total, values


def _added_rows(
    design: Design, values: Mapping[str, Tensor], parts: list[Tensor], rows: Tensor
) -> tuple[Floats, dict[Tensor, Tensor]]:
    """(columns, added rows), and each of the linear parts in terms of those rows."""
    size = len(design.columns)
    if not parts:
        return np.zeros((size, 0)), {}
    function = pm.pytensorf.compile(
        list(values.values()), parts, mode="FAST_COMPILE", on_unused_input="ignore"
    )

    def at(coef: Floats) -> list[Floats]:
        named = design.named(coef, 1.0)
        return function(*(named[key] for key in values))

    origin = at(np.zeros(size))
    constant = np.concatenate(origin, axis=None)
    if size * len(constant) > MOST_ENTRIES:
        raise ValueError(
            f"The model reads {len(constant):,} linear functions of beta besides the term itself, which is "
            f"too many with {size:,} features. Let it read fewer, such as beta[:100] or a sum."
        )
    matrix = np.array([np.concatenate(at(np.eye(1, size, j)[0]), axis=None) for j in range(size)]) - constant
    unit = np.abs(matrix).max(axis=0)
    unit[unit == 0] = 1.0
    added = rows[design.n :] * unit + constant
    ends = np.cumsum([np.size(each) for each in origin])
    return matrix / unit, {
        part: added[end - np.size(like) : end].reshape(np.shape(like)) if part.ndim else added[end - 1]
        for part, like, end in zip(parts, origin, ends, strict=True)
    }
