"""``Formula``: the response, features, groups and covariates that a formula gives."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from shrinkzoo.factories import as_factory, takes
from shrinkzoo.formulas import kinds, varying
from shrinkzoo.formulas.evaluation import Factor
from shrinkzoo.formulas.parsing import Parser, Term, is_intercept, term_name
from shrinkzoo.formulas.recipe import FILLS_GAPS, Recipe, refuse_unusable
from shrinkzoo.models.columns.kept import fills_gaps
from shrinkzoo.models.columns.provenance import FORMULA
from shrinkzoo.models.inputs.tables import listed


class Formula:
    """The design that a formulaic formula gives, such as ``"bwt ~ bs(age, df=4) + C(race) + smoke"``.

    Parameters
    ----------
    formula, data
        ``y1 + y2 ~ ...`` gives several responses, ``.`` stands for all other columns, and ``- 1`` drops the
        intercept. ``Surv(time, event) ~ ...`` is for the cox family. ``(1 | site)`` and ``(x | site)`` are
        varying effects, each with a variance of its own and uncorrelated. A formula
        is Python code, so use only ones that you trust. In a product or a power, numbers are measured
        from their means, provided that the formula also has the lower terms.
    covariates
        The terms, written as in the formula, that are always in the model and are not shrunk. If they
        are all the terms, any prior gives the baseline model.
    missing
        "mean" fills the gaps in a number on the right with its column's mean, before any term is computed,
        here and in new rows. By default they are refused, as a factor's always are.

    Attributes
    ----------
    X, y, event, groups, covariates, varying, intercept
        What a factory takes. A result fitted to ``X`` remembers the formula, and predicts from raw rows.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        covariates: str | list[str] | None = None,
        *,
        missing: str = "error",
    ) -> None:
        data = kinds.by_name(data)
        parser = Parser(data.columns)
        left, right = parser.sides(formula)
        if data.empty:
            raise ValueError(f"data is empty: its shape is {data.shape}.")
        self.formula = formula

        responses, event = parser.responses(left)
        response_recipe = Recipe.learn(formula, responses, data)
        self.y = _response(response_recipe, data)

        used = set(response_recipe.inputs)
        self.event = None
        if event is not None:
            event_recipe = Recipe.learn(formula, [event], data)
            event_recipe.refuse_gaps(data)
            self.event = pd.Series(np.asarray(event_recipe.values(data)[0]), data.index)
            used.update(event_recipe.inputs)

        fill = _means(data, right) if fills_gaps(missing) else {}
        if not right.strip():
            raise ValueError("formula has no terms after its ~. For an intercept alone, write ~ 1.")
        right, bars = varying.split_off(right)
        self.varying = varying.table_of(parser, formula, bars, data, fill) if bars else None
        used.update(name for _, text in bars for names in varying.factors_in(parser, text) for name in names)
        terms = parser.terms(right, used=used)
        for term in set(terms).intersection(responses):
            warnings.warn(f"The response {term_name(term)} is left out of the terms.", stacklevel=2)
            terms.remove(term)
        self.intercept = any(map(is_intercept, terms))
        if not terms:
            raise ValueError("formula has no terms, nor an intercept.")
        fixed = _covariate_terms(parser, covariates, terms)

        self._recipe = Recipe.learn(formula, terms, data, fill)
        data = self._recipe.filled(data)
        self._recipe.check_factors(len(data))
        matrix, columns = _fitted_columns(self._recipe, terms, data)
        self._recipe.warn_of_terms_across_rows(data)
        unshrunk = [column for term in fixed for column in columns.pop(term)]
        groups = {column: term_name(term) for term, own in columns.items() for column in own}
        self.groups = pd.Series(groups, name="group", dtype=object)
        self.X = matrix[list(groups)]
        self.covariates = matrix[unshrunk] if unshrunk else None

    def model(self, prior: Any, **arguments: Any) -> pm.Model:
        """Call a factory, or the one of that name, on this design. It gets the groups if it takes any."""
        own = {"covariates": self.covariates, "intercept": self.intercept}
        own |= {} if self.varying is None else {"varying": self.varying}
        own |= {} if self.event is None else {"family": "cox", "event": self.event}
        own |= {"groups": self.groups} if takes(prior, "groups") else {}
        return as_factory(prior)(self.X, self.y, **(own | arguments))

    def transform(self, data: pd.DataFrame) -> pd.DataFrame:
        """The columns for new rows, with the same knots and levels. Pass them to ``predict``."""
        return self._recipe.columns(kinds.by_name(data))

    def __repr__(self) -> str:
        return f"Formula({self.formula!r}): {len(self.groups)} columns in {self.groups.nunique()} groups"


