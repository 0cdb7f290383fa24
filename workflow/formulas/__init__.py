"""Formulas, in which each factor, spline or interaction becomes a group.

Formulaic supplies the grammar, the splines, the contrasts and each term's columns. What is learnt from the
fitted rows is kept here, in one recipe of plain data, which is saved as JSON.
"""

from shrinkzoo.formulas.formula import Formula
from shrinkzoo.formulas.saved import as_model_columns, columns_for, inputs_of

__all__ = ["Formula", "as_model_columns", "columns_for", "inputs_of"]
