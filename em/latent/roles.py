"""Which of a model's variables are random effects, and which are their scales.

A random effect is an array whose spread is learned. Centred, its prior has a free parent. Non-centred, it is
multiplied by a smaller variable. Either way the joint mode says nothing sound about that spread.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.scalar import basic as scalar

from shrinkzoo.models.numerics.arrays import Bools, Tensor
from shrinkzoo.models.surroundings.linear import PRODUCTS, core_of


class Roles(NamedTuple):
    """By entry of the variables, flattened as in theta."""

    effects: Bools
    locations: Bools
    """Those that are unconstrained and scale nothing, such as an intercept. They trade off against beta."""
    names: list[str]
    """Of the random effects."""


def roles_of(model: pm.Model, variables: Sequence[Tensor], point: Mapping[str, Any]) -> Roles | None:
    """None if there is no random effect among those free variables."""
    size = {rv: np.size(point[model.rvs_to_values[rv].name]) for rv in variables}
    is_free = {rv: model.rvs_to_transforms[rv] is None for rv in variables}

    def read_by(tensors: Sequence[Tensor]) -> set[Tensor]:
        return set(ancestors(tensors, blockers=model.basic_RVs)).intersection(variables)

    parents = {rv: read_by(rv.owner.inputs) for rv in variables}
    effects = {rv for rv in variables if parents[rv] and size[rv] > 1}
    scales = {parent for rv in effects for parent in parents[rv] if not is_free[parent]}
    for factors in _products(model):
        read = [each for factor in factors if (each := read_by([factor]))]
        if len(read) < 2:
            continue
        largest = max(read, key=lambda each: max((size[rv], is_free[rv]) for rv in each))
        if scaled := {rv for rv in largest if size[rv] > 1}:
            effects |= scaled
            scales |= set().union(*read) - largest
    # A variable that multiplies one random effect, as a second random effect's values may, is held with it.
    effects -= scales
    if not effects:
        return None
    spreads = [each for rv in variables for each in _params(rv)[is_free[rv] :]]  # A mean comes first.
    held = scales | effects | read_by(spreads)
    counts = list(size.values())
    return Roles(
        np.repeat([rv in effects for rv in variables], counts),
        np.repeat([is_free[rv] and rv not in held for rv in variables], counts),
        [rv.name for rv in variables if rv in effects],
    )


def _params(rv: Tensor) -> Sequence[Tensor]:
    op = rv.owner.op
    return op.dist_params(rv.owner) if hasattr(op, "dist_params") else rv.owner.inputs


def _products(model: pm.Model) -> Iterator[Sequence[Tensor]]:
    for each in ancestors([*model.basic_RVs, *model.potentials]):
        if each.owner is not None and _multiplies(each.owner):
            yield each.owner.inputs


def _multiplies(node: Any) -> bool:
    """An einsum, like some other products, is a graph of its own."""
    inner = node.op.fgraph.apply_nodes if type(node.op).__name__ == "Einsum" else ()
    return isinstance(core_of(node), (*PRODUCTS, scalar.TrueDiv)) or any(map(_multiplies, inner))
