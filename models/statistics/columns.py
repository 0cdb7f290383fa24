"""The few rows that stand for a study's individuals.

A Gaussian likelihood reads the rows only through X'X, X'y and y'y, which a rotation leaves alone. So n
centred rows can be turned into one for the intercept, one for each dimension of R, one for what is left of y,
and others that are all zero. Those others are only counted, so nothing grows with n.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.columns import Columns
from shrinkzoo.models.columns.provenance import Provenance
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.statistics.summary import SummaryStatistics


@dataclass(frozen=True, eq=False, kw_only=True)
class SummarisedColumns(Columns):
    statistics: SummaryStatistics

    are_individuals = False

    @classmethod
    def of(cls, statistics: SummaryStatistics, *, scaled: bool, intercept: bool) -> Self:
        if not scaled and statistics.scales is not None and not statistics.has_y_sd:
            raise ValueError("standardize=False needs the variants' own scales. Give SummaryStatistics y_sd.")
        p = len(statistics.features)
        root = statistics.reduction.root
        sd = np.ones(p) if statistics.scales is None else statistics.scales
        scale = sd if scaled else np.ones(p)
        values = np.zeros((p + intercept, len(root) + 2))
        values[:p, 1:-1] = root.T * (np.sqrt(statistics.n - 1) * sd / scale)[:, None]
        values[p:, 0] = np.sqrt(statistics.n)
        alleles = None if statistics.alleles is None else statistics.alleles.to_numpy()
        return cls(
            values=values,
            centre=np.zeros(len(values)),
            scale=np.r_[scale, np.ones(int(intercept))],
            kept=statistics.kept,
            has_intercept=intercept,
            is_standardised=scaled,
            rows=pd.RangeIndex(values.shape[1]),
            provenance=Provenance.of_alleles(alleles),
            statistics=statistics,
        )

    @property
    def sample_size(self) -> int:
        return self.statistics.n

    @property
    def response(self) -> Floats:
        """The trait in those rows, and in its own units."""
        reduction = self.statistics.reduction
        length = self.statistics.y_sd * np.sqrt(self.sample_size - 1)
        return length * np.r_[0.0, reduction.target, np.sqrt(reduction.rest)]

    @property
    def recorded(self) -> dict[str, Any]:
        kind = "z" if self.statistics.scales is None else "beta"
        return super().recorded | {"statistics": kind, "sample_size": self.sample_size}

    def deviations(self, features: Ints) -> Floats:
        return self.statistics.factor[features]
