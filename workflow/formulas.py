"""Formulas, in which each factor, spline or interaction becomes a group."""

import warnings
from typing import Any

import pandas as pd
import pymc as pm

from shrinkzoo import refit
from shrinkzoo.models.inputs import listed


class Formula:
    """The design that a formulaic formula gives, such as ``"bwt ~ bs(age, df=4) + C(race) + smoke"``.

    Parameters
    ----------
    formula, data
        ``y1 + y2 ~ ...`` gives several responses, ``.`` stands for all other columns, and ``- 1`` drops the
        intercept. Missing values are refused. A formula is Python code, so use only ones that you trust.
    covariates
        The terms, written as in the formula, that are always in the model and are not shrunk.

    Attributes
    ----------
    X, y, groups, covariates, intercept
        What a factory takes.
    """

    def __init__(self, formula: str, data: pd.DataFrame, covariates: str | list[str] | None = None) -> None:
        import formulaic  # Slow to import.

        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
        if not isinstance(formula, str) or "~" not in formula or not formula.partition("~")[0].strip():
            raise ValueError(f'formula needs a response, as in "y ~ a + b", and is {formula!r}.')
        self.formula, response = formula, formula.partition("~")[0].strip()
        sides = _materialise(lambda: formulaic.model_matrix(formula, data, na_action="raise", context={}))
        self._spec, matrix = sides.rhs.model_spec, pd.DataFrame(sides.rhs)
        terms = {str(term): list(matrix.columns[at]) for term, at in self._spec.term_indices.items()}
        self.intercept = terms.pop("1", None) is not None
        named = [covariates] if isinstance(covariates, str) else covariates or []
        fixed = [str(term) for each in named for term in formulaic.Formula(f"{each} - 1")]
        if unknown := [term for term in fixed if term not in terms]:
            raise ValueError(
                f"covariates names {listed(unknown)}, but the formula's terms are {listed(terms, 20)}."
            )
        unshrunk = [column for term in dict.fromkeys(fixed) for column in terms.pop(term)]
        self.groups = pd.Series(
            {c: term for term, columns in terms.items() for c in columns}, name="group", dtype=object
        )
        if self.groups.empty:
            raise ValueError("formula has no terms to select among.")
        self.X, self.covariates = matrix[self.groups.index], matrix[unshrunk] if unshrunk else None
        # A text response is left as it is, for the factory to code.
        y = data[[response]] if response in data else pd.DataFrame(sides.lhs)
        self.y = y.iloc[:, 0] if y.shape[1] == 1 else y

    def model(self, prior: Any, **arguments: Any) -> pm.Model:
        """Call a factory, or the one of that name, on this design. It gets the groups if it takes any."""
        own = {"covariates": self.covariates, "intercept": self.intercept}
        own |= {"groups": self.groups} if refit.takes(prior, "groups") else {}
        return refit.as_factory(prior)(self.X, self.y, **(own | arguments))

    def transform(self, data: pd.DataFrame) -> pd.DataFrame:
        """The columns for new rows, with the same knots and levels. Pass them to ``predict``."""
        return pd.DataFrame(_materialise(lambda: self._spec.get_model_matrix(data)))

    def __repr__(self) -> str:
        return f"Formula({self.formula!r}): {len(self.groups)} columns in {self.groups.nunique()} groups"


def _materialise(action: Any) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        # Formulaic would code a level that it has not seen as the reference level.
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            return action()
    except (FormulaicError, DataMismatchWarning, SyntaxError) as error:
        raise ValueError(f"The formula cannot be applied: {str(error).splitlines()[0]}") from error
