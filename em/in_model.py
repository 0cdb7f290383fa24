"""A mode of the user's own model: each term in turn, with the model's other variables maximised alongside.

Random effects are integrated out instead. Their scales then take turns with the terms.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from shrinkzoo.em.latent.background import with_normal_terms
from shrinkzoo.em.latent.blocks import Blocks
from shrinkzoo.em.latent.laplace import Laplace
from shrinkzoo.em.latent.locations import with_locations_following
from shrinkzoo.em.latent.marginal import with_effects_following
from shrinkzoo.em.latent.relaxed import relaxed, working_coefficients
from shrinkzoo.em.latent.roles import Roles, roles_of
from shrinkzoo.em.loop import take_turns
from shrinkzoo.em.point import with_point
from shrinkzoo.em.result import MapFit
from shrinkzoo.em.steps.constraints import JUMP, box_of
from shrinkzoo.models.compat import interpreted
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.likelihoods.density import MODE, POSTERIOR, Density
from shrinkzoo.models.numerics.arrays import Floats, Ints, Tensor
from shrinkzoo.models.record import SWITCH
from shrinkzoo.models.regression.description import Description, descriptions
from shrinkzoo.models.regression.pilot.noise import refitted_sigma
from shrinkzoo.models.surroundings.rest import Flattened, Reader, Rest

SETTLED = 1e-4
"""In standard errors."""
Solve = Callable[[Description, MapFit | None], MapFit]
"""Fits a regression that has a density: from its own starts, or from an earlier fit."""


def fit_together(
    model: pm.Model, solve: Solve, starts: Mapping[str, Floats]
) -> dict[str, tuple[MapFit, Description]]:
    """Each regression's fit and the description that it was fitted by, under its prefix."""
    found = descriptions(model)
    others = _other_variables(model, found)
    with interpreted():
        point = model.initial_point(random_seed=0)
    if is_mixed := roles_of(model, others, point) is not None:
        # With the effects integrated out, a Gaussian factory's sigma can be learned along with their scales.
        sigmas = [each.variables.get("sigma") for each in found]
        others += [rv for rv in sigmas if rv is not None and rv not in others]
    terms = [(_MixedTerm if is_mixed else _Term)(each, model, point, others) for each in found]
    for term in terms:
        term.bound(point, starts.get(term.description.prefix))
        term.hold_sigma(point)
    if others and not is_mixed:
        terms[0].settle(point, others)
    alone = len(terms) == 1 and terms[0].offset is None and not is_mixed and not found[0].hyperparameters
    is_first = True

    def refit(fresh: bool) -> tuple[float, int]:
        nonlocal is_first
        moved = max([term.refit(point, solve, fresh=fresh) for term in terms])
        for term in terms if is_first and not alone else ():
            term.hold_sigma(point)
        is_first = False
        return moved, sum(int(term.fit.selected.sum()) for term in terms)

    if settled := alone:
        refit(True)
    else:
        settled = take_turns(refit, SETTLED)
    for term in terms:
        term.check_feasible(point)
    values = Reader(model, {rv.name: rv for rv in others})(point)
    fits = [
        with_point(term.fit, term.description.given(term.read_hyperparameters(point)), values)
        for term in terms
    ]
    fits = [with_normal_terms(fit, term.description) for fit, term in zip(fits, terms, strict=True)]
    shared = {name: value for fit in fits for name, value in fit.point.items()}
    converged = settled and all(term.fit.converged and term.has_peaked for term in terms)
    return {
        term.description.prefix: (replace(fit, point=shared, converged=converged), term.posed)
        for term, fit in zip(terms, fits, strict=True)
    }


def _other_variables(model: pm.Model, found: list[Description]) -> list[Tensor]:
    """The user's own, and the parameters of a family that no algorithm has a rule for."""
    ours = {rv for each in found for rv in each.variables.values()}
    for each in found:
        names = [] if each.design.family.is_quadratic else each.design.likelihood.parameters.variables
        names = [*names, *(name for term in each.design.normal_terms for name in term.reserved)]
        ours -= {each.variables.get(name) for name in names}
    # A joint mode would shrink a prior's scale to nothing, so a variable that only priors read is held.
    read = set(ancestors([*model.observed_RVs, *model.potentials], blockers=ours))
    of_priors = set(ancestors([each for one in found for each in one.hyperparameters.values()]))
    others = [rv for rv in model.free_RVs if rv not in ours and (rv in read or rv not in of_priors)]
    if discrete := [rv.name for rv in others if rv.dtype in pm.vartypes.discrete_types]:
        raise ValueError(f"fit_map cannot maximise over {listed(discrete)}, which is discrete. Use sample.")
    return others


