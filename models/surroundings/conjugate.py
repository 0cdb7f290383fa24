"""Recognise a term whose likelihood is one of our conjugate families, so that the fast kernels can run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.inputs.offsets import evaluate, is_random
from shrinkzoo.models.likelihoods.observed import Gaussian, observe
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.surroundings.response import added_term, stated, without
from shrinkzoo.models.surroundings.rest import Rest


class Conjugate(NamedTuple):
    description: Description
    """With the family and its data."""
    tensors: dict[str, Tensor]
    """The "offset", and for a Gaussian response its "sigma". They may depend on the user's variables."""


def recognise(rest: Rest) -> Conjugate | None:
    """A normal likelihood with one sigma, or a logit or probit one, in which the term is just added."""
    description = rest.description
    model = rest.model
    design = description.design
    if description.response is not None or rest.held or len(rest.factors) != 1:
        return None
    (rv,) = rest.factors
    if rv not in model.observed_RVs or set(rest.moved) != set(rest.now):
        return None
    if (found := stated(rv)) is None or not (family := FAMILIES[found.family]).has_latent_normal:
        return None
    (other,) = found.parameters.values()
    term = added_term(found.eta, description)
    y = evaluate(model.rvs_to_values[rv])
    if (
        term is None
        or set(description.variables.values()) & set(ancestors([other]))
        or y.shape != (design.n,)
    ):
        return None
    if not rest.is_predictor(*model.replace_rvs_by_values([term])):
        return None

    tensors = {"offset": without(found.eta, term, design.n)}
    units = {name: getattr(design.likelihood, name) for name in ("unit", "reach", "spread")}
    trials = np.ones(design.n)
    if family.has_trials:
        # The binary kernels know no unit but the link's own.
        if is_random(other) or set(units.values()) != {1} or "unit" in description.hyperparameters:
            return None
        trials *= evaluate(other)
    elif all(other.type.broadcastable):
        tensors["sigma"] = other.sum()
    else:
        return None
    if not (family.accepts(y, trials) & (trials > 0)).all():
        return None
    likelihood = observe(family, trials, original_y=y, **units)
    if isinstance(likelihood, Gaussian):
        likelihood = replace(likelihood, empty_rows=design.columns.empty_rows)
    return Conjugate(description.with_design(likelihood=likelihood), tensors)
