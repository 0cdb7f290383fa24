"""Which of a table's columns a model uses, and what goes in their gaps.

A constant column says nothing, so the model leaves it out and is just what it would be without it.
Arguments that go by column are still given against the whole table.
"""

import warnings
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from shrinkzoo.models.columns.storage import FRACTIONAL_COUNTS, LARGE, blocks
from shrinkzoo.models.inputs.scalars import as_choice
from shrinkzoo.models.inputs.tables import Table, as_feature_vector, listed
from shrinkzoo.models.numerics.arrays import Floats, Ints

ROUNDING = 1e-13
"""A column whose range is less than this share of its size varies only by rounding error."""
HUGE = 2**26
"""From this many allele counts, the means in their gaps are rounded so that each entry takes one byte.

That moves a filled count by at most 1/128, where the count itself is in doubt by about a half.
"""
QUIET: ContextVar[bool] = ContextVar("quiet", default=False)
"""Set by a caller that builds many models, and warns once for them all."""


class NoFeaturesError(ValueError):
    """Every column of X is constant."""


@dataclass(frozen=True, eq=False)
class Kept:
    """The columns in use, among those that were given."""

    given: pd.Index
    positions: Ints
    fill: Floats | None = None
    """Each kept column's mean, if gaps are to be filled."""
    gaps: scipy.sparse.csc_array | None = None
    """(rows, kept columns): where they were."""

    @property
    def is_whole(self) -> bool:
        return len(self.positions) == len(self.given)

    @property
    def names(self) -> pd.Index:
        return self.given if self.is_whole else self.given[self.positions]

    @property
    def left_out(self) -> pd.Index:
        return self.given.delete(self.positions)

    def vector(self, data: Any, name: str, kind: str = "feature") -> Floats:
        """A number for each kept column, from one for all, or one for each given or each kept column."""
        return as_feature_vector(data, name, self.given, kind, self.positions)

    def take(self, values: Any, block: slice = slice(None)) -> Any:
        """That block of the kept columns of a matrix as wide as the given one, with its gaps filled."""
        part = values[:, block if self.is_whole else self.positions[block]]
        if self.fill is None or part.dtype.kind != "f":
            return part
        if scipy.sparse.issparse(part):
            return _filled_sparse(part, self.fill[block])
        return np.where(np.isnan(part), self.fill[block], part)

    def restore(self, values: Any) -> Any:
        """Undo ``take`` for the model's own rows. The columns that were left out come back as zeros."""
        sparse = scipy.sparse.issparse(values)
        if self.gaps is not None and self.gaps.nnz:
            if sparse:
                values = scipy.sparse.csc_array(values + self.gaps * np.nan)
            else:
                values = values.astype(np.result_type(values.dtype, np.float32))
                values[self.gaps.nonzero()] = np.nan
        if self.is_whole:
            return values
        shape = (values.shape[0], len(self.given))
        if sparse:
            entries = values.tocoo()
            return scipy.sparse.csc_array((entries.data, (entries.row, self.positions[entries.col])), shape)
        whole = np.zeros(shape, values.dtype)
        whole[:, self.positions] = values
        return whole


NO_COLUMNS = Kept(pd.Index([]), np.zeros(0, np.int64))


def fills_gaps(missing: Any) -> bool:
    """Read the argument ``missing``."""
    return as_choice(missing, "missing", ["error", "mean"]) == "mean"


def survey(table: Table, *, centred: bool, fill: bool) -> Kept:
    """Find the columns that say something. Without centring, only a column of zeros does not."""
    values = table.values
    means, gaps = _means_and_gaps(values) if fill else (None, None)
    if scipy.sparse.issparse(values):
        whole = values if means is None else _filled_sparse(values, means)
        low, high = (bound.toarray().ravel().astype(float) for bound in (whole.min(0), whole.max(0)))
    else:
        low, high = (bound.reduce(values, axis=0).astype(float) for bound in (np.fmin, np.fmax))
    size = np.maximum(np.abs(low), np.abs(high))
    useful = high > low + ROUNDING * size if centred else size > 0  # False for NaN.
    positions = np.flatnonzero(useful)
    if means is None or gaps is None:
        return Kept(table.columns, positions)
    return Kept(table.columns, positions, means[positions], gaps[:, positions])


def warn_of_constants(features: Any, covariates: Any, where: str = "", stacklevel: int = 3) -> None:
    """One warning for all the columns that were left out."""
    parts = [
        f"{name} has constant columns{where}: {listed(labels)}."
        for name, labels in (("X", features), ("covariates", covariates))
        if len(labels)
    ]
    if parts and not QUIET.get():
        ending = "They have no effect, and are left out" + (" there." if where else ".")
        warnings.warn(" ".join([*parts, ending]), stacklevel=stacklevel)


def _means_and_gaps(values: Any) -> tuple[Floats, scipy.sparse.csc_array]:
    """A column with no values at all has the mean 0."""
    n, p = values.shape
    if scipy.sparse.issparse(values):
        gaps = scipy.sparse.csc_array(values, copy=True)
        gaps.data = np.isnan(gaps.data)
        gaps.eliminate_zeros()
        totals = _filled_sparse(values, np.zeros(p)).sum(axis=0)
        return totals / np.maximum(n - np.diff(gaps.indptr), 1), gaps
    means = np.empty(p)
    parts = []
    rounded = n * p >= HUGE
    for block in blocks(p, n):
        part = values[:, block].astype(float)
        absent = np.isnan(part)
        part[absent] = 0
        rounded = rounded and bool(((part == 0) | (part == 1) | (part == 2)).all())
        means[block] = part.sum(axis=0) / np.maximum(n - absent.sum(axis=0), 1)
        with np.errstate(over="ignore"):
            if n * p >= LARGE and np.array_equal(part.astype(np.float32), part):
                # A mean with more digits than the data would stop the matrix from being packed.
                means[block] = means[block].astype(np.float32)
        parts.append(scipy.sparse.csc_array(absent))
    if rounded:
        means = np.round(means * FRACTIONAL_COUNTS.steps) / FRACTIONAL_COUNTS.steps
    return means, scipy.sparse.hstack(parts, format="csc")


def _filled_sparse(values: Any, fill: Floats) -> scipy.sparse.csc_array:
    matrix = scipy.sparse.csc_array(values, dtype=float, copy=True)
    absent = np.flatnonzero(np.isnan(matrix.data))
    matrix.data[absent] = fill[np.searchsorted(matrix.indptr, absent, side="right") - 1]
    return matrix