def held_hyperparameters(model: pm.Model, description: Description) -> dict[str, Any]:
    """The free variables behind its hyperparameters, at the middle of their priors."""
    behind = set(ancestors(description.hyperparameters.values()))
    if not (variables := [rv for rv in model.free_RVs if rv in behind]):
        return {}
    with interpreted():
        return Reader(model, {rv.name: rv for rv in variables})(model.initial_point(random_seed=0))


def _unconstrained(model: pm.Model, point: dict[str, Any], others: list[Tensor]) -> Ints:
    """Those entries of theta, with the smallest variables' first."""
    sizes = np.array([np.size(point[model.rvs_to_values[rv].name]) for rv in others], dtype=int)
    entries = np.flatnonzero(np.repeat([model.rvs_to_transforms[rv] is None for rv in others], sizes))
    return entries[np.argsort(np.repeat(sizes, sizes)[entries], kind="stable")]


class _Term:
    fit: MapFit
    posed: Description
    """What the last fit was of."""
    coef: Floats
    """The working coefficients, as they now stand."""
    has_peaked = True
    """Whether the variables that the solver held were at their best."""

    def __init__(
        self, description: Description, model: pm.Model, point: dict[str, Any], others: list[Tensor]
    ) -> None:
        rest = Rest(description, model)
        held = [description.prefix + name for name in rest.held if name != "sigma"]
        held += [] if rest.keeps_unshrunk else [description.prefix + "intercept"]
        if any(description.variables.get("included") in read for read in rest.reads.values()):
            held.append(description.prefix + "included")
        if held:
            raise ValueError(
                f"{listed(held)} is fixed in this copy, or read by something else in the model, and EM "
                "has its own rule for it. Pass a fixed value to the factory or the term, or use sample."
            )
        self.description = description
        self.model = model
        self.plain, self.keys = rest.posed(point, others)
        self.read_hyperparameters = Reader(model, description.hyperparameters)
        self.sigma = rest.now["sigma"] if "sigma" in rest.held else None
        self.offset = description.design.offset_tensor if description.original is None else None
        self.unconstrained = _unconstrained(model, point, others)

    def bound(self, point: dict[str, Any], start: Floats | None) -> None:
        """Find any bounds on the coefficients."""
        design = self.plain.design
        density = self._density(point)
        box = box_of(design, density, start)
        self.plain = self.plain.with_likelihood(density=replace(density, box=box))
        self.coef = design.prior_mean if box is None else box.clip(design.prior_mean)
        point[self.description.variables["beta"].name] = (self.coef * design.unit)[: design.p]

    @cached_property
    def _read_sigma(self) -> Reader:
        return Reader(self.model, {"sigma": self.sigma})

    def hold_sigma(self, point: dict[str, Any]) -> None:
        """A Gaussian factory's is estimated beforehand, as by default. The prior scales with it."""
        design = self.description.design
        if self.sigma is None:
            return
        if self.sigma not in self.model.free_RVs:
            sigma = float(np.ravel(self._read_sigma(point)["sigma"])[0])
        else:
            if self.offset is not None:
                offset = Reader(self.model, {"offset": self.offset})(point)["offset"]
                design = replace(design, offset=np.full(design.n, offset) / design.likelihood.unit)
            sigma = refitted_sigma(design) * design.likelihood.unit
            point[self.model.rvs_to_values[self.sigma].name] = np.log(sigma)
        self.plain = self.plain.with_likelihood(spread=sigma / design.likelihood.unit)

    def settle(self, point: dict[str, Any], others: list[Tensor]) -> None:
        """Fit the other variables to the empty model, with any that are their parents held."""
        density = self._density(point)
        parents = set(ancestors([each for rv in others for each in rv.owner.inputs]))
        values = [point[self.model.rvs_to_values[rv].name] for rv in others]
        free = np.repeat([rv not in parents for rv in others], [np.size(each) for each in values])
        eta = self.coef @ self.plain.design.columns
        _update(point, density.names.named(density.best_theta(eta, density.names.start, free)[0]))

    def _density(self, point: dict[str, Any]) -> Density:
        density = self.plain.design.density
        assert isinstance(density.names, Flattened)
        inputs = [point[key] for key in self.keys]
        return replace(density, inputs=inputs, names=density.names.at(point), counted=MODE)

    def _pose(self, point: dict[str, Any]) -> Description:
        return self.plain.given(self.read_hyperparameters(point)).with_likelihood(
            density=self._density(point)
        )

    def refit(self, point: dict[str, Any], solve: Solve, *, fresh: bool) -> float:
        """Update ``point``, and return how far the effects moved."""
        self.posed = with_locations_following(self._pose(point), self.coef, self.unconstrained)
        self.fit = fit = solve(self.posed, None if fresh else self.fit)
        self.coef = working_coefficients(fit, self.plain.design)
        variables = self.description.variables
        before = point[variables["beta"].name]
        _update(point, fit.point)
        for name in {"beta", "included", SWITCH, "intercept", "covariate_effect"}.intersection(variables):
            point[variables[name].name] = np.asarray(getattr(fit, name), dtype=variables[name].dtype)
        change = np.abs(fit.beta.to_numpy() - before)
        return float(np.max(change / (fit.se.to_numpy() + change + 1e-300), initial=0.0))

    def check_feasible(self, point: dict[str, Any]) -> None:
        """A search that meets a constraint on another variable stops there, short of the mode."""
        design = self.plain.design
        density = self._density(point)
        eta, theta = self.coef @ design.columns, density.names.start
        value, slope = density.in_theta(eta, theta)
        size = 1 + np.abs(theta)
        uphill = size**2 * slope / np.abs(size * slope).max(initial=1e-300)
        for step in np.geomspace(1e-4, 0.1, 7):
            higher = density.in_theta(eta, theta + step * uphill)[0]
            if not np.isfinite([value, higher]).all():
                raise ValueError(JUMP)
            if higher <= value:
                return
            value = higher


