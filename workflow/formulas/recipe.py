"""All that turns raw rows into a formula's columns: learnt from the fitted rows, and kept as JSON."""

import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shrinkzoo.formulas import coding, genotypes, kinds, limits, migration, products
from shrinkzoo.formulas.evaluation import Factor, evaluate, forbidden, parsed
from shrinkzoo.formulas.expressions import BRACKETS, columns_in, settled
from shrinkzoo.formulas.parsing import Term
from shrinkzoo.formulas.transforms import Learnt
from shrinkzoo.models.columns.provenance import FORMULA
from shrinkzoo.models.inputs.limits import refuse_above
from shrinkzoo.models.inputs.tables import listed, repeats

VERSION = 2
"""Of the JSON. The first has no number."""
FILLS_GAPS = re.compile(
    r"\.(fillna|[bf]fill|interpolate|(is|not)(na|null)|isnan|isfinite|nan_to_num|fm(in|ax))\("
)
"""An expression that calls one of these has its own plan for missing values."""
MANY_LEVELS = 10
"""Text with more different numbers than this is more likely a measurement than a set of codes."""
Columns = Callable[[str], pd.Series]


class Ingredient(NamedTuple):
    """A part of a formula, with what was learnt of it."""

    name: str
    code: str
    learnt: list[Learnt]
    levels: list[Any] | None = None
    """Of a factor."""

    @property
    def is_column(self) -> bool:
        """Most are, and need not be parsed or run."""
        return self.code == f"Q({self.name!r})"

    @property
    def inputs(self) -> list[str]:
        return [self.name] if self.is_column else columns_in(self.code)

    @property
    def forbidden(self) -> str | None:
        """Any piece of it that a saved formula may not run."""
        return None if self.is_column else forbidden(parsed(self.code))

    def value(self, column: Columns) -> Any:
        with _explained(self.name):
            return column(self.name) if self.is_column else evaluate(self.code, column, [*self.learnt])

    def encoded(self, column: Columns, rows: pd.Index) -> Any:
        value = self.value(column)
        if self.levels is None:
            return coding.numeric(self.name, value, len(rows))
        return coding.coded(self.name, self.levels, coding.as_factor(value) or Factor(value), rows)


