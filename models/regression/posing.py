"""Which form of its likelihood a regression is solved in."""

import numpy as np

from shrinkzoo.models.likelihoods.compiled import Compiled, CompiledFamily
from shrinkzoo.models.likelihoods.density import MODE
from shrinkzoo.models.regression.description import Description, P


def has_formulas(description: Description) -> bool:
    """Whether the solvers have formulas of their own for this likelihood under this prior."""
    likelihood = description.design.likelihood
    family = likelihood.family
    return likelihood.is_concave and (
        family.has_latent_normal or not (family.own or description.prior.point_mass)
    )


def compiled(description: Description[P]) -> Description[P]:
    """With its likelihood as a graph."""
    design = description.design
    if isinstance(design.likelihood, Compiled):
        return description
    likelihood = CompiledFamily.of(design.observed, design.offset)
    return description.with_design(likelihood=likelihood, offset=np.zeros(design.n))


def for_modes(description: Description[P]) -> Description[P]:
    """Any graph has no Jacobian, so that a mode is that of the model's own variables."""
    if has_formulas(description):
        return description
    description = compiled(description)
    return description.with_likelihood(density=description.design.density.counting(MODE))
