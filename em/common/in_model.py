"""A mode of the user's own model: each term in turn, with the model's other variables maximised alongside."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from shrinkzoo.em.common.point import with_point
from shrinkzoo.em.result import MapFit
from shrinkzoo.models.arrays import Tensor
from shrinkzoo.models.compat import interpreted
from shrinkzoo.models.data.columns import combine
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.noise import refitted_sigma
from shrinkzoo.models.description import Description, descriptions
from shrinkzoo.models.likelihood.density import MODE, Density
from shrinkzoo.models.likelihood.rest import Flattened, Reader, Rest
from shrinkzoo.models.record import SWITCH

FRESH_ROUNDS = 2
"""In the first, a term has to take what the later ones explain for noise. So the second starts afresh too."""
MOST_ROUNDS = 100
SETTLED = 1e-4
"""In standard errors."""
Solve = Callable[[Description, MapFit | None], MapFit]
"""Fits a regression that has a density: from its own starts, or from an earlier fit."""


def fit_together(model: pm.Model, solve: Solve) -> dict[str, tuple[MapFit, Description]]:
    """Each regression's fit and the description that it was fitted by, under its prefix."""
    found = descriptions(model)
    others = _other_variables(model, found)
    with interpreted():
        point = model.initial_point(random_seed=0)
    terms = [_Term(each, model, point, others) for each in found]
    for term in terms:
        term.hold_sigma(point)
    if others:
        terms[0].settle(point, others)
    alone = len(terms) == 1 and terms[0].offset is None
    for turn in range(MOST_ROUNDS):
        moved = max([term.refit(point, solve, fresh=turn < FRESH_ROUNDS) for term in terms])
        if settled := alone or (turn >= FRESH_ROUNDS and moved < SETTLED):
            break
        for term in terms if turn == 0 else ():
            term.hold_sigma(point)
    values = Reader(model, {rv.name: rv for rv in others})(point)
    fits = [with_point(term.fit, term.description, values) for term in terms]
    shared = {name: value for fit in fits for name, value in fit.point.items()}
    converged = settled and all(fit.converged for fit in fits)
    return {
        term.description.prefix: (replace(fit, point=shared, converged=converged), term.posed)
        for term, fit in zip(terms, fits, strict=True)
    }


def _other_variables(model: pm.Model, found: list[Description]) -> list[Tensor]:
    """The user's own, and the parameters of a family that no algorithm has a rule for."""
    ours = {rv for each in found for rv in each.variables.values()}
    for each in found:
        names = [] if each.design.family.is_quadratic else each.design.parameters.variables
        ours -= {each.variables.get(name) for name in names}
    others = [rv for rv in model.free_RVs if rv not in ours]
    if discrete := [rv.name for rv in others if rv.dtype in pm.vartypes.discrete_types]:
        raise ValueError(f"fit_map cannot maximise over {listed(discrete)}, which is discrete. Use sample.")
    return others


class _Term:
    fit: MapFit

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
        self.posed, self.keys = rest.posed(point, others)
        self.sigma = rest.now["sigma"] if "sigma" in rest.held else None
        self.offset = description.design.offset_tensor if description.original is None else None

    def hold_sigma(self, point: dict[str, Any]) -> None:
        """A Gaussian factory's is estimated beforehand, as by default. The prior scales with it."""
        design = self.description.design
        if self.sigma is None:
            return
        if self.sigma not in self.model.free_RVs:
            sigma = float(np.ravel(Reader(self.model, {"sigma": self.sigma})(point)["sigma"])[0])
        else:
            if self.offset is not None:
                offset = Reader(self.model, {"offset": self.offset})(point)["offset"]
                design = replace(design, offset=np.full(design.n, offset) / design.y_scale)
            sigma = refitted_sigma(design) * design.y_scale
            point[self.model.rvs_to_values[self.sigma].name] = np.log(sigma)
        self.posed = self.posed.with_design(spread=sigma / design.y_scale)

    def settle(self, point: dict[str, Any], others: list[Tensor]) -> None:
        """Fit the other variables to the empty model, with any that are their parents held.

        Random effects start at zero, from where their scale would run to zero before they could move.
        """
        density = self._density(point)
        parents = set(ancestors([each for rv in others for each in rv.owner.inputs]))
        values = [point[self.model.rvs_to_values[rv].name] for rv in others]
        free = np.repeat([rv not in parents for rv in others], [np.size(each) for each in values])
        design = self.posed.design
        theta, _ = density.best_theta(combine(design.prior_mean, design.columns), density.names.start, free)
        point |= {name: value for name, value in density.names.named(theta).items() if name in point}

    def _density(self, point: dict[str, Any]) -> Density:
        density = self.posed.design.density
        assert density is not None
        assert isinstance(density.names, Flattened)
        inputs = [point[key] for key in self.keys]
        return replace(density, inputs=inputs, names=density.names.at(point), counted=MODE)

    def refit(self, point: dict[str, Any], solve: Solve, *, fresh: bool) -> float:
        """Update ``point``, and return how far the effects moved."""
        self.posed = self.posed.with_design(density=self._density(point))
        self.fit = fit = solve(self.posed, None if fresh else self.fit)
        variables = self.description.variables
        before = point[variables["beta"].name]
        point |= {name: value for name, value in fit.point.items() if name in point}
        for name in {"beta", "included", SWITCH, "intercept", "covariate_effect"}.intersection(variables):
            point[variables[name].name] = np.asarray(getattr(fit, name), dtype=variables[name].dtype)
        change = np.abs(fit.beta.to_numpy() - before)
        return float(np.max(change / (fit.se.to_numpy() + change + 1e-300)))
