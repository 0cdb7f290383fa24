"""Find the linear functions of the coefficients that a graph reads.

Each becomes a row of the model matrix. A second likelihood on ``beta``, or a potential, is then no different
from the first likelihood, and is as cheap to evaluate.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scalar import basic as scalar
from pytensor.tensor import basic, elemwise, math, subtensor
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from shrinkzoo.models.distributions.product import PackedProduct
from shrinkzoo.models.numerics.arrays import Tensor

ADDITIVE = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Identity, basic.Join, basic.MakeVector)
"""Linear in all their inputs together."""
PRODUCTS = (scalar.Mul, math.Dot)
"""Linear in any one."""
IN_THE_FIRST = (
    *(scalar.TrueDiv, math.Sum, PackedProduct, elemwise.DimShuffle, Reshape, SpecifyShape),
    *(subtensor.Subtensor, subtensor.AdvancedSubtensor, DeepCopyOp, ViewOp),
)


def core_of(node: Any) -> Any:
    """The operation that a node applies to each element or each block."""
    op = node.op
    return op.scalar_op if isinstance(op, elemwise.Elemwise) else getattr(op, "core_op", op)


def replaced(graph: Tensor, replacements: Mapping[Tensor, Tensor]) -> Tensor:
    alike = {old: old.type.filter_variable(pt.cast(new, old.dtype)) for old, new in replacements.items()}
    return clone_replace(graph, alike, rebuild_strict=False) if alike else graph


def linear_parts(total: Tensor, coefficients: Sequence[Tensor]) -> list[Tensor]:
    """The largest subgraphs that are a constant plus a fixed matrix times the coefficients."""
    linear = set(coefficients)
    varying = {each for each in graph_inputs([total]) if not isinstance(each, Constant | SharedVariable)}
    parts: dict[Tensor, None] = {}
    for node in toposort([total]):
        reads = [each in linear for each in node.inputs]
        if isinstance(node.op, Shape | Shape_i) and any(reads):
            continue
        if (
            any(reads)
            and _is_linear(core_of(node), reads)
            and not (varying - linear).intersection(node.inputs)
        ):
            linear.update(node.outputs)
        else:
            parts |= dict.fromkeys(each for each in node.inputs if each in linear)
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
    return [total] if total in linear else list(parts)


def _is_linear(op: Any, reads: list[bool]) -> bool:
    if sum(reads) > 1:
        return isinstance(op, ADDITIVE)
    return isinstance(op, ADDITIVE + PRODUCTS) or (reads[0] and isinstance(op, IN_THE_FIRST))
