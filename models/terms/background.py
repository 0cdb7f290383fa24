"""A background: a normal effect on each row, whose covariance is a multiple of a relationship matrix K.

It is held as K's eigendecomposition. With ``background=True``, K is ZZ' for the features' working columns Z,
which is the same as giving every feature a small normal effect (Zhou, Carbonetto and Stephens 2013).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import scipy.linalg
import scipy.sparse

from shrinkzoo.models.columns.columns import Columns
from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.distributions.law import add_dimension
from shrinkzoo.models.distributions.product import times_columns
from shrinkzoo.models.inputs.limits import (
    MOST_MATRIX_ROWS,
    refuse_above,
    refuse_beyond_memory,
    refuse_to_decompose,
)
from shrinkzoo.models.inputs.tables import Table, as_table, listed, repeats, to_pandas_or_array
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.record import HIDDEN, LOADINGS, RATIO, RAW, SHARES
from shrinkzoo.models.terms.normal import Surroundings

NEGLIGIBLE = 1e-9
"""An eigenvalue below this share of the largest is zero."""
ROUNDING = 1e-3
"""The error allowed in an entry's symmetry, over the diagonal's mean."""
FURTHEST = 0.25
"""From the nearest covariance, as a share of the matrix's Frobenius norm. A fifth of the calls missing, or
a cut-off at 0.125 in a pedigree, leaves a matrix well within it."""
MOST_CORRELATION = 1.5
"""An estimate for twins may pass 1, but not by so much."""
NEARLY_FULL = 0.9
"""A rank, over the number of rows."""
MOST_LOADINGS = 2**24
"""A result keeps at most so many, which is 67 MB."""
FEWER_ROWS = (
    "Use fewer rows. Or leave background out, keep one of each family, and give principal components as "
    "covariates."
)


@dataclass(frozen=True, eq=False)
class Background:
    """K / ``scale`` has the eigenvalues ``values``, largest first. It gives the rows a variance near 1."""

    kind: Literal["features", "matrix"]
    values: Floats
    """Those that are not zero."""
    basis: Floats
    """(at least as many, n): an eigenvector in each row."""
    scale: float
    loadings: Floats
    """(features or rows, components). Times these, a new row's scaled features, or its relationships to the
    fitted rows, give its place on each component. With very many features, only the leading ones are kept."""
    constant: Floats
    """A column of ones, as the rows are held: summary statistics hold them rotated."""
    labels: pd.Index | None = None
    """Of a matrix's rows: X's, or else its own."""
    is_mended: bool = False
    """Whether components were given up as errors, so that the rank is not K's own."""

    ratio_name = RATIO
    effect_name = RAW
    column_scale = 1.0

    @property
    def reserved(self) -> list[str]:
        return [RATIO, RAW, *SHARES]

    @property
    def levels(self) -> pd.Index:
        return pd.RangeIndex(len(self.values), name="background_component")

    @property
    def columns(self) -> Floats:
        return np.sqrt(self.values)[:, None] * self.vectors

    def times(self, effects: Tensor) -> Tensor:
        return times_columns(effects * np.sqrt(self.values), self.vectors)

    def add_summaries(self, variables: dict[str, Tensor], value: Tensor, around: Surroundings) -> None:
        """Its shares, and the loadings with which a result predicts without the model."""
        noise = pt.diag(around.noise) if around.across else around.noise
        for name, share in shares(
            self.row_variance(value.T), self.row_variance(around.sparse), noise
        ).items():
            pm.Deterministic(name, share, dims=around.across or None)
        by = ("feature", around.features) if self.kind == "features" else ("background_row", self.sources)
        leading = pd.RangeIndex(self.loadings.shape[1])
        dims = (add_dimension(*by), add_dimension("background_leading", leading))
        model = pm.modelcontext(None)
        data = pytensor.shared(self.loadings, model.name_for(LOADINGS + HIDDEN), borrow=True)
        model.register_data_var(data, dims=dims)  # pm.Data would copy.

    @property
    def vectors(self) -> Floats:
        return self.basis[: len(self.values)]

    @cached_property
    def spectrum(self) -> Floats:
        """An eigenvalue for each rotated row."""
        return np.pad(self.values, (0, self.basis.shape[1] - len(self.values)))

    @property
    def sources(self) -> pd.Index:
        """A matrix's ``labels`` as a result keeps them, which is as text. Without any, positions."""
        if self.labels is None:
            return pd.RangeIndex(self.basis.shape[1])
        return self.labels.to_flat_index().map(str)

    @property
    def matrix(self) -> Floats:
        """K, as it was given but for the errors that made it indefinite."""
        return (self.vectors.T * (self.scale * self.values)) @ self.vectors

    @property
    def recorded(self) -> dict[str, Any]:
        """The fields of a ``Record`` that describe it."""
        sizes = [self.scale, self.mean_diagonal, *self.own_range] if self.kind == "matrix" else None
        return {"background": self.kind, "components": len(self.values), "relationship": sizes}

    def by_feature(self, columns: Columns) -> dict[str, Floats]:
        """What turns a new row's features into those that ``loadings`` take."""
        if self.kind == "matrix":
            return {}
        p = columns.p
        unit = 1 / (columns.scale[:p] * np.sqrt(self.scale))
        return {"background_centre": columns.centre[:p], "background_unit": unit}

    def on_rows(self, raw: Floats) -> Floats:
        """The background's value, from its coefficients on the components, along the last axis."""
        return (raw * np.sqrt(self.values)) @ self.vectors

    def variance(self, raw: Floats) -> Floats:
        """That of ``on_rows`` over the rows, at a cost that is linear in the components."""
        return raw**2 @ self.values / self._count - (raw @ self._means) ** 2

    def row_variance(self, values: Any) -> Any:
        """Of anything else, along the last axis of an array or a tensor."""
        return (values**2).sum(axis=-1) / self._count - (values @ self.constant / self._count) ** 2

    @cached_property
    def _count(self) -> float:
        return float(self.constant @ self.constant)

    @cached_property
    def _means(self) -> Floats:
        return np.sqrt(self.values) * (self.vectors @ self.constant) / self._count

    def effects(self, raw: Floats, first: int, columns: Columns) -> Floats:
        """What ``loadings @ raw`` would gain from the components from ``first`` on, were theirs kept."""
        by_row = self.vectors[first:].T @ (raw[first:] / np.sqrt(self.scale * self.values[first:, None]))
        if self.kind == "matrix":
            return by_row / np.sqrt(self.scale)
        return (columns @ by_row)[: len(self.loadings)]

    @cached_property
    def mean_diagonal(self) -> float:
        """K's."""
        return float(self.scale * self.values.sum() / self._count)

    @property
    def own_range(self) -> tuple[float, float]:
        """Under K, the least and the greatest variance of a row given the others and an intercept."""
        squares = self.vectors**2
        leverage = squares.sum(axis=0)
        outside = self.constant - self.vectors @ self.constant @ self.vectors
        if outside @ outside > self._count / 2:  # K is centred.
            leverage += outside**2 / (outside @ outside)
        is_free = leverage > 1 - 0.1 / self._count
        if self.is_mended or (not is_free.any() and len(self.values) > NEARLY_FULL * self._count):
            return 0.0, self.mean_diagonal  # Directions were projected out, and new rows will have them.
        own = np.divide(self.scale, 1 / self.values @ squares, out=np.zeros(len(leverage)), where=is_free)
        return float(own.min()), float(own.max())

    def rotate(self, rows: Floats) -> Floats:
        """(anything, n) in the basis of all n eigenvectors."""
        rotated = rows @ self.basis.T
        if len(self.basis) == rows.shape[1]:
            return rotated
        if not len(rows):
            return rows
        whole, _, _ = scipy.linalg.lapack.dormqr("L", "T", *self._reflections, rows.T, 64 * len(rows))
        return np.hstack([rotated, whole[len(self.basis) :].T])

    @cached_property
    def _reflections(self) -> tuple[Floats, Floats]:
        """Householder's, which complete the basis with no n x n matrix."""
        return scipy.linalg.qr(self.basis.T, mode="raw")[0]