class _MixedTerm(_Term):
    """In a model with random effects."""

    def __init__(
        self, description: Description, model: pm.Model, point: dict[str, Any], others: list[Tensor]
    ) -> None:
        super().__init__(description, model, point, others)
        roles = roles_of(model, others, point)
        assert roles is not None
        self.roles: Roles = roles
        self.unconstrained = np.arange(roles.locations.sum())
        self.laplace: Laplace | None = None

    def hold_sigma(self, point: dict[str, Any]) -> None:
        """A Gaussian factory's prior scales with sigma as it now is."""
        if self.sigma is not None:
            sigma = float(np.ravel(self._read_sigma(point)["sigma"])[0])
            self.plain = self.plain.with_likelihood(spread=sigma / self.plain.design.likelihood.unit)

    def _pose(self, point: dict[str, Any]) -> Description:
        """The scales are estimated beside unshrunk effects, and on their own unconstrained scale."""
        design = self.plain.design
        density = self._density(point).counting(POSTERIOR)
        theta = density.names.start
        eta = unshrunk = self.coef @ design.columns
        if self.laplace is None:
            laplace = Laplace.at(density, Blocks.of(density, eta, self.roles), eta, theta)
        else:
            unshrunk = relaxed(self.fit, self.posed.design) @ design.columns
            theta = np.where(self.roles.locations, self.laplace.theta, theta)
            laplace = Laplace.at(density, self.laplace.blocks, unshrunk, theta, self.laplace.root)
        self.laplace, self.has_peaked = laplace.peak()
        theta = np.where(
            self.roles.locations & (eta is not unshrunk), density.names.start, self.laplace.theta
        )
        laplace = self.laplace.moved(eta, theta)
        _update(point, density.names.named(laplace.theta))
        self.hold_sigma(point)
        return with_effects_following(
            self.plain.given(self.read_hyperparameters(point)), laplace, self.roles.locations
        )


def _update(point: dict[str, Any], values: Mapping[str, Any]) -> None:
    point |= {name: value for name, value in values.items() if name in point}
