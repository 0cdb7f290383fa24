"""Varying effects: an intercept or a slope for each level, as in ``(1 | site)`` and ``(x | site)``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.columns.provenance import FORMULA
from shrinkzoo.models.inputs.limits import MOST_VARYING, refuse_above, refuse_beyond_memory
from shrinkzoo.models.inputs.tables import (
    Table,
    as_table,
    as_vector,
    listed,
    to_pandas_or_array,
    whole_as_int,
)
from shrinkzoo.models.numerics.arrays import Floats, Ints, Tensor
from shrinkzoo.models.terms.normal import Surroundings

INTERCEPT = "1"


@dataclass(frozen=True, eq=False)
class Varying:
    """A row gets its level's effect times its ``multiplier``."""

    effect_name: str
    factor: str
    levels: pd.Index
    """As text, so that 3 and 3.0 are one level in whatever file the new rows come from."""
    level_of: Ints
    multiplier: Floats
    """1, or the slope's variable less ``origin``."""
    origin: float
    is_centred: bool
    """Whether the term's mean over the rows is taken out, as it is where a family has no intercept."""
    formula: str | None

    @property
    def ratio_name(self) -> str:
        return f"{self.effect_name}_ratio"

    @property
    def reserved(self) -> list[str]:
        return [self.effect_name, self.ratio_name, f"{self.effect_name}_sd"]

    @property
    def column_scale(self) -> float:
        return float(np.sqrt(np.mean(self.multiplier**2)))

    @property
    def means(self) -> Floats:
        """What each effect adds to the mean that is taken out."""
        return self.is_centred * np.bincount(self.level_of, self.multiplier) / len(self.level_of)

    @property
    def columns(self) -> Floats:
        indicators = self.level_of == np.arange(len(self.levels))[:, None]
        return (indicators * self.multiplier - self.means[:, None]) / self.column_scale

    @property
    def recorded(self) -> dict[str, Any]:
        """What a result needs to read new rows."""
        return {
            "name": self.effect_name,
            "factor": self.factor,
            "levels": self.levels.tolist(),
            "origin": self.origin,
            "scale": self.column_scale,
            "means": self.means.tolist() if self.is_centred else None,
            "formula": self.formula,
        }

    def times(self, effects: Tensor) -> Tensor:
        value = effects[..., self.level_of] * self.multiplier
        return value - value.mean(axis=-1, keepdims=True) if self.is_centred else value

    def add_summaries(self, variables: dict[str, Tensor], value: Tensor, around: Surroundings) -> None:
        unit = pt.diag(around.unit) if around.across else around.unit
        sd = pt.sqrt(variables[self.ratio_name] * unit) / self.column_scale
        pm.Deterministic(f"{self.effect_name}_sd", sd, dims=around.across or None)


def as_varying(given: Any, like: Table, *, centred: bool) -> tuple[Varying, ...]:
    """Read the argument ``varying``."""
    if given is None:
        return ()
    table = varying_table(given, like)
    names = [name for name in table.columns if "|" in name]
    named = {each for name in names for each in columns_of(name.rpartition("|")[2], table)}
    names += [
        f"{INTERCEPT}|{factor}" for factor in table.columns if "|" not in factor and factor not in named
    ]
    terms = []
    for name in names:
        factor = name.rpartition("|")[2]
        level_of, levels = pd.factorize(labels_in(table, factor), sort=True)
        if len(levels) < 2:
            raise ValueError(f"{factor} has only the level {listed(levels)}, so nothing can vary by it.")
        multiplier = multiplier_in(table, name)
        is_slope = name != f"{INTERCEPT}|{factor}"
        # Beside an intercept of its own, a slope is about its variable's mean, so that no origin matters.
        origin = float(multiplier.mean()) if is_slope and f"{INTERCEPT}|{factor}" in names else 0.0
        if is_slope and np.ptp(multiplier) == 0:
            raise ValueError(f"The variable of {name} never varies, so it has no slope. Leave it out.")
        index = pd.Index(levels, name=f"{factor}_level")
        formula = table.attrs.get(FORMULA, {}).get(name)
        terms.append(Varying(name, factor, index, level_of, multiplier - origin, origin, centred, formula))
    count = sum(len(term.levels) for term in terms)
    remedy = "Merge levels, or give the rows a random effect of your own as the offset."
    refuse_above(MOST_VARYING, count, "varying has {} effects", remedy)
    refuse_beyond_memory(4 * 8 * like.n * count, f"{count:,} varying effects", remedy)
    return tuple(terms)


def varying_table(given: Any, like: Table) -> pd.DataFrame:
    """With names that are text, and its rows in the order of ``like``'s."""
    if isinstance(given, dict):
        given = pd.DataFrame(given)
    given = pd.Series(given) if isinstance(given, pd.Categorical) else to_pandas_or_array(given, "varying")
    if given.ndim != 1 and not isinstance(given, pd.DataFrame):
        raise TypeError("varying must be a label for each row, or a DataFrame with a column for each factor.")
    places = np.arange(len(given))
    matched = pd.Series(places, given.index) if hasattr(given, "index") else places
    order = as_vector(matched, "varying", like).astype(int)
    table = given if given.ndim == 2 else pd.DataFrame({getattr(given, "name", None) or "unit": given})
    table = table.iloc[order].rename(columns=str)
    if slashed := [name for name in table.columns if "/" in name]:
        raise ValueError(f"A variable's name cannot hold a slash, as {listed(slashed)} does. Rename it.")
    return table


def columns_of(factor: str, table: pd.DataFrame) -> list[str]:
    """``site:plot`` crosses two columns, unless one has that very name."""
    return [factor] if factor in table.columns else factor.split(":")


def labels_in(table: pd.DataFrame, factor: str) -> Any:
    parts = []
    for name in columns_of(factor, table):
        if name not in table.columns:
            raise ValueError(f"varying lacks the column {name!r}, with each row's level.")
        if (gaps := table[name].isna()).any():
            raise ValueError(f"{name} is missing in the rows {listed(table.index[gaps])}.")
        parts.append([str(whole_as_int(label)) for label in table[name].tolist()])
    return np.array(list(map(":".join, zip(*parts, strict=True))), dtype=object)


def multiplier_in(table: pd.DataFrame, name: str) -> Floats:
    if name.rpartition("|")[0] == INTERCEPT:
        return np.ones(len(table))
    if name not in table.columns:
        raise ValueError(f"varying lacks the column {name!r}, with that slope's variable.")
    return as_table(table[[name]], "varying").values[:, 0].astype(float)
