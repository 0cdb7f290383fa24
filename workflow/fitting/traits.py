"""What a scan holds for each row: the traits, and a factory's arguments that go with them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from shrinkzoo.models.assembly.factory import BY_ROW
from shrinkzoo.models.inputs.offsets import evaluate, is_random
from shrinkzoo.models.inputs.tables import Table, as_table, is_positional, match_rows, to_pandas_or_array
from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.models.terms.background import as_relationships, refuse_large_background, row_labels
from shrinkzoo.models.terms.varying import varying_table


@dataclass(frozen=True, eq=False)
class Traits:
    """Everything is in X's row order."""

    table: pd.DataFrame
    labels: pd.Index
    by_row: dict[str, Any]

    @classmethod
    def of(cls, Y: Any, like: Table, arguments: Mapping[str, Any], fill: bool) -> "Traits":
        Y = to_pandas_or_array(Y, "Y")
        table = pd.DataFrame(match_rows(Y.to_frame() if isinstance(Y, pd.Series) else Y, "Y", like))
        if table.columns.has_duplicates or table.columns.empty:
            raise ValueError("Y needs a column for each trait, each with a name of its own.")
        by_row = {key: _by_row(arguments[key], key, like, table, fill) for key in BY_ROW if key in arguments}
        labels = like.rows
        if np.ndim(arguments.get("background", False)):
            refuse_large_background(arguments["background"], like)
            labels = row_labels(arguments["background"], like)
            by_row["background"] = as_relationships(arguments["background"], like)
        return cls(table, pd.RangeIndex(like.n) if labels is None else labels, by_row)

    def rows(self, trait: Hashable) -> Ints:
        """Those in which it is not missing."""
        return np.flatnonzero(self.table[trait].notna())

    def take(self, trait: Hashable) -> tuple[pd.Series, dict[str, Any]]:
        """The trait and its arguments, in those rows."""
        rows = self.rows(trait)
        labels = self.labels[rows]
        arguments = dict(self.by_row)
        for key, data in self.by_row.items():
            if isinstance(data, pd.DataFrame):
                data = data[trait] if key not in ("covariates", "varying") and data.shape[1] > 1 else data
                arguments[key] = data.iloc[rows].set_axis(labels)
            elif key == "background" and len(rows) < len(data):
                arguments[key] = data[np.ix_(rows, rows)]
        return self.table[trait].iloc[rows].set_axis(labels), arguments


def _by_row(data: Any, name: str, like: Table, traits: pd.DataFrame, fill: bool) -> Any:
    """A single number or None as it is, and anything else as a table in X's row order."""
    if name == "varying" and data is not None:
        return varying_table(data, like)
    if isinstance(data, Variable):
        if is_random(data):
            raise ValueError(f"fit_many needs {name} as numbers, but it has random variables.")
        data = evaluate(data)
    if np.ndim(data) == 0:
        return data
    by_trait = name != "covariates" and np.shape(data)[1:] not in ((), (1,))
    allow_missing = fill if name == "covariates" else by_trait
    read = as_table(data, name, like, allow_vector=True, allow_missing=allow_missing)
    table = pd.DataFrame(read.values, columns=read.columns)
    if not by_trait or traits.columns.isin(table.columns).all():
        return table
    if not is_positional(table.columns, traits.columns):
        raise ValueError(f"{name} must have one column, or one for each trait and named as in Y.")
    return table.set_axis(traits.columns, axis=1)
