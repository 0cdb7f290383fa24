"""Formulas, in which each factor, spline or interaction becomes a group.

Formulaic supplies the algebra of terms, the transforms and the contrasts. Columns are looked up and
expressions evaluated here, so that all that was learnt from the fitted rows is in one recipe, saved as JSON.
"""

from shrinkzoo.formulas.formula import Formula
from shrinkzoo.formulas.saved import as_model_columns, columns_for, inputs_of

__all__ = ["Formula", "as_model_columns", "columns_for", "inputs_of"]
