"""A move on the user's own variables that set a continuous prior's scale, with the effects following."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.numerics.following import followed
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.pilot.noise import refitted_sigma
from shrinkzoo.models.surroundings.rest import Reader
from shrinkzoo.samplers.forms import Values

STEPS = 3
"""For each variable, in a turn."""
ACCEPTANCE = 0.4
"""What tuning aims at."""


class Following:
    """It knows the model only by its log density, so any number of terms may share a variable."""

    def __init__(
        self, model: pm.Model, descriptions: Sequence[Description], variables: Sequence[Tensor]
    ) -> None:
        betas = [each.variables["beta"] for each in descriptions]
        self.keys = [model.rvs_to_values[rv].name for rv in variables]
        self.errors = {beta.name: _errors(each) for beta, each in zip(betas, descriptions, strict=True)}
        self.scales = Reader(model, {beta.name: _scale_of(beta) for beta in betas})
        moving = {*variables, *betas}
        factors = [
            each for each in (*model.basic_RVs, *model.potentials) if moving & {each, *_parents(model, each)}
        ]
        self.log_density = model.compile_fn(
            model.logp(factors), inputs=model.value_vars, on_unused_input="ignore"
        )
        self.forget()

    @classmethod
    def of(cls, model: pm.Model, descriptions: Sequence[Description]) -> "Following | None":
        """None if no such variable is free."""
        found = [each for each in descriptions if each.hyperparameters and each.prior.point_mass is None]
        reads = {each: set(ancestors([_scale_of(each.variables["beta"])], model.basic_RVs)) for each in found}
        # The way back would differ for a scale that reads effects which follow too.
        betas = {each.variables["beta"] for each in found}
        found = [each for each in found if not reads[each] & betas]
        read = {rv for each in found for rv in reads[each]}
        read -= {rv for each in descriptions for rv in each.variables.values()}
        variables = [rv for rv in model.free_RVs if rv in read and rv.dtype in pm.vartypes.continuous_types]
        return cls(model, found, variables) if variables else None

    def forget(self) -> None:
        """A new chain begins."""
        self.log_widths = np.full(len(self.keys), -1.0)
        self.turns = 0

    def __call__(self, rng: Generator, point: Values, tuning: bool) -> Values:
        self.turns += tuning
        with np.errstate(all="ignore"):
            current = self.log_density(point)
            for k, key in [*enumerate(self.keys)] * STEPS:
                value = np.array(point[key])
                value.flat[rng.integers(value.size)] += rng.normal(0, np.exp(self.log_widths[k]))
                proposal, log_jacobian = self._follow(point, point | {key: value})
                proposed = self.log_density(proposal) if np.isfinite(log_jacobian) else -np.inf
                if accepted := -rng.standard_exponential() < proposed - current + log_jacobian:
                    point, current = proposal, proposed
                if tuning:
                    self.log_widths[k] += (accepted - ACCEPTANCE) / np.sqrt(self.turns)
        return point

    def _follow(self, point: Values, proposal: Values) -> tuple[Values, float]:
        old, new = self.scales(point), self.scales(proposal)
        total = 0.0
        for name, errors in self.errors.items():
            proposal[name], log_jacobian = followed(point[name], errors, np.log(new[name] / old[name]))
            total += log_jacobian
        return proposal, total


def _scale_of(beta: Tensor) -> Tensor:
    return beta.owner.op.dist_params(beta.owner)[0]


def _parents(model: pm.Model, factor: Tensor) -> set[Tensor]:
    return set(ancestors([factor], [rv for rv in model.basic_RVs if rv is not factor]))


def _errors(description: Description) -> Floats:
    """Each effect's standard error, roughly, in original units."""
    responses = description.responses
    errors = []
    for design in responses.designs:
        noise = refitted_sigma(design) if design.likelihood.is_quadratic else design.likelihood.reach
        information = responses.setting.row_information() * design.norms[: design.p]
        errors.append(noise * design.unit[: design.p] / np.sqrt(information))
    return errors[0] if responses.names is None else np.column_stack(errors)
