"""What an expression came to, as the factor or the numbers from which formulaic makes columns."""

from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.formulas import kinds
from shrinkzoo.formulas.evaluation import Factor
from shrinkzoo.models.data.inputs import listed

MARK = "\ue000"
"""No text has this character. Formulaic sees each part as its number between two, so no names can clash."""


def refuse_gaps(name: str, gaps: np.ndarray, rows: pd.Index) -> None:
    if gaps.any():
        raise ValueError(
            f"`{name}` contains null values, in the rows {listed(rows[gaps])}. Drop them or fill them in."
        )


def as_factor(value: Any) -> Factor | None:
    if isinstance(value, Factor):
        return value
    if hasattr(value, "__formulaic_metadata__") or np.ndim(value) != 1:
        return None
    return Factor(value) if pd.Series(value).dtype.kind in "OSU" else None


def levels_of(factor: Factor) -> list[Any]:
    """Those that have rows, unless the contrasts were written for a fixed list."""
    from formulaic.transforms import contrasts

    values = pd.Series(factor.data).astype("category")
    declared = values.cat.categories if factor.levels is None else factor.levels
    levels = [kinds.as_level(level) for level in declared]
    coding = factor.contrasts if isinstance(factor.contrasts, type) else type(factor.contrasts)
    if factor.contrasts is not None and not issubclass(coding, contrasts.TreatmentContrasts):
        by_hand = not issubclass(coding, contrasts.Contrasts) or coding is contrasts.CustomContrasts
        if by_hand or factor.levels is not None or getattr(factor.contrasts, "scores", None) is not None:
            return levels
    present = set(kinds.as_levels(values, levels, "levels"))
    return [level for level in levels if level in present]


def coded(part: dict[str, Any], factor: Factor, rows: pd.Index) -> Any:
    from formulaic.transforms import C

    name = part["name"]
    levels = part["levels"]
    values = kinds.as_levels(factor.data, levels, name)
    refuse_gaps(name, values.isna().to_numpy(), rows)
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(values, dtype=object))
    if (unseen := codes < 0).any():
        raise ValueError(
            f"`{name}` has categories outside its fitted levels: {listed(values[unseen].unique())}, in the "
            f"rows {listed(rows[unseen])}. The levels are {listed(levels, 10)}. Recode or drop those rows."
        )
    # Formulaic would leave out the column of a level that begins with two underscores.
    shown = [MARK + level if str(level).startswith("__") else level for level in levels]
    coded = pd.Series(pd.Categorical.from_codes(codes, pd.Index(shown, dtype=object)))
    return C(coded, factor.contrasts, spans_intercept=factor.spans_intercept)


def numeric(name: str, value: Any, n: int) -> Any:
    if isinstance(value, dict | pd.DataFrame) or hasattr(value, "__formulaic_metadata__"):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "Mm" or isinstance(getattr(value, "dtype", None), pd.DatetimeTZDtype):
        raise ValueError(
            f"`{name}` holds dates or durations. Make it a number, such as days since the start, or write it "
            "inside C() for a factor."
        )
    if array.shape[:1] != (n,) or array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must come to a real number for each row, and does not.")
    return array.astype(float)
