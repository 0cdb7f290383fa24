"""Applying the formula that a result remembers."""

import json
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import pandas as pd

from shrinkzoo.formulas import genotypes, kinds
from shrinkzoo.formulas.evaluation import parsed
from shrinkzoo.formulas.recipe import Recipe
from shrinkzoo.models.columns.provenance import FORMULA

DIGITS = 9
"""Centres and knots that agree to this many digits differ only by the order in which rows were added up."""


def columns_for(description: str, data: pd.DataFrame) -> pd.DataFrame:
    """The features and covariates for raw rows, from the description that a ``Formula`` left in a result.

    A result may come from anyone's file, so nothing is run but arithmetic and known functions.
    """
    recipe = _read(description)
    for part in recipe.parts:
        if piece := part.forbidden:
            raise ValueError(
                f"The term {part.name} uses {piece}, and a formula that comes from a result may run only "
                "arithmetic, comparisons and known transforms. Build the Formula from the table that was "
                "fitted, and pass formula.transform(rows)."
            )
    return recipe.columns(kinds.by_name(data))


def inputs_of(description: str) -> list[str]:
    """The raw columns that ``columns_for`` needs."""
    return list(_read(description).inputs)


def as_model_columns(description: str, data: Any, wanted: Iterable[Any]) -> Any:
    """``data`` if it has the ``wanted`` columns already, and otherwise those that its raw rows give.

    Names tell the two apart. Whatever a formula computes has a name of its own, such as ``scale(x)`` or
    ``dose[T.2]``, and a column that keeps its name keeps its values.
    """
    if not isinstance(data, pd.DataFrame):
        return data
    wanted = list(wanted)
    present = [name for name in wanted if name in data]
    recipe = _read(description)
    if not _is_raw(recipe, data, present, complete=len(present) == len(wanted)):
        if not (foreign := _made_otherwise(description, data.attrs.get(FORMULA, description), present)):
            return data
        if not all(name in data for name in recipe.inputs):
            raise ValueError(
                f"These columns come from a Formula built on other rows, so {foreign[0]} has another centre, "
                "knots or reference level than in the fit. Pass the raw rows, or use the fitted Formula."
            )
    columns = columns_for(description, data)
    for name in present:  # Columns that were added to the formula's own before the fit.
        if name not in columns:
            columns[name] = data[name].array
    return columns


def _is_raw(recipe: Recipe, data: pd.DataFrame, present: list[Any], complete: bool) -> bool:
    """``present`` are the model's columns that ``data`` has, and ``complete`` says that they are all."""
    computed = any(name not in recipe.inputs for name in present)
    if genotypes.are_genotypes(recipe.inputs, data):  # What a formula gives has no alleles.
        return True
    if set(recipe.inputs).issubset(map(str, data.columns.to_flat_index())):
        return not complete or any(dtype.kind not in "biuf" for dtype in data[present].dtypes)
    # Something is lacking. This only decides whether the message names raw columns or the model's.
    return not complete and not computed and FORMULA not in data.attrs


def _read(description: str) -> Recipe:
    try:
        recipe = Recipe.from_json(description)
        for part in recipe.parts:
            if not part.is_column:
                parsed(part.code)
    except (ValueError, TypeError, KeyError, SyntaxError, AttributeError) as error:
        raise ValueError(
            "The formula in this result cannot be read. Build the Formula from the table that was fitted, "
            "and pass formula.transform(rows) as an array."
        ) from error
    return recipe


def _made_otherwise(description: str, other: str, used: list[Any]) -> list[str]:
    """A Formula built on other rows gives the same names to terms with other centres and knots."""
    if other == description:
        return []
    theirs = _learnt(other)
    return [
        ":".join(names)
        for names, learnt in _learnt(description).items()
        if theirs.get(names, learnt) != learnt
        and any(all(name in str(column) for name in names) for column in used)
    ]


def _learnt(description: str) -> dict[tuple[str, ...], Any]:
    """For each term, by the names of its parts."""
    current = _read(description).to_json()
    recipe = json.loads(current, parse_float=lambda number: f"{float(number):.{DIGITS}g}")
    found = {}
    for term, origins in zip_longest(recipe["terms"], recipe["origins"]):
        parts = [recipe["parts"][each] for each in term if isinstance(each, int)]
        learnt = [(part["code"], part["learnt"], (part["levels"] or [])[:1]) for part in parts]
        found[tuple(part["name"] for part in parts)] = learnt, origins or {}
    return found
