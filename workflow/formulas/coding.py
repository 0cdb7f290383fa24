"""What the expressions came to, as the factors and numbers from which formulaic makes each term's columns."""

import math
import re
from collections.abc import Mapping
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.formulas import kinds, limits
from shrinkzoo.formulas.evaluation import Factor
from shrinkzoo.models.inputs.limits import refuse_above, refuse_beyond_memory
from shrinkzoo.models.inputs.tables import listed

MARK = "\ue000"
"""No text has this character. Formulaic sees each part as its number between two, so no names can clash."""
Terms = list[list[int | str]]
"""What each multiplies: the places of parts, and numbers as text. The intercept is ``["1"]``."""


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
    present = set(kinds.as_levels(values.drop_duplicates(), levels, "levels"))
    return [level for level in levels if level in present]


def coded(name: str, levels: list[Any], factor: Factor, rows: pd.Index) -> Any:
    from formulaic.transforms import C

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
    return array.astype(float, copy=False)


class Design:
    """The ``matrix`` of all columns but the intercept, their ``names``, and each term's ``places``."""

    def __init__(self, terms: Terms, parts: list[str], values: Mapping[int, Any], rows: pd.Index) -> None:
        """``parts`` are their names, and ``values`` what they came to, from ``coded`` or ``numeric``."""
        self.rows = rows
        self._terms = list(map(_as_term, terms))
        built = self._built(self._terms, values)
        self._spec = built.model_spec
        first = int(["1"] in terms)
        self.matrix = np.asarray(built, dtype=float)[:, first:]
        self.places = [
            [at - first for at in self._spec.term_indices[term] if at >= first] for term in self._terms
        ]
        marked = re.compile(f"{MARK}(\\d+){MARK}")
        names = [marked.sub(lambda place: parts[int(place[1])], name) for name in self._spec.column_names]
        self.names = np.array([name.replace(MARK, "") for name in names[first:]], dtype=object)

    def replace(self, terms: list[int], values: Mapping[int, Any]) -> None:
        """Make those terms' columns again, from other values. Their factors keep the same contrasts."""
        spec = self._spec.subset([self._terms[term] for term in terms])
        self.matrix[:, [at for term in terms for at in self.places[term]]] = self._built(spec, values)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.matrix, self.rows, self.names.tolist(), copy=False)

    def _built(self, terms: Any, values: Mapping[int, Any]) -> Any:
        from formulaic import model_matrix  # Slow to import.

        context = {f"{MARK}{place}{MARK}": value for place, value in values.items()}
        rows = pd.DataFrame(index=range(len(self.rows)))
        return model_matrix(terms, rows, context=context, na_action="ignore", output="numpy")


def refuse_too_large(terms: Terms, parts: list[str], values: Mapping[int, Any], rows: int) -> None:
    """Count the columns. A term adds its products with and without each factor, unless they came before."""
    shapes = {place: _shape(value) for place, value in values.items()}
    spanned: set[frozenset[int]] = set()
    total = 0
    widest = (0, "")
    for term in terms:
        places = [each for each in term if isinstance(each, int)]
        name = ":".join(parts[place] for place in places)
        choices = ([[place], []] if shapes[place][1] else [[place]] for place in places)
        new = {frozenset(chain(*each)) for each in product(*choices)} - spanned
        spanned |= new
        counted = f"{name} crosses {{}} factors without their lower terms"
        refuse_above(limits.MOST_CROSSED_ALONE, (len(new) - 1).bit_length(), counted, "Join them by *.")
        width = sum(math.prod(shapes[place][0] for place in each) for each in new)
        total += width
        widest = max(widest, (width, name))
        if total > limits.MOST_COLUMNS:
            break
    remedy = "Use fewer terms, or pass the table to a factory without a formula."
    if widest[0] > 1:
        remedy = f"{widest[1]} makes {widest[0]:,} of them. Leave out terms, or merge a factor's levels."
    refuse_above(limits.MOST_COLUMNS, total, "The formula makes {} or more columns", remedy)
    size = f"With {rows:,} rows, the formula's {total:,} columns"
    refuse_beyond_memory(limits.CELL_BYTES * rows * total, size, remedy)


def _shape(value: Any) -> tuple[int, bool]:
    """The number of columns that a part adds to a constant, and whether it can make a constant too."""
    about = getattr(value, "__formulaic_metadata__", None)
    has_constant = about is not None and about.spans_intercept
    if about is not None and about.kind.value == "categorical":
        width = len(value.cat.categories) if hasattr(value, "cat") else int(np.max(value, initial=0)) + 1
    else:
        width = len(value) if isinstance(value, dict) else math.prod(value.shape[1:])
    return width - has_constant, has_constant


def _as_term(term: list[int | str]) -> Any:
    from formulaic.parser import types

    return types.Term(
        types.Factor(f"{MARK}{each}{MARK}", eval_method="lookup")
        if isinstance(each, int)
        else types.Factor(each, eval_method="literal")
        for each in term
    )