@dataclass(eq=False)
class Recipe:
    formula: str
    inputs: dict[str, kinds.Kind] = field(default_factory=dict)
    """The raw columns that are needed."""
    parts: list[Ingredient] = field(default_factory=list)
    terms: coding.Terms = field(default_factory=list)
    empty: list[str] = field(default_factory=list)
    """The columns left out because no fitted row had that combination of levels."""
    origins: list[products.Origins] = field(default_factory=list)
    """By term, what the numbers that it multiplies are measured from. Without any, it is from zero."""
    fill: dict[str, float] = field(default_factory=dict)
    """What a gap in each of those inputs is taken for, before any term is computed."""

    @classmethod
    def learn(
        cls, formula: str, terms: list[Term], data: pd.DataFrame, fill: dict[str, float] | None = None
    ) -> "Recipe":
        """``fill`` may have any columns. One that makes a factor is not filled."""
        recipe = cls(formula, fill=fill or {})
        data = recipe.filled(data)
        names = dict.fromkeys(data.columns)

        def note(name: str) -> kinds.Kind:
            return recipe.inputs.setdefault(name, kinds.kind_of(kinds.column(data, name)))

        column = cache(lambda name: kinds.read_as(kinds.column(data, name), note(name)))
        parts = dict.fromkeys(part for term in terms for part in term if not part.is_number)
        for name, source, _ in parts:
            part = Ingredient(name, source, learnt=[])
            with _explained(name):
                if not (part.is_column and note(name)["kind"] in kinds.NUMBERS.values()):
                    part = part._replace(code=settled(source, names, column, len(data)))
                    if factor := coding.as_factor(evaluate(part.code, column, part.learnt)):
                        part = part._replace(levels=coding.levels_of(factor))
            recipe.parts.append(part)
        places = {part: place for place, part in enumerate(parts)}
        recipe.terms = [[places.get(part, part.source) for part in term] for term in terms]
        genotypes.note_alleles(recipe.inputs, data)
        of_factors = {name for part in recipe.parts if part.levels is not None for name in part.inputs}
        recipe.fill = {
            name: recipe.fill[name] for name in recipe.inputs if name in recipe.fill.keys() - of_factors
        }
        return recipe

    def filled(self, data: pd.DataFrame) -> pd.DataFrame:
        gappy = [name for name in data.columns[data.isna().any()] if name in self.fill] if self.fill else []
        if not gappy:
            return data
        whole = data.copy(deep=False)
        whole[gappy] = data[gappy].astype(float).fillna(self.fill)
        return whole

    def learn_origins(self, data: pd.DataFrame) -> None:
        parts = [products.Part(part.code, part.levels is not None) for part in self.parts]
        terms = [[parts[each] for each in term if isinstance(each, int)] for term in self.terms]
        column = self._reader(data)
        self.origins = products.origins_of(terms, lambda code: evaluate(code, column, []))

    @property
    def factors(self) -> list[str]:
        return [part.name for part in self.parts if part.levels is not None]

    def to_json(self) -> str:
        return json.dumps(vars(self) | {"parts": [part._asdict() for part in self.parts], "version": VERSION})

    @classmethod
    def from_json(cls, text: str) -> "Recipe":
        fields = json.loads(text)
        if "version" not in fields:
            fields = migration.from_first_version(fields)
        elif fields.pop("version") != VERSION:
            raise ValueError("It was written by a later version of shrinkzoo.")
        return cls(**fields | {"parts": [Ingredient(**part) for part in fields["parts"]]})

    def check_factors(self, rows: int) -> None:
        """Refuse or doubt those that were probably not meant to be factors."""
        for part in self.parts:
            count = len(part.levels or ())
            if count <= MANY_LEVELS:
                continue
            meant = part.code.startswith("C(")
            an_id = f"{part.name!r} looks like an id: it has {count:,} different values in {rows:,} rows"
            without = " - ".join(f"`{name}`" for name in part.inputs)
            remedy = f"Leave it out, as in y ~ . - {without}. If it is a measurement, use pd.to_numeric."
            most = limits.MOST_IDS if 2 * count > rows and not meant else limits.MOST_LEVELS
            refuse_above(most, count, an_id, remedy)
            if meant:
                continue
            loose = any(self.inputs[name]["kind"] == "text" for name in part.inputs)
            if loose and sum(kinds.as_number(level) is not None for level in part.levels or ()) > MANY_LEVELS:
                warnings.warn(
                    f"{part.name!r} holds numbers as text or objects, so it is a factor with {count} levels. "
                    "Convert it with pd.to_numeric, or write it inside C().",
                    stacklevel=3,
                )
            elif count == rows:
                warnings.warn(f"{an_id}. {remedy}", stacklevel=3)

    def warn_of_terms_across_rows(self, data: pd.DataFrame) -> None:
        """A term such as ``x.rank()`` shows itself by changing when some of the rows are taken away."""
        for part in self.parts:
            if part.levels is not None or not part.forbidden:
                continue
            alone = Recipe(self.formula, {name: self.inputs[name] for name in part.inputs}, [part], [[0]])
            whole = alone.design(data).matrix[::2]
            with suppress(ValueError):  # It may need every row.
                if np.allclose(alone.design(data[part.inputs].iloc[::2]).matrix, whole):
                    continue
            warnings.warn(
                f"{part.name} depends on the other rows, so it will mean something else in new ones. "
                "To predict, compute it as a column of data.",
                stacklevel=3,
            )

    def columns(self, data: pd.DataFrame) -> pd.DataFrame:
        """The features and covariates for any rows."""
        data = self.filled(genotypes.aligned(self.inputs, data))
        self.refuse_gaps(data)
        design = self.design(data)
        novel = design.frame()[self.empty] != 0
        matrix = self.centred(design, data)
        if novel.any(axis=None):
            warnings.warn(
                f"No fitted row had the combination {listed(novel.columns[novel.any()])}, so its effect is "
                f"taken as zero in the rows {listed(matrix.index[novel.any(axis=1)])}.",
                stacklevel=3,
            )
        return matrix

    def design(self, data: pd.DataFrame) -> coding.Design:
        """The terms as they were written, with no product centred."""
        column = self._reader(data)
        values = {place: part.encoded(column, data.index) for place, part in enumerate(self.parts)}
        names = [part.name for part in self.parts]
        coding.refuse_too_large(self.terms, names, values, len(data))
        with _explained(self.formula):
            design = coding.Design(self.terms, names, values, data.index)
        if len(repeated := repeats(pd.Index(design.names))):
            raise ValueError(f"The formula makes two columns named {listed(repeated)}. Rename one in data.")
        return design

    def centred(self, design: coding.Design, data: pd.DataFrame) -> pd.DataFrame:
        """The finished columns of that ``design``, which carry this recipe."""
        column = self._reader(data)
        for codes, terms in self._recodings():
            parts = {place: self.parts[place]._replace(code=code) for place, code in codes.items()}
            design.replace(terms, {place: part.encoded(column, data.index) for place, part in parts.items()})
        matrix = design.frame()
        refuse_unusable(matrix)
        matrix = matrix.drop(columns=self.empty)
        matrix.attrs = {FORMULA: self.to_json()}
        return matrix

    def values(self, data: pd.DataFrame) -> list[Any]:
        """What each part comes to."""
        column = self._reader(data)
        return [part.value(column) for part in self.parts]

    def refuse_gaps(self, data: pd.DataFrame) -> None:
        """Before anything is computed, since a comparison would turn a gap into False."""
        gaps = data.loc[:, data.columns.isin(self.inputs)].isna()
        gappy = set(gaps.columns[gaps.any()])
        for part in self.parts:
            for name in [] if FILLS_GAPS.search(part.code) else part.inputs:
                if name in gappy:
                    coding.refuse_gaps(name, kinds.column(gaps, name).to_numpy(), data.index)

    def _recodings(self) -> list[tuple[dict[int, str], list[int]]]:
        """The code of some parts, and the terms that have them so. Terms that agree are built together."""
        bases = cache(lambda code: products.Part(code, is_factor=False).bases)

        @cache
        def moved(code: str, *origins: tuple[str, float]) -> str:
            return products.measured_from(dict(origins), code)

        found: list[tuple[dict[int, str], list[int]]] = []
        for term, origins in enumerate(self.origins):
            if not origins:
                continue
            wanted = {each: self.parts[each].code for each in self.terms[term] if isinstance(each, int)}
            for place, code in wanted.items():
                if self.parts[place].levels is None:
                    wanted[place] = moved(code, *((b, origins[b]) for b in bases(code) if b in origins))
            for codes, terms in found:
                if all(codes.get(place, code) == code for place, code in wanted.items()):
                    codes |= wanted
                    terms.append(term)
                    break
            else:
                found.append((wanted, [term]))
        return found

    def _reader(self, data: pd.DataFrame) -> Columns:
        if absent := [name for name in self.inputs if name not in data]:
            raise ValueError(f"The rows lack the columns {listed(absent)}, which {self.formula!r} needs.")
        return cache(lambda name: kinds.read_as(kinds.column(data, name), self.inputs[name]))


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
