"""Which form of its likelihood a regression is solved in."""

import numpy as np

from shrinkzoo.models.likelihoods.compiled import Compiled, CompiledFamily
from shrinkzoo.models.likelihoods.density import MODE
from shrinkzoo.models.regression.description import Description, P


def has_closed_form(description: Description) -> bool:
    """Whether the solvers have formulas of their own for this likelihood under this prior."""
    likelihood = description.design.likelihood
    family = likelihood.family
    return likelihood.is_concave and (
        family.has_latent_normal or not (family.own or description.prior.point_mass)
    )


def posed(description: Description[P]) -> Description[P]:
    """As the solvers take it: compiled, unless it has a closed form."""
    design = description.design
    if isinstance(design.likelihood, Compiled) or has_closed_form(description):
        return description
    likelihood = CompiledFamily.of(design.observed, design.offset)
    return description.with_design(likelihood=likelihood, offset=np.zeros(design.n))


def for_modes(description: Description[P]) -> Description[P]:
    """``posed``, but with no Jacobian in the density, so that a mode is that of the model's own variables."""
    description = posed(description)
    likelihood = description.design.likelihood
    if not isinstance(likelihood, Compiled):
        return description
    return description.with_likelihood(density=likelihood.density.counting(MODE))
