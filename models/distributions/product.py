"""The product of coefficients and the model matrix, as a PyTensor graph."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.columns.storage import PackedColumns
from shrinkzoo.models.numerics.arrays import Tensor

# These operations spend their time in our own kernels, so the way into them does not matter.
warnings.filterwarnings("ignore", "Numba will use object mode to run (PackedProduct|LogNormaliser)")


class PackedProduct(Op):
    """values @ columns or, if ``transposed``, values @ columns.T."""

    __props__ = ("columns", "transposed")

    def __init__(self, columns: PackedColumns, transposed: bool) -> None:
        self.columns = columns
        self.transposed = transposed

    def make_node(self, values: Tensor) -> Apply:
        values = pt.cast(values, "float64")
        shape = (*values.type.shape[:-1], self.columns.shape[not self.transposed])
        return Apply(self, [values], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        product = (self.columns @ inputs[0].T).T if self.transposed else inputs[0] @ self.columns
        outputs[0][0] = np.ascontiguousarray(product)

    def L_op(self, inputs: list[Tensor], outputs: list[Tensor], slopes: list[Tensor]) -> list[Tensor]:
        return [PackedProduct(self.columns, not self.transposed)(slopes[0])]

    pullback = L_op  # Its name from PyTensor 3.


def times_columns(coef: Tensor, columns: Any) -> Tensor:
    """coef @ columns. An array is shared: PyTensor would copy and hash a constant, and compile for each."""
    if isinstance(columns, PackedColumns):
        return PackedProduct(columns, False)(coef)
    return pt.dot(coef, pytensor.shared(columns, shape=columns.shape, borrow=True))


class Predictor(DeepCopyOp):
    """The identity. It marks a regression's own part of the linear predictor in any graph made from it."""

    __props__ = ("prefix",)

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix

    def found_in(self, graph: Tensor, blockers: Sequence[Tensor] = ()) -> list[Tensor]:
        """The tensors that it marks."""
        return [each for each in ancestors([graph], blockers) if each.owner and each.owner.op == self]

    def L_op(self, inputs: list[Tensor], outputs: list[Tensor], slopes: list[Tensor]) -> list[Tensor]:
        return slopes

    pullback = L_op

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1]
