"""Measuring the numbers in a product or a power from their means.

Far from its origin, a product is nearly a sum of its factors, and competes with them for selection. Moving
the origin adds lower terms to it. So it is done only where the formula has those, and spans the same model.
"""

import ast
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from shrinkzoo.formulas.evaluation import parsed
from shrinkzoo.formulas.expressions import columns_in

Powers = Counter[str]
"""A product: the power of each base, which is code that is not itself a product."""
Origins = dict[str, float]
"""By base."""
SPAN_A_LINE = ("scale", "center", "standardize", "bs", "cr", "cs")
"""With a constant, the columns of these can make their first argument."""


def origins_of(terms: Sequence[Sequence[Mapping[str, Any]]], value: Callable[[str], Any]) -> list[Origins]:
    """For each term, given as its parts in a ``Recipe``. ``value`` evaluates code on the fitted rows."""
    spanned = _spanned(terms)
    means: dict[str, float | None] = {}
    found = []
    for term in terms:
        own = _crossed(map(_columns, term))
        numbers = _crossed(_columns(part) for part in term if "levels" not in part)
        bases = {base for powers in numbers for base in powers} if max(map(Counter.total, own)) > 1 else set()
        means |= {base: _mean(value(base)) for base in bases - means.keys()}
        movable = _movable({base for base in bases if means[base] is not None}, own, spanned)
        found.append({base: mean for base in sorted(movable) if (mean := means[base])})
    return found


def measured_from(origins: Origins, code: str) -> str:
    """A part's code, with each of those bases less its origin."""
    tree = parsed(code)
    shifts = {
        node: float(origins[base]) for node, _ in _bases(tree) if (base := ast.unparse(node)) in origins
    }

    class Shift(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            if node in shifts:
                return ast.BinOp(node, ast.Sub(), ast.Constant(shifts[node]))
            return self.generic_visit(node)

    return ast.unparse(Shift().visit(tree)) if shifts else code


def _spanned(terms: Sequence[Sequence[Mapping[str, Any]]]) -> set[frozenset[Any]]:
    """The products that the columns can make. ``center(a):b`` makes ``a:b`` only with the help of ``b``."""

    def keys(parts: Iterable[list[Powers]]) -> set[frozenset[Any]]:
        return set(map(_key, _crossed(parts)))

    written = set().union(*(keys(map(_spans, term)) for term in terms))
    found = set(written)
    for term in terms:
        lines = list(map(_lines, term))
        lower = ([*_columns(part), *[Counter()] * bool(line)] for part, line in zip(term, lines, strict=True))
        if keys(lower) <= written:
            found |= keys(_spans(part) + line for part, line in zip(term, lines, strict=True))
    return found


def _movable(bases: set[str], own: list[Powers], spanned: set[frozenset[Any]]) -> set[str]:
    """Those that bring in only what is ``spanned``: each alone, and then in pairs and larger sets."""
    size = 0
    while (size := size + 1) <= len(bases):
        sets = combinations(bases, size)
        bases = bases.difference(*(each for each in sets if not _lowered(own, each) <= spanned))
    return bases


def _lowered(own: list[Powers], bases: Sequence[str]) -> set[frozenset[Any]]:
    """The products in the expansion of a term's, when those bases are shifted."""
    return {
        _key(powers - Counter(dict(zip(bases, falls, strict=True))))
        for powers in own
        for falls in product(*(range(powers[base] + 1) for base in bases))
    }


def _key(powers: Powers) -> frozenset[Any]:
    return frozenset(powers.items())


def _crossed(parts: Iterable[list[Powers]]) -> list[Powers]:
    return [sum(each, Counter()) for each in product(*parts)]


def _columns(part: Mapping[str, Any]) -> list[Powers]:
    """The products that a part's columns are. A factor, or a basis such as a spline's, counts as one."""
    if "levels" in part:
        return [Counter([part["code"]])]
    tree = parsed(part["code"])
    powers = sum((Counter({ast.unparse(node): power}) for node, power in _bases(tree)), Counter[str]())
    return _up_to(_degree(tree), powers) if _is_raw_polynomial(tree) else [powers]


def _spans(part: Mapping[str, Any]) -> list[Powers]:
    """Those, and the constant that a factor's levels add up to."""
    return [*_columns(part), *[Counter()] * ("levels" in part)]


def _lines(part: Mapping[str, Any]) -> list[Powers]:
    """The powers of its argument that a basis can make, with a constant."""
    tree = parsed(part["code"])
    if not (isinstance(tree, ast.Call) and tree.args and _name(tree) in ("poly", *SPAN_A_LINE)):
        return []
    is_bent = _literal(tree, 7, "extrapolation", "raise") in ("clip", "zero")
    if is_bent or (_name(tree) == "bs" and _literal(tree, 3, "degree", 3) == 0):
        return []
    inner = _columns({"code": ast.unparse(tree.args[0])})[0]
    return _up_to(_degree(tree) if _name(tree) == "poly" else 1, inner)


def _up_to(degree: int, powers: Powers) -> list[Powers]:
    return [sum([powers] * k, Counter()) for k in range(1, degree + 1)]


def _bases(node: Any) -> list[tuple[ast.expr, int]]:
    """What an expression multiplies, each with its power. Constants are left out."""
    match node:
        case _ if not columns_in(ast.unparse(node)):
            return []
        case ast.BinOp(left, ast.Mult(), right):
            return _bases(left) + _bases(right)
        case ast.BinOp(left, ast.Div(), right) if not _bases(right):
            return _bases(left)
        case ast.UnaryOp(ast.USub(), inner):
            return _bases(inner)
        case ast.BinOp(inner, ast.Pow(), ast.Constant(int() | float() as power)) if _is_count(power):
            return [(base, k * int(power)) for base, k in _bases(inner)]
        case ast.Call(args=[inner, *_]) if _name(node) == "I" or _is_raw_polynomial(node):
            return _bases(inner)
        case ast.Call(args=[inner]) if _name(node) == "np.square":
            return _bases(ast.BinOp(inner, ast.Pow(), ast.Constant(2)))
        case ast.Call(args=[inner, ast.Constant(power) as exponent]) if _is_count(power):
            if _name(node) in ("pow", "np.power", "np.float_power"):
                return _bases(ast.BinOp(inner, ast.Pow(), exponent))
        case ast.Call(args=[left, right]) if _name(node) == "np.multiply":
            return _bases(left) + _bases(right)
    return [(node, 1)]


def _is_count(power: Any) -> bool:
    return isinstance(power, int | float) and power >= 1 and float(power).is_integer()


def _name(call: ast.Call) -> str:
    return ast.unparse(call.func)


def _literal(call: Any, place: int, keyword: str, default: Any) -> Any:
    given = [*call.args[place : place + 1], *(each.value for each in call.keywords if each.arg == keyword)]
    return given[0].value if given and isinstance(given[0], ast.Constant) else default


def _degree(call: ast.expr) -> int:
    return int(_literal(call, 1, "degree", 1))


def _is_raw_polynomial(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and _name(node) == "poly" and bool(_literal(node, 2, "raw", False))


def _mean(value: Any) -> float | None:
    """Of one column of numbers. It does not depend on the order of the rows."""
    array = np.asarray(value)
    return math.fsum(array) / len(array) if array.ndim == 1 and array.dtype.kind in "biuf" else None
