"""The standardised model matrix, with a row for each column of X.

A large int8, float32 or sparse X stays in that form, and is standardised as it is read.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.limits import refuse_beyond_memory
from shrinkzoo.models.numerics.packed import Columns, Packed, project_all, unpack_all

if TYPE_CHECKING:
    from shrinkzoo.models.data.kept import Kept

LARGE = 2**20
"""From this many entries, a matrix is packed if it can be, and no temporary copy of it is made."""
LONE = 1e-3
"""A column varies in one row alone if the others hold less than this share of its sum of squares."""
SILENCED = 1e20
"""Such a column can be made so much smaller than the rest, which narrows its effect's prior as much."""
_NO_VALUES = Packed(
    shape=(0, 0),
    small=np.zeros((0, 0), np.int8),
    single=np.zeros((0, 0), np.float32),
    start=np.zeros(0, np.int64),
    row=np.zeros(0, np.uint32),
    value=np.zeros(0),
    centre=np.zeros(0),
    factor=np.zeros(0),
    tail=np.zeros((0, 0)),
    row_weight=np.zeros(0),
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


def for_kernels(columns: Any) -> Columns:
    return columns.packed if isinstance(columns, PackedColumns) else columns


def original_values(columns: Any, centre: Floats, scale: Floats, p: int) -> Any:
    """X again, (n, p): as it was stored if it is packed, and otherwise to within rounding."""
    if isinstance(columns, np.ndarray):
        return columns[:p].T * scale[:p] + centre[:p]
    packed = columns.packed
    if len(packed.start):
        return scipy.sparse.csc_array((packed.value, packed.row, packed.start), (columns.shape[1], p))
    return columns.coding.decode(packed.small if len(packed.small) else packed.single).T


def with_row_weights(columns: Columns) -> Columns:
    """A target for ``weigh_rows``. It is a copy only if the matrix is small."""
    if isinstance(columns, np.ndarray):
        if columns.size < LARGE:
            return columns.copy()
        columns = _NO_VALUES._replace(shape=columns.shape, tail=columns)
    return columns._replace(row_weight=np.ones(columns.shape[1]))


def root_mean_square(rows: Floats, divisor: int) -> Floats:
    size = np.abs(rows).max(axis=-1, keepdims=True)
    size[size == 0] = 1
    return size[..., 0] * np.sqrt(((rows / size) ** 2).sum(axis=-1) / divisor)


def standardise(
    values: Any,
    kept: "Kept",
    *,
    centred: bool,
    scaled: bool,
    tail: Floats | None = None,
    robust: bool = False,
) -> tuple[Any, Floats, Floats]:
    """The kept columns as rows, followed by those of ``tail``, and each one's centre and scale.

    Centring goes with an intercept, which absorbs it, so it never changes what the model means.

    An effect of a column that varies in one row alone is just another name for an outlier in that row, and
    would explain it better than any heavy tail. If ``robust``, scaling silences such columns.
    """
    n = values.shape[0]
    p = len(kept.positions)
    tail = np.zeros((0, n)) if tail is None else tail
    stored, coding = _compact(values, kept) if n * p >= LARGE else (None, AS_GIVEN)
    dense = np.empty((p + len(tail), n)) if stored is None else tail
    centre = np.zeros(p)
    size = np.empty(p)
    for block in blocks(p, n):
        rows = kept.take(values, block).T if stored is None else coding.decode(stored[block])
        rows = np.array(as_dense(rows), dtype=float, order="C")
        if centred:
            centre[block] = rows.mean(axis=1)
            rows -= centre[block, None]
        size[block] = root_mean_square(rows, n - centred)
        if robust:
            largest = np.max((rows / size[block, None]) ** 2, axis=1) * n / (n - centred) ** 2
            size[block] *= np.where(largest > 1 - LONE, SILENCED, 1.0)
        if stored is None:
            dense[block] = rows / size[block, None] if scaled else rows
    scale = size if scaled else np.ones(p)
    if stored is None:
        dense[p:] = tail
        return dense, centre, scale
    packed = _NO_VALUES._replace(
        shape=(p + len(tail), n), centre=coding.encode(centre), factor=1 / (scale * coding.steps), tail=tail
    )
    if scipy.sparse.issparse(stored):
        packed = packed._replace(
            start=stored.indptr.astype(np.int64), row=stored.indices.astype(np.uint32), value=stored.data
        )
    else:
        packed = packed._replace(small=stored) if stored.dtype == np.int8 else packed._replace(single=stored)
    return PackedColumns(packed, coding), centre, scale


def _compact(values: Any, kept: "Kept") -> tuple[Any, Coding]:
    """A transposed copy in the smallest form that loses nothing, or None if that is float64."""
    n = values.shape[0]
    p = len(kept.positions)
    if scipy.sparse.issparse(values):
        return scipy.sparse.csr_array(kept.take(values).T, dtype=float), AS_GIVEN
    for coding in CODINGS:
        stored = np.empty((p, n), coding.dtype)
        for block in blocks(p, n):
            part = kept.take(values, block).T
            with np.errstate(invalid="ignore", over="ignore"):
                stored[block] = coding.encode(part)
            restored = coding.decode(stored[block])
            is_a_copy = coding.steps == 1 and part.dtype == coding.dtype
            if not (is_a_copy or np.array_equal(restored, part)):
                break
        else:
            return stored, coding
    return None, AS_GIVEN
