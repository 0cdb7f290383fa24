"""``(1 | site)`` and ``(x | site)``: take them out of a formula, and make a factory's ``varying`` of them."""

import re
from itertools import accumulate

import pandas as pd

from shrinkzoo.formulas import kinds
from shrinkzoo.formulas.parsing import PIECE, Parser, is_intercept
from shrinkzoo.formulas.recipe import Recipe
from shrinkzoo.models.columns.provenance import FORMULA
from shrinkzoo.models.terms.varying import INTERCEPT


def split_off(text: str) -> tuple[str, list[tuple[str, str]]]:
    """A right-hand side without those terms, and the text on each side of each one's bar."""
    bare = PIECE.sub(lambda piece: "x" * len(piece[0]), text)
    depths = list(accumulate((each in "([{") - (each in ")]}") for each in bare))
    outline = "".join(
        c if depth - (c in "([{") <= (c == "|") else "x" for c, depth in zip(bare, depths, strict=True)
    )
    rest = []
    found = []
    end = 0
    for term in re.finditer(r"(?:^|\+)\s*\((x*)\|\|?(x*)\)(?=\s*(?:[+-]|$))", outline):
        rest.append(text[end : term.start()])
        end = term.end()
        found.append((text[slice(*term.span(1))], text[slice(*term.span(2))]))
    rest.append(text[end:])
    return "".join(rest) if not found or "".join(rest).strip() else "1", found


def factors_in(parser: Parser, text: str) -> list[list[str]]:
    """For ``site``, ``site:plot`` or ``site/plot``: each factor, as the columns that it crosses."""
    terms = [term for term in parser.terms(text) if not is_intercept(term)]
    if not terms or any(part.source != f"Q({part.name!r})" for term in terms for part in term):
        raise ValueError(
            f"After the | there must be a column's name, as in (1 | site), not {text.strip()!r}."
        )
    return [[part.name for part in term] for term in terms]


def table_of(
    parser: Parser, formula: str, bars: list[tuple[str, str]], data: pd.DataFrame, fill: dict[str, float]
) -> pd.DataFrame:
    """It carries each slope's recipe, so that a result predicts from raw rows."""
    columns: dict[str, pd.Series] = {}
    recipes: dict[str, str] = {}
    for left, right in bars:
        terms = parser.terms(left)
        if not terms:
            raise ValueError(f"({left}|{right}) has neither an intercept nor a slope.")
        recipe = Recipe.learn(formula, terms, data, fill)
        slopes = recipe.columns(data).drop(columns="Intercept", errors="ignore")
        for names in factors_in(parser, right):
            factor = ":".join(names)
            columns |= {name: kinds.column(data, name) for name in names}
            if any(map(is_intercept, terms)):
                columns[f"{INTERCEPT}|{factor}"] = pd.Series(1, data.index)
            columns |= {f"{slope}|{factor}": values for slope, values in slopes.items()}
            recipes |= {f"{slope}|{factor}": recipe.to_json() for slope in slopes}
    table = pd.DataFrame({name: values.to_numpy() for name, values in columns.items()}, data.index)
    table.attrs = {FORMULA: recipes}
    return table
