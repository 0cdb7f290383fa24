"""A family's own log density, compiled once for all data sets."""

from functools import cache

import numpy as np
import pytensor.tensor as pt

from shrinkzoo.models.data.design import Design
from shrinkzoo.models.description import Description, P
from shrinkzoo.models.families import Family
from shrinkzoo.models.families.parameters import from_free
from shrinkzoo.models.likelihood.density import MODE, Density
from shrinkzoo.models.likelihood.program import Program


def has_closed_form(description: Description) -> bool:
    """Whether the solvers have formulas of their own for this family under this prior."""
    family = description.design.family
    return family.has_latent_normal or not (family.own or description.prior.point_mass)


def posed(description: Description[P]) -> Description[P]:
    """As the solvers take it: with a density, unless it has a closed form."""
    design = description.design
    if design.density is not None or has_closed_form(description):
        return description
    inside = np.zeros(design.n)  # The density adds the offset itself.
    return description.with_design(density=family_density(design), spread=design.y_spread, offset=inside)


def for_modes(description: Description[P]) -> Description[P]:
    """``posed``, but with no Jacobian in the density, so that a mode is that of the model's own variables."""
    description = posed(description)
    density = description.design.density
    return description if density is None else description.with_design(density=density.counting(MODE))


def family_density(design: Design) -> Density:
    """Theta is the family's learned parameters."""
    each = design.parameters.each
    program = _program(design.family, tuple((one.prior is not None, np.ndim(one.value)) for one in each))
    own = [np.asarray(one.value if one.prior is None else one.prior, dtype=float) for one in each]
    return Density(program, [design.y, design.trials, design.offset, *own], design.parameters)


@cache
def _program(family: Family, forms: tuple[tuple[bool, int], ...]) -> Program:
    """``forms`` say of each parameter whether it is learned, and its dimensions. A learned vector is last."""
    eta, theta, y, trials, offset, counted = pt.dvectors("eta", "theta", "y", "trials", "offset", "counted")
    inputs = [y, trials, offset]
    parameters = []
    total = 0.0
    place = 0
    for is_learned, ndim in forms:
        given = pt.tensor(dtype="float64", shape=(None,) * (ndim + is_learned))
        inputs.append(given)
        value = given
        if is_learned:
            free = theta[place:] if ndim else theta[place]
            value, log_prior, log_jacobian = from_free(free, given[0], given[1])
            total += counted[0] * log_prior + counted[1] * log_jacobian
            place += 1
        parameters.append(value)
    total += family.logp(y, eta + offset, *parameters, trials).sum()
    return Program(total, eta, theta, [*inputs, counted])
