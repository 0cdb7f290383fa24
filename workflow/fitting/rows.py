"""What a factory was given, so that it can be called again on some of the rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from shrinkzoo.fitting.refit import take_rows
from shrinkzoo.models.inputs.offsets import is_random
from shrinkzoo.models.inputs.tables import Table
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.regression.description import Description


@dataclass(frozen=True, eq=False)
class Call:
    prior: str
    arguments: dict[str, Any]
    """Those that are neither tensors nor given by row."""
    X: Table
    y: Floats
    """As the factory takes it: (rows,), or (rows, responses)."""
    levels: list[Any] | None
    by_row: dict[str, Floats]
    """The offset, and any trials or events."""
    covariates: Table | None
    varying: pd.DataFrame | None
    background: Floats | bool

    @classmethod
    def of(cls, description: Description) -> Self:
        design = description.design
        columns = design.columns
        y, offset = description.responses.observed_and_offset()
        shape = y.shape[: description.response.ndim]
        covariates = None
        if len(columns.covariates):
            fixed = slice(columns.first_covariate, None)
            values = columns[fixed].T * columns.scale[fixed] + columns.centre[fixed]
            covariates = Table(columns.kept_covariates.restore(values), None, columns.kept_covariates.given)
        varying = {term.factor: term.levels[term.level_of] for term in design.varying}
        varying |= {term.effect_name: term.multiplier + term.origin for term in design.varying}
        background = design.background
        return cls(
            prior=description.prior.name,
            arguments={
                k: v for k, v in description.arguments.items() if k not in description.hyperparameters
            },
            X=Table(columns.kept.restore(columns.original_features), None, columns.kept.given),
            y=y.reshape(shape),
            levels=design.observed.levels,
            by_row={"offset": offset.reshape(shape) * (not is_random(design.offset_tensor))}
            | design.observed.by_row,
            covariates=covariates,
            varying=pd.DataFrame(varying) if varying else None,
            background=background.matrix if background and background.kind == "matrix" else bool(background),
        )

    def response(self, rows: Ints) -> Any:
        if self.levels is None:
            return self.y[rows]
        return pd.Series(pd.Categorical.from_codes(self.y[rows].astype(int), self.levels, ordered=True))

    def beside(self, rows: Ints, fitted: Ints | None = None) -> dict[str, Any]:
        """The arguments that go by row. New rows are related to the ``fitted`` ones, then to each other."""
        related = rows if fitted is None else np.r_[fitted, rows]
        return {name: values[rows] for name, values in self.by_row.items()} | {
            "covariates": None if self.covariates is None else take_rows(self.covariates, rows),
            "varying": None if self.varying is None else self.varying.iloc[rows].reset_index(drop=True),
            "background": self.background
            if isinstance(self.background, bool)
            else self.background[np.ix_(rows, related)],
        }
