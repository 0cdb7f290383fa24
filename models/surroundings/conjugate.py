"""Recognise a term whose likelihood is one of our conjugate families, so that the fast kernels can run."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar import basic as scalar

from shrinkzoo.models.distributions.law import LawRV
from shrinkzoo.models.distributions.product import Predictor
from shrinkzoo.models.distributions.summarised import Summarised
from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.inputs.offsets import evaluate, is_random
from shrinkzoo.models.likelihoods.observed import observe
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.surroundings.linear import core_of
from shrinkzoo.models.surroundings.rest import Rest

INVERSE_LINKS: dict[str, Callable[[Tensor], Tensor]] = {"binomial": pt.sigmoid, "probit": pm.math.invprobit}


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
    ours = set(description.variables.values())
    marker = Predictor(description.prefix)

    def is_free_of_ours(tensor: Tensor) -> bool:
        return not ours.intersection(ancestors([tensor]))

    def term_in(tensor: Tensor) -> Tensor | None:
        """The term, if the tensor is that plus something else."""
        node = tensor.owner
        if node is None or node.op == marker:
            return None if node is None else tensor
        inside = [each for each in node.inputs if not is_free_of_ours(each)]
        adds = isinstance(core_of(node), scalar.Add)
        keeps = isinstance(core_of(node), scalar.Sub | scalar.Identity | ViewOp) and inside == node.inputs[:1]
        return term_in(inside[0]) if len(inside) == 1 and (adds or keeps) else None

    found = _family_of(rv)
    if found is None:
        return None
    family, eta, other = found
    term = term_in(eta)
    y = evaluate(model.rvs_to_values[rv])
    if term is None or not is_free_of_ours(other) or y.shape != (design.n,):
        return None
    if not rest.is_predictor(*model.replace_rvs_by_values([term])):
        return None
    tensors = {"offset": graph_replace(eta, {term: term.type.filter_variable(pt.zeros(design.n))})}
    trials = np.ones(design.n)
    if FAMILIES[family].has_trials and not is_random(other):
        trials *= evaluate(other)
    elif not FAMILIES[family].has_trials and all(other.type.broadcastable):
        tensors["sigma"] = other.sum()
    else:
        return None
    if not (FAMILIES[family].accepts(y, trials) & (trials > 0)).all():
        return None
    units = {name: getattr(design.likelihood, name) for name in ("unit", "reach", "spread")}
    has_links_unit = set(units.values()) == {1} and "unit" not in description.hyperparameters
    if "sigma" not in tensors and not has_links_unit:  # The binary kernels know no other.
        return None
    likelihood = observe(FAMILIES[family], trials, original_y=y, **units)
    if design.columns.empty_rows:
        likelihood = replace(likelihood, empty_rows=design.columns.empty_rows)  # type: ignore[call-arg]
    return Conjugate(description.with_design(likelihood=likelihood), tensors)


def _family_of(rv: Tensor) -> tuple[str, Tensor, Tensor] | None:
    """The family's name, its linear predictor, and its sigma or trials."""
    op = rv.owner.op
    if type(op) is pm.Normal.rv_type:
        mean, sigma = op.dist_params(rv.owner)
        return "gaussian", mean, sigma
    if isinstance(op, LawRV):  # A factory's response, where the term is its offset.
        _, _, eta, spread, *trials = rv.owner.inputs
        if isinstance(op.law, Summarised) or op.law is FAMILIES["gaussian"]:
            return "gaussian", eta, spread
        return (op.law.name, eta, trials[0]) if op.law.name in INVERSE_LINKS else None
    if not isinstance(rv.owner.op, pm.Bernoulli | pm.Binomial):
        return None
    *trials, chance = op.dist_params(rv.owner)
    while chance.owner is not None and isinstance(core_of(chance.owner), scalar.Identity | ViewOp):
        chance = chance.owner.inputs[0]
    for eta in ancestors([chance]):
        for name, inverse in INVERSE_LINKS.items():
            if getattr(eta, "dtype", None) == "float64" and equal_computations([inverse(eta)], [chance]):
                return name, eta, trials[0] if trials else pt.constant(1.0)
    return None