def shares(background: Any, sparse: Any, noise: Any) -> dict[str, Any]:
    """From those three variances, as arrays or as tensors."""
    total = background + sparse + noise
    return dict(zip(SHARES, (background / total, sparse / total), strict=True))


def as_background(given: Any, like: Table, columns: Columns) -> Background | None:
    """Read the argument ``background``."""
    if given is None or (isinstance(given, bool | np.bool_) and not given):
        return None
    if isinstance(given, Background):
        return given
    if isinstance(given, bool | np.bool_):
        return of_features(columns, np.ones(like.n))
    return replace(_of_matrix(as_relationships(given, like)), labels=row_labels(given, like))


def refuse_large_background(given: Any, like: Table) -> None:
    """From the shape of X alone, so that it can come before any work on X."""
    n, p = like.values.shape
    is_flag = isinstance(given, bool | np.bool_)
    if given is None or isinstance(given, Background) or (is_flag and not given):
        return
    if is_flag and 2 * p < n:
        refuse_above(MOST_MATRIX_ROWS, p, "background=True would decompose {} features", FEWER_ROWS)
        refuse_beyond_memory(5 * 8 * n * p, f"background=True on {n:,} rows", FEWER_ROWS)
    else:
        refuse_to_decompose(n, "background would relate {} rows", FEWER_ROWS)


def row_labels(given: Any, like: Table) -> pd.Index | None:
    """What the rows of ``like`` are called, once a relationship matrix is matched to them."""
    if like.rows is not None or scipy.sparse.issparse(given):
        return like.rows
    return getattr(to_pandas_or_array(given, "background"), "index", None)


