"""A model matrix in working units: centred and scaled, with its labels and the way back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.kept import NO_COLUMNS, Kept
from shrinkzoo.models.columns.provenance import Provenance
from shrinkzoo.models.columns.storage import (
    PackedColumns,
    blocks,
    combine,
    for_kernels,
    mapped,
    original_values,
)
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.packed import Matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns:
    """The ``p`` features, then any intercept, then the covariates, each as a row of ``n`` values.

    It is indexed and multiplied as that array would be. Indexing gives dense rows, so never index all of it.
    """

    values: Any
    """An array, or ``PackedColumns``."""
    centre: Floats
    scale: Floats
    """Each is (original - centre) / scale."""
    kept: Kept
    """Which of X's columns are the features."""
    kept_covariates: Kept = NO_COLUMNS
    has_intercept: bool = False
    is_standardised: bool = True
    rows: pd.Index
    given_rows: pd.Index | None = None
    """X's own row labels, if it had any. ``rows`` are numbers where these cannot be a coordinate."""
    provenance: Provenance

    are_individuals: ClassVar[bool] = True
    """Whether each row is one observation."""
    __array_ufunc__ = None  # NumPy then leaves ``coef @ self`` to this class.

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> Floats:
        return self.values[which]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return np.asarray(self.values)

    def __matmul__(self, rows: Floats) -> Floats:
        return self.values @ rows

    def __rmatmul__(self, coef: Floats) -> Floats:
        return combine(coef, self.values)

    @property
    def size(self) -> int:
        return self.values.size

    @property
    def for_kernels(self) -> Matrix:
        return for_kernels(self.values)

    @cached_property
    def features(self) -> pd.Index:
        return self.kept.names

    @cached_property
    def covariates(self) -> pd.Index:
        return self.kept_covariates.names

    @property
    def p(self) -> int:
        return len(self.features)

    @property
    def first_covariate(self) -> int:
        return self.p + self.has_intercept

    @property
    def n(self) -> int:
        """The number of rows held. Use it for shapes, and ``sample_size`` for degrees of freedom."""
        return self.values.shape[1]

    @property
    def sample_size(self) -> int:
        return self.n

    @property
    def empty_rows(self) -> int:
        """Observations that are zero in y and in every column, and are not held.

        It is negative where R has more dimensions than the study has individuals.
        """
        return self.sample_size - self.n

    @property
    def held_share(self) -> float:
        """What turns a mean square over the rows held into that over the observations."""
        return self.n / self.sample_size

    @cached_property
    def norms(self) -> Floats:
        """Each column's sum of squares."""
        parts = (self[block] for block in blocks(len(self), self.n))
        return np.concatenate([np.einsum("ji,ji->j", part, part) for part in parts])

    @property
    def mean_squares(self) -> Floats:
        """Each feature's mean square."""
        return self.norms[: self.p] / self.sample_size

    @property
    def is_measured_from_means(self) -> bool:
        """Whether the linear predictor is zero at the columns' means, with no intercept to take that up."""
        return not self.has_intercept and bool(self.centre.any())

    @property
    def by_feature(self) -> dict[str, Any]:
        """What a result must remember of each feature, to read new rows as it read these."""
        fill = {} if self.kept.fill is None else {"fill": self.kept.fill}
        centre = {"centre": self.centre[: self.p]} if self.is_measured_from_means else {}
        return self.provenance.by_feature | {"position": self.kept.positions} | fill | centre

    @property
    def recorded(self) -> dict[str, Any]:
        """The fields of a ``Record`` that describe the columns."""
        covariates = self.kept_covariates
        return {
            "width": len(self.kept.given),
            "formula": self.provenance.formula,
            "alleles": self.provenance.alleles,
            "covariate_width": None if covariates.is_whole else len(covariates.given),
            "covariate_positions": None if covariates.is_whole else covariates.positions.tolist(),
            "covariate_fill": None if covariates.fill is None else covariates.fill.tolist(),
            "covariate_centre": self.centre[self.p :].tolist() if self.is_measured_from_means else None,
            "covariate_alleles": self.provenance.covariate_alleles,
        }

    @property
    def original_features(self) -> Any:
        """(n, p), in X's own units."""
        return original_values(self.values, self.centre, self.scale, self.p)

    def deviations(self, features: Ints) -> Floats:
        """Vectors whose cosines are those features' correlations."""
        chosen = self[features]
        return chosen - chosen.mean(axis=1, keepdims=True)

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        """With the rows mixed by a linear ``change``, which takes any number of columns."""
        return replace(self, values=mapped(self.values, self.p, change))

    def extended(self, more: Floats) -> Self:
        """With those as further covariates, which have no labels and are their own originals."""
        values = self.values
        if isinstance(values, PackedColumns):
            tail = np.vstack([values.packed.tail, more])
            packed = values.packed._replace(tail=tail, shape=(len(self) + len(more), self.n))
            values = PackedColumns(packed, values.coding)
        else:
            values = np.vstack([values, more])
        centre = np.r_[self.centre, np.zeros(len(more))]
        return replace(self, values=values, centre=centre, scale=np.r_[self.scale, np.ones(len(more))])

    def features_alone(self) -> Self:
        p = self.p
        kept: dict[str, Any] = {"values": self[:p], "centre": self.centre[:p], "scale": self.scale[:p]}
        return replace(self, **kept, has_intercept=False, kept_covariates=NO_COLUMNS)
