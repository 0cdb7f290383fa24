"""All that turns raw rows into a formula's columns: learnt from the fitted rows, and kept as JSON."""

import copy
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.formulas import coding, genotypes, kinds, products
from shrinkzoo.formulas.coding import MARK
from shrinkzoo.formulas.evaluation import Factor, evaluate, forbidden, parsed
from shrinkzoo.formulas.expressions import BRACKETS, columns_in, settled
from shrinkzoo.formulas.parsing import Part, Term
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.provenance import FORMULA

FILLS_GAPS = re.compile(
    r"\.(fillna|[bf]fill|interpolate|(is|not)(na|null)|isnan|isfinite|nan_to_num|fm(in|ax))\("
)
"""An expression that calls one of these has its own plan for missing values."""
MANY_LEVELS = 10
"""Text with more different numbers than this is more likely a measurement than a set of codes."""


@dataclass(eq=False)
class Recipe:
    formula: str
    inputs: dict[str, kinds.Kind] = field(default_factory=dict)
    """The raw columns that are needed."""
    parts: list[dict[str, Any]] = field(default_factory=list)
    """Each has a ``name``, its ``code``, the ``states`` of its transforms and, if a factor, ``levels``."""
    terms: list[list[int | str]] = field(default_factory=list)
    """What each multiplies: places in ``parts``, and numbers as text. The intercept is ``["1"]``."""
    empty: list[str] = field(default_factory=list)
    """The columns left out because no fitted row had that combination of levels."""
    origins: list[products.Origins] = field(default_factory=list)
    """By term, what the numbers that it multiplies are measured from. Without any, it is from zero."""

    @classmethod
    def learn(cls, formula: str, terms: list[Term], data: pd.DataFrame) -> "Recipe":
        recipe = cls(formula)
        names = dict.fromkeys(data.columns)

        @cache
        def column(name: str) -> pd.Series:
            values = kinds.column(data, name)
            recipe.inputs[name] = kinds.kind_of(values)
            return kinds.read_as(values, recipe.inputs[name])

        places: dict[Part, int] = {}
        for part in dict.fromkeys(part for term in terms for part in term if not part.is_number):
            with _explained(part.name):
                code = settled(part.source, names, column, len(data))
                states: list[dict[Any, Any]] = []
                value = evaluate(code, column, states)
                entry = {"name": part.name, "code": code, "states": states}
                if (factor := coding.as_factor(value)) is not None:
                    entry["levels"] = coding.levels_of(factor)
            places[part] = len(recipe.parts)
            recipe.parts.append(entry)
        recipe.terms = [[places.get(part, part.source) for part in term] for term in terms]
        genotypes.note_alleles(recipe.inputs, data)
        return recipe

    def centre_products(self, data: pd.DataFrame) -> None:
        terms = [[self.parts[each] for each in term if isinstance(each, int)] for term in self.terms]
        columns = self._inputs(data)
        self.origins = products.origins_of(terms, lambda code: evaluate(code, columns.__getitem__, []))

    @property
    def factors(self) -> list[str]:
        return [part["name"] for part in self.parts if "levels" in part]

    def to_json(self) -> str:
        parts = [part | {"states": _packed(part["states"])} for part in self.parts]
        return json.dumps(vars(self) | {"parts": parts})

    @classmethod
    def from_json(cls, text: str) -> "Recipe":
        recipe = cls(**json.loads(text))
        recipe.parts = [part | {"states": _unpacked(part["states"])} for part in recipe.parts]
        return recipe

    def warn_of_doubtful_factors(self) -> None:
        for part in self.parts:
            if "levels" not in part or part["code"].startswith("C("):
                continue
            loose = any(self.inputs[name]["kind"] == "text" for name in columns_in(part["code"]))
            if loose and sum(kinds.as_number(level) is not None for level in part["levels"]) > MANY_LEVELS:
                warnings.warn(
                    f"{part['name']!r} holds numbers as text or objects, so it is a factor with "
                    f"{len(part['levels'])} levels. Convert it with pd.to_numeric, or write it inside C().",
                    stacklevel=3,
                )

    def warn_of_terms_across_rows(self, data: pd.DataFrame) -> None:
        """A term such as ``x.rank()`` shows itself by changing when some of the rows are taken away."""
        for part in self.parts:
            if "levels" in part or not forbidden(parsed(part["code"])):
                continue
            inputs = {name: self.inputs[name] for name in columns_in(part["code"])}
            alone = Recipe(self.formula, inputs, [part], [[0]])
            whole = alone.build(data)[0].iloc[::2]
            with suppress(ValueError):  # It may need every row.
                if np.allclose(alone.build(data.iloc[::2])[0], whole):
                    continue
            warnings.warn(
                f"{part['name']} depends on the other rows, so it will mean something else in new ones. "
                "To predict, compute it as a column of data.",
                stacklevel=3,
            )

    def columns(self, data: pd.DataFrame) -> pd.DataFrame:
        """The features and covariates for any rows."""
        data = genotypes.aligned(self.inputs, data)
        self.refuse_gaps(data)
        matrix = self.build(data)[0]
        refuse_unusable(matrix)
        novel = matrix[self.empty] != 0
        if novel.any(axis=None):
            warnings.warn(
                f"No fitted row had the combination {listed(novel.columns[novel.any()])}, so its effect is "
                f"taken as zero in the rows {listed(matrix.index[novel.any(axis=1)])}.",
                stacklevel=3,
            )
        matrix = matrix.drop(columns=self.empty)
        matrix.attrs = {FORMULA: self.to_json()}
        return matrix

    def build(self, data: pd.DataFrame) -> tuple[pd.DataFrame, list[list[str]]]:
        """Every column but the intercept, and the names of each term's."""
        matrix, own = self._build_as_written(data)
        for codes, terms in self._recodings():
            parts = [part | {"code": codes.get(place, part["code"])} for place, part in enumerate(self.parts)]
            centred = replace(self, parts=parts)._build_as_written(data)[0]
            taken = matrix.columns.isin([name for term in terms for name in own[term]])
            taken &= ~matrix.columns.isin(self.empty)
            matrix = pd.DataFrame(np.where(taken, centred, matrix), matrix.index, matrix.columns)
        return matrix, own

    def _recodings(self) -> list[tuple[dict[int, str], list[int]]]:
        """The code of some parts, and the terms that have them so. Terms that agree are built together."""
        found: list[tuple[dict[int, str], list[int]]] = []
        for term, origins in enumerate(self.origins):
            if not origins:
                continue
            places = [each for each in self.terms[term] if isinstance(each, int)]
            wanted = {
                place: products.measured_from(origins, self.parts[place]["code"])
                for place in places
                if "levels" not in self.parts[place]
            }
            for codes, terms in found:
                if codes | wanted == wanted | codes:
                    codes |= wanted
                    terms.append(term)
                    break
            else:
                found.append((wanted, [term]))
        return found

    def _build_as_written(self, data: pd.DataFrame) -> tuple[pd.DataFrame, list[list[str]]]:
        import formulaic  # Slow to import.
        from formulaic.parser import types

        values = {f"{MARK}{place}{MARK}": value for place, value in enumerate(self._encoded(data))}
        terms = [
            types.Term(
                types.Factor(f"{MARK}{each}{MARK}", eval_method="lookup")
                if isinstance(each, int)
                else types.Factor(each, eval_method="literal")
                for each in term
            )
            for term in self.terms
        ]
        rows = pd.DataFrame({"row": range(len(data))})
        with _explained(self.formula):
            built = formulaic.model_matrix(terms, rows, context=values, na_action="ignore")
        names = [self._named(name) for name in built.columns]
        matrix = pd.DataFrame(built.to_numpy(dtype=float), index=data.index, columns=names)
        own = [[names[at] for at in built.model_spec.term_indices[term]] for term in terms]
        if ["1"] in self.terms:
            own[self.terms.index(["1"])] = []
            matrix = matrix.iloc[:, 1:]
        if matrix.columns.has_duplicates:
            repeated = matrix.columns[matrix.columns.duplicated()]
            raise ValueError(f"The formula makes two columns named {listed(repeated)}. Rename one in data.")
        return matrix, own

    def values(self, data: pd.DataFrame) -> Iterator[Any]:
        """What each part comes to."""
        columns = self._inputs(data)
        for part in self.parts:
            with _explained(part["name"]):
                value = evaluate(part["code"], columns.__getitem__, copy.deepcopy(part["states"]))
            yield value

    def refuse_gaps(self, data: pd.DataFrame) -> None:
        """Before anything is computed, since a comparison would turn a gap into False."""
        for part in self.parts:
            for name in [] if FILLS_GAPS.search(part["code"]) else columns_in(part["code"]):
                if name in data:
                    coding.refuse_gaps(name, kinds.column(data, name).isna().to_numpy(), data.index)

    def _inputs(self, data: pd.DataFrame) -> dict[str, pd.Series]:
        if absent := [name for name in self.inputs if name not in data]:
            raise ValueError(f"The rows lack the columns {listed(absent)}, which {self.formula!r} needs.")
        return {name: kinds.read_as(kinds.column(data, name), kind) for name, kind in self.inputs.items()}

    def _encoded(self, data: pd.DataFrame) -> Iterator[Any]:
        for part, value in zip(self.parts, self.values(data), strict=True):
            if "levels" in part:
                yield coding.coded(part, coding.as_factor(value) or Factor(value), data.index)
            else:
                yield coding.numeric(part["name"], value, len(data))

    def _named(self, name: str) -> str:
        name = re.sub(f"{MARK}(\\d+){MARK}", lambda place: self.parts[int(place[1])]["name"], name)
        return name.replace(MARK, "")


