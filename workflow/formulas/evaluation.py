"""Running an expression on columns, and deciding whether one that came from a file may be run."""

import ast
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.formulas import limits
from shrinkzoo.formulas.transforms import LEARNING, Learnt
from shrinkzoo.models.inputs.limits import refuse_above

TRANSFORMS = "Q I C bs cr cs cc poly scale center standardize hashed Treatment Sum Helmert Diff Poly"
SHORT = "abs sqrt log log2 log10 log1p exp exp2 expm1 sin cos tan"
"""NumPy functions that need no ``np.``."""
NUMPY = f"""{SHORT} absolute fabs sign square cbrt power float_power reciprocal add subtract multiply divide
    mod floor ceil trunc rint round clip minimum maximum fmin fmax hypot logaddexp heaviside where select
    digitize interp isin isnan isfinite nan_to_num logical_and logical_or logical_not logical_xor arcsin
    arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh deg2rad radians array column_stack
    pi e inf nan"""
CONTRASTS = "treatment SAS sum helmert diff poly custom"
KNOWN = {
    *f"{TRANSFORMS} {SHORT} exp10".split(),
    *(f"np.{name}" for name in NUMPY.split()),
    *(f"contr.{name}" for name in CONTRASTS.split()),
}
"""All that a saved formula may name. Each works row by row or from what it learnt, and only computes."""
SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


@dataclass(frozen=True, eq=False)
class Factor:
    """The arguments of ``C``, kept until the levels are settled."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


@cache
def functions() -> dict[str, Any]:
    """What a formula can call, apart from Python's own functions."""
    from formulaic.transforms import TRANSFORMS  # Slow to import.

    def hashed(data: Any, levels: int, *arguments: Any, **keywords: Any) -> Any:
        refuse_above(limits.MOST_LEVELS, levels, "it has {} levels", "Hash into fewer.")
        return TRANSFORMS["hashed"](data, levels, *arguments, **keywords)

    # Formulaic's exp10 is the tenth power of x.
    own = {"C": Factor, "hashed": hashed, "exp10": lambda x: 10.0**x}
    return TRANSFORMS | {name: getattr(np, name) for name in SHORT.split()} | LEARNING | own


def parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def forbidden(node: ast.AST) -> str | None:
    """The first piece that is not a column, a literal, arithmetic, a comparison or a known function."""
    if isinstance(node, ast.Name | ast.Attribute):
        return None if ast.unparse(node) in KNOWN else ast.unparse(node)
    if isinstance(node, ast.Call):
        allowed = isinstance(node.func, ast.Name | ast.Attribute)
    elif isinstance(node, ast.keyword):
        allowed = node.arg is not None and not node.arg.startswith("_") and node.arg != "out"
    else:
        allowed = isinstance(node, SYNTAX)
    if not allowed:
        return ast.unparse(node) or type(node).__name__
    return next(filter(None, map(forbidden, ast.iter_child_nodes(node))), None)


def evaluate(code: str, column: Callable[[str], pd.Series], learnt: list[Learnt]) -> Any:
    """Run ``code``, in which ``Q`` gives a column.

    Each column that a transform is given takes the next of ``learnt``, for its knots or centre. Where there
    is none, one is learnt from these rows and added.
    """
    calls = itertools.count()

    def call(transform: Callable[..., Any], data: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(data, Mapping):  # A spline's columns.
            return {key: call(transform, each, *arguments, **keywords) for key, each in data.items()}
        if (place := next(calls)) == len(learnt):
            learnt.append({})
        return transform(learnt[place], np.asarray(data, dtype=float), *arguments, **keywords)

    transforms = {name: partial(call, transform) for name, transform in LEARNING.items()}
    with np.errstate(all="ignore"):  # A value that is not finite is reported with its row.
        return eval(code, functions() | transforms | {"Q": column})
