"""Recognise a user's likelihood as one of our families, whose linear predictor is a sum of terms."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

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
from shrinkzoo.models.inputs.offsets import is_random
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.surroundings.linear import core_of

BINARY: dict[str, Callable[[Tensor], Tensor]] = {"binomial": pt.sigmoid, "probit": pm.math.invprobit}
"""Inverse links."""


class Stated(NamedTuple):
    family: str
    eta: Tensor
    parameters: dict[str, Tensor]
    """Under the names of a factory's arguments."""


def stated(rv: Tensor) -> Stated | None:
    op = rv.owner.op
    if isinstance(op, LawRV):  # A factory's response, or that of summary statistics.
        _, _, eta, *others = rv.owner.inputs
        if isinstance(op.law, Summarised) or op.law is FAMILIES["gaussian"]:
            return Stated("gaussian", eta, {"sigma": others[0]})
        return Stated(op.law.name, eta, {"trials": others[-1]}) if op.law.name in BINARY else None
    if type(op) is pm.Normal.rv_type:
        mean, sigma = op.dist_params(rv.owner)
        return Stated("gaussian", mean, {"sigma": sigma})
    if type(op) is pm.StudentT.rv_type:
        df, mean, sigma = op.dist_params(rv.owner)
        return Stated("student_t", mean, {"sigma": sigma, "df": df})
    if isinstance(op, pm.Poisson):
        return _linked({"poisson": pt.exp}, op.dist_params(rv.owner)[0], {})
    if isinstance(op, pm.Bernoulli | pm.Binomial):
        *trials, chance = op.dist_params(rv.owner)
        return _linked(BINARY, chance, {"trials": trials[0] if trials else pt.constant(1.0)})
    if isinstance(op, pm.NegativeBinomial):
        size, chance = op.dist_params(rv.owner)
        for alpha in ancestors([size]):  # PyMC has made a chance of it and the mean.
            links: Any = {"negative_binomial": partial(_negative_binomial_chance, alpha)}
            if getattr(alpha, "ndim", None) == 0 and (
                found := _linked(links, chance, {"dispersion": 1 / size})
            ):
                return found
    return None


def _negative_binomial_chance(alpha: Tensor, eta: Tensor) -> Tensor:
    return pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=alpha).owner.inputs[-1]


def _linked(
    links: dict[str, Callable[[Tensor], Tensor]], mean: Tensor, parameters: dict[str, Tensor]
) -> Stated | None:
    while mean.owner is not None and isinstance(core_of(mean.owner), scalar.Identity | ViewOp):
        mean = mean.owner.inputs[0]
    for eta in ancestors([mean]):
        for name, inverse in links.items():
            if getattr(eta, "dtype", None) == "float64" and equal_computations([inverse(eta)], [mean]):
                return Stated(name, eta, parameters)
    return None


def added_term(tensor: Tensor, description: Description) -> Tensor | None:
    """The term, if the tensor is that plus something which owes nothing to it."""
    node = tensor.owner
    if node is None or node.op == Predictor(description.prefix):
        return None if node is None else tensor
    ours = set(description.variables.values())
    inside = [each for each in node.inputs if ours.intersection(ancestors([each]))]
    adds = isinstance(core_of(node), scalar.Add)
    keeps = isinstance(core_of(node), scalar.Sub | scalar.Identity | ViewOp) and inside == node.inputs[:1]
    return added_term(inside[0], description) if len(inside) == 1 and (adds or keeps) else None


def without(tensor: Tensor, term: Tensor, n: int) -> Tensor:
    zeros = term.type.filter_variable(pt.zeros(n))
    return zeros if tensor is term else graph_replace(tensor, {term: zeros})


class Sum(NamedTuple):
    """A response that results can predict without the model."""

    owner: Description
    """The factory whose offset holds the terms, or else the first of them."""
    terms: list[Description]
    """The others."""
    family: str
    tensors: dict[str, Tensor]
    """The "rest" of the linear predictor, the part of that which is "common" to all rows, and those of the
    family's parameters that no factory has."""


def sum_of_terms(model: pm.Model, found: Sequence[Description]) -> Sum | None:
    """None unless every regression in the model adds to one linear predictor."""
    factories = [each for each in found if each.response is not None]
    terms = [each for each in found if each.response is None]
    betas = {each.variables["beta"] for each in found}
    readers = [rv for rv in model.observed_RVs if betas.intersection(ancestors([rv]))]
    if len(readers) != 1 or any(each.original for each in found):
        return None
    if factories:
        design = factories[0].design
        likelihood = (
            Stated(design.family.name, design.offset_tensor, {}) if is_random(design.offset_tensor) else None
        )
    else:
        likelihood = stated(readers[0])
    if likelihood is None:
        return None
    rest = likelihood.eta
    for each in terms:
        if (term := added_term(rest, each)) is None:
            return None
        rest = without(rest, term, each.design.n)
    tensors = {name: each for name, each in likelihood.parameters.items() if name != "trials"}
    if betas.intersection(ancestors(tensors.values())):
        return None
    owner, *others = [*factories, *terms]
    common = sum(_common_summands(rest), pt.constant(0.0, dtype=float))
    return Sum(owner, others, likelihood.family, tensors | {"rest": rest, "common": common})


def _common_summands(tensor: Tensor) -> list[Tensor]:
    """Those that have no axis for the rows, such as an intercept."""
    if all(tensor.type.broadcastable):
        return [tensor.squeeze()]
    core = None if tensor.owner is None else core_of(tensor.owner)
    if not isinstance(core, scalar.Add | scalar.Sub | scalar.Identity | ViewOp):
        return []
    first, *others = map(_common_summands, tensor.owner.inputs)
    sign = -1 if isinstance(core, scalar.Sub) else 1
    return first + [sign * each for summands in others for each in summands]
