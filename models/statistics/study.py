"""What an association study reports of each variant."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.scalars import as_number
from shrinkzoo.models.inputs.tables import as_feature_vector, listed, repeats, to_pandas_or_array
from shrinkzoo.models.numerics.arrays import Floats, Ints

FEWEST_ROWS = 4
"""A simple regression needs three, and the model one more."""


@dataclass(frozen=True, eq=False)
class Study:
    variants: pd.Index | None
    """None if nothing names them."""
    estimates: Floats
    has_beta: bool
    """Whether the estimates are effects, and not z."""
    se: Floats | None
    n: Floats

    @classmethod
    def of(cls, z: Any, beta: Any, se: Any, n: Any) -> "Study":
        if z is not None and beta is not None:
            raise TypeError("Give z, or beta and se, but not both z and beta.")
        if z is None and (beta is None or se is None):
            raise TypeError("SummaryStatistics needs z, or both beta and se.")
        if n is None:
            raise TypeError("SummaryStatistics needs n, the number of individuals in the study.")
        name = "beta" if z is None else "z"
        first = _as_column(beta if z is None else z, name)
        variants = _names(first, name)
        labels = pd.RangeIndex(len(first)) if variants is None else variants
        read = partial(as_feature_vector, features=labels, kind="variant", allow_missing=True)
        errors = None if se is None else read(_as_column(se, "se"), "se")
        sizes = read(n if np.ndim(n) else as_number(n, "n"), "n")
        return cls(variants, read(first, name), z is None, errors, sizes)

    def among(self, positions: Ints, names: pd.Index) -> "Study":
        """Those variants, checked. The others may lack numbers, as one that does not vary does."""
        se = None if self.se is None else self.se[positions]
        study = Study(names, self.estimates[positions], self.has_beta, se, self.n[positions])
        for name, values in ("beta" if self.has_beta else "z", study.estimates), ("se", se), ("n", study.n):
            if values is not None:
                _refuse(np.isnan(values), names, f"{name} is NaN for")
                _refuse(np.isinf(values), names, f"{name} is infinite for")
        if se is not None:
            _refuse(se <= 0, names, "se must be positive, but is not for")
        _refuse(study.n < FEWEST_ROWS, names, f"n must be at least {FEWEST_ROWS}, but is not for")
        return study

    @property
    def z(self) -> Floats:
        return self.estimates / self.se if self.has_beta and self.se is not None else self.estimates

    @property
    def correlations(self) -> Floats:
        """Of each variant with y. A simple regression's z is a t statistic on n - 2 degrees of freedom."""
        return self.z / self._root

    @property
    def scales(self) -> Floats | None:
        """Each variant's standard deviation over y's, since beta is the correlation divided by that."""
        return None if self.se is None else 1 / (self.se * self._root)

    @property
    def _root(self) -> Floats:
        return np.sqrt(self.z**2 + self.n - 2)


def as_z(scores: Floats, n: float) -> Floats:
    """The t statistic of a correlation times sqrt(n - 1)."""
    return scores * np.sqrt((n - 2) / np.maximum(n - 1 - scores**2, 1.0))


def _as_column(data: Any, name: str) -> Any:
    data = pd.Series(data) if isinstance(data, dict) else to_pandas_or_array(data, name)
    if data.ndim != 1 or not len(data):
        raise ValueError(f"{name} must have one number for each variant, but its shape is {data.shape}.")
    return data


def _names(data: Any, name: str) -> pd.Index | None:
    """Pandas' default index names nothing."""
    if not isinstance(data, pd.Series) or data.index.equals(pd.RangeIndex(len(data))):
        return None
    names = data.index.to_flat_index().rename(None)
    if names.has_duplicates:
        raise ValueError(f"{name} repeats the variants {listed(repeats(names))}. Keep one row for each.")
    return names


def _refuse(wrong: Any, labels: pd.Index, complaint: str) -> None:
    if wrong.any():
        raise ValueError(f"{complaint} the variants {listed(labels[wrong])}.")