def refuse_unusable(matrix: pd.DataFrame) -> None:
    rows, columns = np.nonzero(~np.isfinite(matrix.to_numpy()))
    if len(rows):
        raise ValueError(
            f"`{matrix.columns[columns[0]]}` comes to {matrix.iloc[rows[0], columns[0]]} in row "
            f"{listed(matrix.index[rows[:1]])}. Drop that row, or change the term."
        )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # An expression is Python, and may raise anything.
        reason = str(error).partition("\n")[0] or type(error).__name__
        if "`extrapolation`" in reason:
            reason = 'a value is outside the spline\'s range. Give it extrapolation="clip" or "extend".'
        elif re.search("truth value of|'r?(and|or)_'|bitwise_", reason):
            reason = f"it needs one answer for each row. {BRACKETS} For a maximum, write np.maximum(a, b)."
        raise ValueError(f"The formula cannot be applied at {name}: {reason}") from error


def _packed(state: Any) -> Any:
    """A transform's state as JSON can hold it, with its arrays and whole-number keys."""
    if isinstance(state, dict):
        return {"items": [[_packed(key), _packed(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    if isinstance(state, list | tuple):
        return [_packed(each) for each in state]
    return state.item() if isinstance(state, np.generic) else state


def _unpacked(state: Any) -> Any:
    if isinstance(state, list):
        return [_unpacked(each) for each in state]
    if not isinstance(state, dict):
        return state
    if "array" in state:
        return np.array(state["array"])
    return {key: _unpacked(value) for key, value in state["items"]}