def as_relationships(given: Any, like: Table) -> Floats:
    """A symmetric matrix over the rows of ``like``. One with labels may have other rows as well."""
    matrix = to_pandas_or_array(given, "background")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"background must be True, False or a square relationship matrix. Its shape is {matrix.shape}."
        )
    if isinstance(matrix, pd.DataFrame):
        matrix = _in_row_order(matrix, like.rows)
    if len(matrix) != like.n:
        raise ValueError(
            f"background has {len(matrix)} rows but X has {like.n}. They must match, unless both have labels."
        )
    values = as_table(np.asarray(matrix), "background").values
    gap = np.abs(values - values.T)
    if gap.max() > ROUNDING * np.abs(np.diag(values)).mean():
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        pair = listed([i, j] if like.rows is None else like.rows[[i, j]])
        raise ValueError(
            f"background is not symmetric: between the rows {pair} it is {values[i, j]:.4g} one way and "
            f"{values[j, i]:.4g} the other. It needs both triangles, with rows and columns in one order."
        )
    return (values + values.T) / 2


def _in_row_order(matrix: pd.DataFrame, rows: pd.Index | None) -> pd.DataFrame:
    labels = matrix.index
    if labels.has_duplicates:
        if rows is None or labels.equals(rows):
            return matrix
        raise ValueError(f"background repeats the row labels {listed(repeats(labels))}. Give each just once.")
    # A file's header is read as text, even where its first column is read as numbers.
    across = matrix.columns.to_flat_index().map(str)
    order = across.get_indexer(labels.to_flat_index().map(str)) if across.is_unique else np.array([-1])
    if (order >= 0).all():
        matrix = matrix.iloc[:, order]
    elif not matrix.columns.equals(pd.RangeIndex(len(labels))):
        raise ValueError("background labels its rows and its columns differently. They must be the same.")
    if rows is None:
        return matrix
    at = labels.get_indexer(rows)
    if (at < 0).any():
        raise ValueError(
            f"background has no row for X's {listed(rows[at < 0])}: its own are {listed(labels, 3)}. Give "
            "them the same labels, or pass background as an array to match by position."
        )
    return matrix.iloc[at, at]


def _of_matrix(matrix: Floats) -> Background:
    n = len(matrix)
    size = np.trace(matrix) / n
    spread = np.sqrt(np.maximum(np.diag(matrix), 0))
    excess = np.abs(matrix) - np.outer(MOST_CORRELATION * spread, spread)
    if excess.max() > ROUNDING * abs(size):
        i, j = np.unravel_index(excess.argmax(), excess.shape)
        _refuse_indefinite(
            f"it has {matrix[i, j]:.3g} between rows that have {matrix[i, i]:.3g} and {matrix[j, j]:.3g} "
            "with themselves"
        )
    del excess
    values, basis = _eigen(matrix)
    if np.linalg.norm(values[values < 0]) > FURTHEST * np.linalg.norm(values):
        _refuse_indefinite(f"its eigenvalues run from {values[-1]:.3g} to {values[0]:.3g}")
    scale = size - matrix.mean()
    if not scale > NEGLIGIBLE * size:
        raise ValueError("background relates all rows alike, so it is only an intercept. Leave it out.")
    is_mended = bool(values[-1] < -ROUNDING * size * np.sqrt(n))
    values = _beyond_error(values) / scale
    loadings = basis[: len(values)].T / (scale * np.sqrt(values))
    return Background("matrix", values, basis, float(scale), loadings, np.ones(n), is_mended=is_mended)


def _refuse_indefinite(sign: str) -> NoReturn:
    raise ValueError(
        f"background is not positive semi-definite, nor nearly, so it is no covariance: {sign}. It must hold "
        "relationships, not distances, and each row's with itself on the diagonal."
    )


def _beyond_error(values: Floats) -> Floats:
    """The leading eigenvalues, which errors in the entries do not account for.

    Errors that took some below zero took others about as far above it, singly and in sum. Those would magnify
    the errors in a new row's relationships, so twice as much is given up.
    """
    up_to = np.cumsum(np.maximum(values, 0)[::-1])[::-1]
    is_error = (values <= -2 * values[-1]) & (up_to <= -2 * values[values < 0].sum())
    return values[~is_error & (values > NEGLIGIBLE * values[0])]


def of_features(columns: Columns, constant: Floats) -> Background:
    n, p = columns.n, columns.p
    if 2 * p < n:
        _, singular, basis = scipy.linalg.svd(columns[:p], full_matrices=False)
        values = singular**2
    else:
        matrix = np.zeros((n, n), order="F")
        for block in blocks(p, n):
            matrix = scipy.linalg.blas.dsyrk(1.0, columns[block].T, 1.0, matrix, lower=True, overwrite_c=True)
        values, basis = _eigen(matrix)
    scale = values.sum() / (constant @ constant)
    values = values[values > NEGLIGIBLE * values[0]]
    count = min(len(values), max(MOST_LOADINGS // p, 1))
    leading = basis[:count].T / np.sqrt(values[:count])
    loadings = np.empty((p, count), np.float64 if p * count < MOST_LOADINGS / 16 else np.float32)
    for block in blocks(p, n):
        loadings[block] = columns[block].astype(loadings.dtype) @ leading.astype(loadings.dtype)
    return Background("features", values / scale, basis, float(scale), loadings, constant)


def _eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """From the lower triangle: the eigenvalues, largest first, and an eigenvector in each row."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], np.ascontiguousarray(vectors.T[::-1])
