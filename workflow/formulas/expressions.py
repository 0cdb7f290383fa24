"""Rewriting an expression, on the fitted rows, so that it means the same on any others."""

import ast
import builtins
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.formulas.evaluation import evaluate, functions, parsed
from shrinkzoo.formulas.parsing import HABITS, no_column

BRACKETS = "Put each condition in brackets, as in I((a > 1) & (b > 2)), with | for or."


def settled(source: str, columns: Collection[str], column: Callable[[str], pd.Series], n: int) -> str:
    """``source`` with each column as ``Q("name")``, and each summary, such as ``x.mean()``, as its value."""
    tree = _Names(columns).visit(parsed(source))
    return ast.unparse(_Values(column, n).visit(tree))


def columns_in(code: str) -> list[str]:
    calls = [node for node in ast.walk(ast.parse(code)) if _is_column(node)]
    return list(dict.fromkeys(ast.literal_eval(call.args[0]) for call in calls))  # type: ignore[attr-defined]


def _is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "Q"


class _Names(ast.NodeTransformer):
    """Tells columns from functions by their place, so that a column may be called ``C`` or ``scale``."""

    def __init__(self, columns: Collection[str], local: frozenset[str] = frozenset()) -> None:
        self.columns = columns
        self.local = local

    def generic_visit(self, node: ast.AST) -> ast.AST:
        loops = getattr(node, "generators", [])
        if loops:  # What the first loop runs over is named from outside.
            loops[0].iter = self.visit(loops[0].iter)
        if isinstance(node, ast.Lambda):
            bound = [part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)]
        else:
            targets = [part for loop in loops for part in ast.walk(loop.target)]
            bound = [part.id for part in targets if isinstance(part, ast.Name)]
        return ast.NodeTransformer.generic_visit(_Names(self.columns, self.local.union(bound)), node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.columns and node.id not in self.local:
            return parsed(f"Q({node.id!r})")
        if self._is_defined(node.id):
            return node
        if node.id in ("TRUE", "FALSE"):
            raise ValueError(f"{node.id} is not supported in a formula. Write True or False.")
        raise no_column(node.id, self.columns)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = ast.unparse(node.value)
        if owner in ("np", "contr") and hasattr(functions()[owner], node.attr):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif not self._is_defined(name):
            advice = f"Write np.{name}" if hasattr(np, name) else "Compute it as a column of data first"
            raise ValueError(f"A formula has no function {name}(). {HABITS.get(name, advice)}.")
        if name == "Q":
            wanted = str(ast.literal_eval(node.args[0]))
            if wanted not in self.columns:
                raise no_column(wanted, self.columns)
            return parsed(f"Q({wanted!r})")
        if name in ("log", "np.log") and len(node.args) + len(node.keywords) > 1:
            raise ValueError("log() takes no base. Write log2(x), log10(x) or I(log(x) / log(base)).")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        return node

    def _is_defined(self, name: str) -> bool:
        return name in self.local or name in functions() or hasattr(builtins, name)


class _Values(ast.NodeTransformer):
    """The rewriting that depends on what each piece comes to on the fitted rows."""

    def __init__(self, column: Callable[[str], pd.Series], n: int) -> None:
        self.column = column
        self.n = n

    def generic_visit(self, node: ast.AST) -> ast.AST:
        # These have variables of their own, or pieces that may never be run.
        apart = isinstance(node, ast.Lambda | ast.IfExp) or hasattr(node, "generators")
        return node if apart else super().generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _is_column(node):
            return node
        value = self._value(self.generic_visit(node))
        if type(value) is np.ndarray and value.ndim == 1 and value.size != self.n:
            if value.dtype.kind in "iuf" and np.isfinite(value).all():
                return parsed(f"np.array({value.tolist()})")
        elif type(value) in (int, float) or isinstance(value, np.integer | np.floating):
            return parsed(repr(np.asarray(value).item())) if np.isfinite(value) else node
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitXor | ast.Add | ast.Sub | ast.Pow):
            return node
        kinds = {np.asarray(self._value(side)).dtype.kind for side in (node.left, node.right)}
        if isinstance(node.op, ast.BitXor):
            if kinds != {"b"}:
                raise ValueError("Inside a function, ^ is Python's exclusive or. For a power, write I(x**2).")
        elif isinstance(node.op, ast.Pow):
            if kinds == {"i"} and columns_in(ast.unparse(node)):  # Whole numbers would overflow unnoticed.
                node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        elif kinds == {"b"}:  # NumPy has True + True as True.
            node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        for side in node.left, *node.comparators:
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                warnings.warn(f"Python works out & and | before a comparison. {BRACKETS}", stacklevel=2)
        return self.generic_visit(node)

    def _value(self, node: ast.AST) -> Any:
        return evaluate(ast.unparse(node), self.column, [])