def _means(data: pd.DataFrame, right: str) -> dict[str, float]:
    if FILLS_GAPS.search(right):
        raise ValueError(
            'This formula deals with gaps itself, and missing="mean" would hide them. Use just one.'
        )
    return {str(name): float(mean) for name, mean in data.select_dtypes("number").mean().dropna().items()}


def _response(recipe: Recipe, data: pd.DataFrame) -> pd.Series | pd.DataFrame:
    if not recipe.parts:
        raise ValueError(f'formula needs a response, as in "y ~ a + b", and is {recipe.formula!r}.')
    several = len(recipe.terms) > 1
    if not several:  # One of several responses may have gaps.
        recipe.refuse_gaps(data)
    factors = recipe.factors
    if factors and len(recipe.parts) > 1:
        raise ValueError(
            f"Several responses must all be numbers, and {listed(factors)} is not. Fit it alone."
        )
    if recipe.terms == [[0]]:
        name = recipe.parts[0].name
        if name in recipe.inputs and (factors or recipe.inputs[name]["kind"] in ("boolean", "integer")):
            return kinds.column(data, name)  # The factory codes a binary response.
        if factors:
            (value,) = recipe.values(data)
            labels = value.data if isinstance(value, Factor) else value
            return pd.Series(labels, name=name).set_axis(data.index)
    y = recipe.design(data).frame()
    refuse_unusable(y.fillna(0.0) if several and _gaps_were_given(y, data[list(recipe.inputs)]) else y)
    return y.iloc[:, 0] if y.shape[1] == 1 else y


def _gaps_were_given(y: pd.DataFrame, inputs: pd.DataFrame) -> bool:
    """Whether every gap comes from a gap in the data, and none from the log of a negative number, say."""
    made, given = (np.count_nonzero(table.isna(), axis=1) for table in (y, inputs))
    return all(made <= given)


def _covariate_terms(parser: Parser, covariates: str | list[str] | None, terms: list[Term]) -> list[Term]:
    if covariates is None:
        return []
    texts = [covariates] if isinstance(covariates, str) else covariates
    known = {frozenset(term): term for term in terms if not is_intercept(term)}
    by_name = {term_name(term): term for term in known.values()}
    fixed = []
    for text in map(str, texts):
        quoted = f"`{text}`" if text in parser.aliases else text
        for term in [by_name[text]] if text in by_name else parser.terms(quoted):
            if frozenset(term) in known:
                fixed.append(known[frozenset(term)])
            elif not is_intercept(term):
                raise ValueError(
                    f"covariates names {term_name(term)!r}, but the formula's terms are "
                    f"{listed(by_name, 20)}."
                )
    return list(dict.fromkeys(fixed))


def _fitted_columns(
    recipe: Recipe, terms: list[Term], data: pd.DataFrame
) -> tuple[pd.DataFrame, dict[Term, list[str]]]:
    """The columns, and each term's. A combination of levels without rows gets none: the recipe notes it."""
    recipe.refuse_gaps(data)
    design = recipe.design(data)
    refuse_unusable(design.frame())
    factors = set(recipe.factors)
    zero = set(design.names[~design.matrix.any(axis=0)])
    columns = {}
    for term, places in zip(terms, design.places, strict=True):
        own = design.names[places]
        empty = zero if any(part.name in factors for part in term) else set()
        recipe.empty += [column for column in own if column in empty]
        columns[term] = [column for column in own if column not in empty]
        if not columns[term] and not is_intercept(term):
            warnings.warn(
                f"The term {term_name(term)} is left out: too few levels have rows for it to have an effect.",
                stacklevel=3,
            )
    recipe.learn_origins(data)
    matrix = recipe.centred(design, data)
    matrix.attrs = {FORMULA: recipe.to_json()}
    return matrix, columns
