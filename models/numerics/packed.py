"""How kernels read a column, whether the model matrix is a plain array or packed.

Each function here takes either, and Numba compiles its callers once for each kind that is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from shrinkzoo.models.numerics.addresses import prefetch
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import REORDERED, dot, kernel, vector_kernel, weighted_dot


class Packed(NamedTuple):
    """Column j is (its stored values - centre[j]) * factor[j]. Those past ``centre`` are in ``tail``.

    The values are in just one of ``small``, ``single`` and the compressed rows.
    """

    shape: tuple[int, int]
    small: Any
    single: Any
    start: Ints
    row: Any
    value: Floats
    centre: Floats
    factor: Floats
    tail: Floats


Matrix = Any
"""A (columns, rows) float64 array, or a ``Packed``."""
HEAD = 1024
"""Once so many bytes of a column have been fetched, the processor sees for itself that the rest follow."""


@vector_kernel
def unpack(columns: Packed, j: int, x: Floats) -> None:
    """Write column j into ``x``."""
    if j >= len(columns.centre):
        for i in range(len(x)):
            x[i] = columns.tail[j - len(columns.centre), i]
    else:
        centre = columns.centre[j]
        factor = columns.factor[j]
        small = columns.small
        single = columns.single
        if len(small) > 0:
            for i in range(len(x)):
                x[i] = (small[j, i] - centre) * factor
        elif len(single) > 0:
            for i in range(len(x)):
                x[i] = (single[j, i] - centre) * factor
        else:
            for i in range(len(x)):
                x[i] = -centre * factor
            for entry in range(columns.start[j], columns.start[j + 1]):
                x[columns.row[entry]] = (columns.value[entry] - centre) * factor


def _packed_dot(columns: Packed, j: int, vector: Floats, vector_sum: float) -> float:
    p = len(columns.centre)
    total = 0.0
    if j >= p:
        for i in range(len(vector)):
            total += columns.tail[j - p, i] * vector[i]
        return total
    centre = columns.centre[j]
    row = np.uint64(j)
    if len(columns.single) > 0:  # Centred as it is read, since its mean may dwarf its spread.
        for i in range(len(vector)):
            total += (columns.single[row, i] - centre) * vector[i]
        return total * columns.factor[j]
    if len(columns.small) > 0:
        for i in range(len(vector)):
            total += columns.small[row, i] * vector[i]
    else:
        for entry in range(np.uint64(columns.start[j]), np.uint64(columns.start[j + 1])):
            total += columns.value[entry] * vector[columns.row[entry]]
    return (total - centre * vector_sum) * columns.factor[j]


def _either(
    dense: Callable[..., Any], packed: Callable[..., Any], *, allocates: bool = False
) -> Callable[..., Any]:
    """A function for kernels that is ``dense`` or ``packed``, by the type of its first argument."""

    def either(*arguments: Any) -> Any:
        return (dense if isinstance(arguments[0], np.ndarray) else packed)(*arguments)

    # Counting references to a Packed's arrays would cost more than reading a column.
    options = {"fastmath": REORDERED, "forceinline": True, "_nrt": allocates}
    overload(either, jit_options=options, strict=False)(
        lambda *arguments: dense if isinstance(arguments[0], types.Array) else packed
    )
    return either


def _view(columns: Floats, j: int) -> Floats:
    return columns[j]


def _unpacked(columns: Packed, j: int) -> Floats:
    x = np.empty(columns.shape[1])
    unpack(columns, j, x)
    return x


def _dense_dot(columns: Floats, j: int, vector: Floats, vector_sum: float) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += columns[j, i] * vector[i]
    return total


def _add_dense(columns: Floats, j: int, factor: float, vector: Floats) -> None:
    for i in range(len(vector)):
        vector[i] += factor * columns[j, i]


def _add_packed(columns: Packed, j: int, factor: float, vector: Floats) -> None:
    p = len(columns.centre)
    if j >= p:
        for i in range(len(vector)):
            vector[i] += factor * columns.tail[j - p, i]
        return
    factor *= columns.factor[j]
    centre = columns.centre[j]
    row = np.uint64(j)
    if len(columns.single) > 0:
        for i in range(len(vector)):
            vector[i] += factor * (columns.single[row, i] - centre)
    elif len(columns.small) > 0:
        for i in range(len(vector)):
            vector[i] += factor * (columns.small[row, i] - centre)
    else:
        for i in range(len(vector)):
            vector[i] -= factor * centre
        for entry in range(np.uint64(columns.start[j]), np.uint64(columns.start[j + 1])):
            vector[columns.row[entry]] += factor * columns.value[entry]


@vector_kernel
def _moments(x: Floats, weight: Floats, vector: Floats) -> tuple[float, float]:
    square = 0.0
    product = 0.0
    for i in range(len(x)):
        square += weight[i] * x[i] * x[i]
        product += weight[i] * x[i] * vector[i]
    return square, product


def _dense_moments(columns: Floats, j: int, weight: Floats, vector: Floats, room: Floats) -> Any:
    return _moments(columns[j], weight, vector)


def _packed_moments(columns: Packed, j: int, weight: Floats, vector: Floats, room: Floats) -> Any:
    unpack(columns, j, room)
    return _moments(room, weight, vector)


def _prefetch_dense(columns: Floats, j: int) -> None:
    for i in range(0, min(columns.shape[1], HEAD // 8), 8):
        prefetch(columns, j * columns.shape[1] + i)


def _prefetch_packed(columns: Packed, j: int) -> None:
    n = columns.shape[1]
    prefetch(columns.centre, j)
    prefetch(columns.factor, j)
    for i in range(0, min(n, HEAD) if len(columns.small) > 0 else 0, 64):
        prefetch(columns.small, j * n + i)
    for i in range(0, min(n, HEAD // 4) if len(columns.single) > 0 else 0, 16):
        prefetch(columns.single, j * n + i)


def _sum(columns: Packed, vector: Floats) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i]
    return total


column = _either(_view, _unpacked, allocates=True)
"""(columns, j): that column, which must not be written to."""
column_dot = _either(_dense_dot, _packed_dot)
"""(columns, j, vector, sum_for(columns, vector)): their product."""
add_column = _either(_add_dense, _add_packed)
"""(columns, j, factor, vector): vector += factor * that column."""
weighted_moments = _either(_dense_moments, _packed_moments)
"""(columns, j, weight, vector, room for a column): its weighted products with itself and with the vector."""
prefetch_column = _either(_prefetch_dense, _prefetch_packed)
"""(columns, j): start fetching a feature's column, which will be read soon."""
sum_for = _either(lambda columns, vector: 0.0, _sum)
"""(columns, vector): the vector's sum, if packed. A sparse column then costs only its entries."""


@kernel
def project_all(columns: Packed, vector: Floats) -> Floats:
    result = np.empty(columns.shape[0])
    total = sum_for(columns, vector)
    for j in range(len(result)):
        result[j] = column_dot(columns, j, vector, total)
    return result


@kernel
def unpack_all(columns: Packed, chosen: Ints) -> Floats:
    result = np.empty((len(chosen), columns.shape[1]))
    for k in range(len(chosen)):
        unpack(columns, chosen[k], result[k])
    return result


@kernel
def curvatures(columns: Matrix, weight: Floats, result: Floats) -> None:
    """Each column's weighted sum of squares."""
    for j in range(len(result)):
        x = column(columns, j)
        result[j] = weighted_dot(weight, x, x)


@kernel
def products_among(columns: Matrix, members: Ints) -> Floats:
    """(sets, size, size): the products of the columns in each row of ``members``."""
    count, size = members.shape
    gram = np.empty((count, size, size))
    for c in range(count):
        for a in range(size):
            x = column(columns, members[c, a])
            for b in range(a + 1):
                gram[c, a, b] = gram[c, b, a] = dot(x, column(columns, members[c, b]))
    return gram
