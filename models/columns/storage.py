"""How the standardised model matrix is stored, with a row for each column of X.

A large int8, float32 or sparse X stays in that form, and is standardised as it is read.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from shrinkzoo.models.inputs.limits import refuse_beyond_memory
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.packed import Matrix, Packed, project_all, unpack_all

LARGE = 2**20
"""From this many entries, a matrix is packed if it can be, and no temporary copy of it is made."""
NO_VALUES = Packed(
    shape=(0, 0),
    small=np.zeros((0, 0), np.int8),
    single=np.zeros((0, 0), np.float32),
    start=np.zeros(0, np.int64),
    row=np.zeros(0, np.uint32),
    value=np.zeros(0),
    centre=np.zeros(0),
    factor=np.zeros(0),
    tail=np.zeros((0, 0)),
)


class Coding(NamedTuple):
    """A value is stored in ``dtype`` as (value - origin) * steps."""

    dtype: type
    origin: int = 0
    steps: int = 1

    def encode(self, values: Any) -> Any:
        return values if self.steps == 1 else (values.astype(float) - self.origin) * self.steps

    def decode(self, stored: Any) -> Any:
        if self.steps == 1:
            return stored
        values = stored / np.float32(self.steps)
        values += self.origin
        return values


AS_GIVEN = Coding(np.float64)
FRACTIONAL_COUNTS = Coding(np.int8, origin=1, steps=64)
"""Allele counts, and the means in their gaps. No finer power of two fits 0 to 2 in a byte."""
CODINGS = (Coding(np.int8), FRACTIONAL_COUNTS, Coding(np.float32))
"""From the smallest."""


class PackedColumns:
    """Stands in for a float64 array. Indexing gives dense rows, so ask only for those you need."""

    __array_ufunc__ = None  # NumPy then leaves ``vector @ self`` to this class.

    def __init__(self, packed: Packed, coding: Coding = AS_GIVEN) -> None:
        self.packed = packed
        self.coding = coding
        self.shape = packed.shape
        self.size = math.prod(packed.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Floats:
        chosen = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else np.asarray(rows)
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.int64)
        if (size := chosen.size * self.shape[1]) > 64 * LARGE:  # Asking for free memory takes a moment.
            remedy = "Use a spike-and-slab prior with no background, or fewer rows or features."
            refuse_beyond_memory(2 * 8 * size, f"A dense copy of {chosen.size:,} columns of X", remedy)
        return unpack_all(self.packed, chosen.ravel()).reshape(*chosen.shape, self.shape[1])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self[:]

    def __matmul__(self, other: Floats) -> Floats:
        if other.ndim == 1:
            return project_all(self.packed, np.ascontiguousarray(other, dtype=float))
        return np.concatenate([self[block] @ other for block in blocks(*self.shape)])

    def __rmatmul__(self, coef: Floats) -> Floats:
        return combine(coef, self)


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of ``count`` rows, each few enough to copy freely."""
    step = max(1, LARGE // max(width, 1))
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def as_dense(matrix: Any) -> Any:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def combine(coef: Floats, columns: Any) -> Floats:
    """coef @ columns, reading only the columns that some coefficient uses."""
    active = np.flatnonzero(coef if coef.ndim == 1 else coef.any(axis=0))
    if isinstance(columns, np.ndarray) and 3 * len(active) >= len(columns):
        return coef @ columns
    total = np.zeros((*coef.shape[:-1], columns.shape[1]))
    for block in blocks(len(active), columns.shape[1]):
        total += coef[..., active[block]] @ columns[active[block]]
    return total


def for_kernels(columns: Any) -> Matrix:
    return columns.packed if isinstance(columns, PackedColumns) else columns


def original_values(columns: Any, centre: Floats, scale: Floats, p: int) -> Any:
    """X again, (n, p): as it was stored if it is packed, and otherwise to within rounding."""
    if isinstance(columns, np.ndarray):
        return columns[:p].T * scale[:p] + centre[:p]
    packed = columns.packed
    if len(packed.start):
        return scipy.sparse.csc_array((packed.value, packed.row, packed.start), (columns.shape[1], p))
    return columns.coding.decode(packed.small if len(packed.small) else packed.single).T


def root_mean_square(rows: Floats, divisor: int) -> Floats:
    size = np.abs(rows).max(axis=-1, keepdims=True)
    size[size == 0] = 1
    return size[..., 0] * np.sqrt(((rows / size) ** 2).sum(axis=-1) / divisor)


def mapped(columns: Any, p: int, change: Callable[[Floats], Floats]) -> Any:
    """Each column changed. Where the ``p`` features were packed, they are held in single precision."""
    is_packed = isinstance(columns, PackedColumns)
    count = p if is_packed else len(columns)
    values = np.empty((count, columns.shape[1]), np.float32 if is_packed else np.float64)
    for block in blocks(*values.shape):
        values[block] = change(columns[block])
    if not is_packed:
        return values
    old = columns.packed
    unused = {name: getattr(old, name)[:0].copy() for name in ("small", "start", "row", "value")}
    tail = np.ascontiguousarray(change(old.tail))
    return PackedColumns(
        old._replace(**unused, single=values, centre=np.zeros(p), factor=np.ones(p), tail=tail)
    )
