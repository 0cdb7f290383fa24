"""Centre and scale a table's columns, and store them in the smallest form that loses nothing."""

from typing import Any

import numpy as np
import scipy.sparse

from shrinkzoo.models.columns import storage
from shrinkzoo.models.columns.kept import Kept
from shrinkzoo.models.columns.storage import (
    AS_GIVEN,
    CODINGS,
    NO_VALUES,
    Coding,
    PackedColumns,
    as_dense,
    blocks,
    root_mean_square,
)
from shrinkzoo.models.numerics.arrays import Floats

LONE = 1e-3
"""A column varies in one row alone if the others hold less than this share of its sum of squares."""
SILENCED = 1e20
"""Such a column can be made so much smaller than the rest, which narrows its effect's prior as much."""


def standardise(
    values: Any,
    kept: Kept,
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
    stored, coding = _compact(values, kept) if n * p >= storage.LARGE else (None, AS_GIVEN)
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
    packed = NO_VALUES._replace(
        shape=(p + len(tail), n), centre=coding.encode(centre), factor=1 / (scale * coding.steps), tail=tail
    )
    if scipy.sparse.issparse(stored):
        packed = packed._replace(
            start=stored.indptr.astype(np.int64), row=stored.indices.astype(np.uint32), value=stored.data
        )
    else:
        packed = packed._replace(small=stored) if stored.dtype == np.int8 else packed._replace(single=stored)
    return PackedColumns(packed, coding), centre, scale


def _compact(values: Any, kept: Kept) -> tuple[Any, Coding]:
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
