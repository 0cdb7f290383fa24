"""Measuring the numbers in a product or a power from their means.

Far from its origin, a product is nearly a sum of its factors, and competes with them for selection. Moving
the origin adds lower terms to it. So it is done only where the formula has those, and spans the same model.
"""

import ast
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import chain, combinations, product
from typing import Any

import numpy as np

from shrinkzoo.formulas.evaluation import parsed
from shrinkzoo.formulas.expressions import columns_in
from shrinkzoo.formulas.limits import MOST_DEGREE

Product = tuple[str, ...]
"""Its bases in sorted order, each as often as its power. A base is code that is not itself a product."""
CONSTANT: Product = ()
Origins = dict[str, float]
"""By base."""
SPAN_A_LINE = ("scale", "center", "standardize", "bs", "cr", "cs")
"""With a constant, the columns of these can make their first argument."""


class Part:
    """One of the things that a term multiplies, as products. A factor, or a spline's basis, counts as one."""

    def __init__(self, code: str, is_factor: bool) -> None:
        tree = parsed(code)
        self.bases = () if is_factor else _product(tree)
        """Those that are numbers."""
        powers = _degree(tree) if _is_raw_polynomial(tree) else 1
        self.columns: list[Product] = [(code,)] if is_factor else _up_to(powers, self.bases)
        self.spans = self.columns + [CONSTANT] * is_factor
        self.lines = _lines(tree)


def origins_of(terms: Sequence[Sequence[Part]], value: Callable[[str], Any]) -> list[Origins]:
    """For each term. ``value`` evaluates code on the fitted rows."""
    spanned = _spanned(terms)
    mean = cache(lambda base: _mean(value(base)))

    @cache
    def can_move(bases: frozenset[str], within: Product) -> bool:
        """Whether the formula spans each product in the expansion of that one, once those are shifted."""
        lower = (within[:at] + within[at + 1 :] for at in map(within.index, bases))
        return within in spanned and all(can_move(bases.intersection(each), each) for each in lower)

    def origins(term: Sequence[Part]) -> Origins:
        own = sorted(_crossed(part.columns for part in term), key=len)
        if len(own[-1]) < 2:
            return {}
        bases = frozenset(base for part in term for base in part.bases if mean(base) is not None)
        size = 0
        while not all(can_move(bases, each) for each in own):  # Try them alone, then in pairs, and so on.
            size += 1
            sets = map(frozenset, combinations(bases, size))
            bases = bases.difference(*(some for some in sets if not all(can_move(some, x) for x in own)))
        return {base: origin for base in sorted(bases) if (origin := mean(base))}

    return list(map(origins, terms))


def measured_from(origins: Origins, code: str) -> str:
    """A part's code, with each of those bases less its origin."""
    tree = parsed(code)
    shifts = {node: float(origins[base]) for node in _bases(tree) if (base := ast.unparse(node)) in origins}

    class Shift(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            if node in shifts:
                return ast.BinOp(node, ast.Sub(), ast.Constant(shifts[node]))
            return self.generic_visit(node)

    return ast.unparse(Shift().visit(tree)) if shifts else code


def _spanned(terms: Sequence[Sequence[Part]]) -> set[Product]:
    """The products that the columns can make. ``center(a):b`` makes ``a:b`` only with the help of ``b``."""
    written = {each for term in terms for each in _crossed(part.spans for part in term)}
    found = set(written)
    for term in terms:
        if _crossed(part.columns + [CONSTANT] * bool(part.lines) for part in term) <= written:
            found |= _crossed(part.spans + part.lines for part in term)
    return found


def _crossed(parts: Iterable[list[Product]]) -> set[Product]:
    return {tuple(sorted(chain(*each))) for each in product(*parts)}


def _lines(tree: ast.expr) -> list[Product]:
    """The powers of its argument that a basis can make, with a constant."""
    if not (isinstance(tree, ast.Call) and tree.args and _name(tree) in ("poly", *SPAN_A_LINE)):
        return []
    is_bent = _literal(tree, 7, "extrapolation", "raise") in ("clip", "zero")
    if is_bent or (_name(tree) == "bs" and _literal(tree, 3, "degree", 3) == 0):
        return []
    return _up_to(_degree(tree) if _name(tree) == "poly" else 1, _product(tree.args[0]))


def _up_to(degree: int, bases: Product) -> list[Product]:
    return [bases * k for k in range(1, degree + 1)]


def _product(node: ast.expr) -> Product:
    return tuple(sorted(map(ast.unparse, _bases(node))))


def _bases(node: Any) -> list[ast.expr]:
    """What an expression multiplies, each as often as its power. Constants are left out."""
    match node:
        case ast.Call(ast.Name("Q")):
            return [node]
        case _ if not columns_in(ast.unparse(node)):
            return []
        case ast.BinOp(left, ast.Mult(), right):
            return _bases(left) + _bases(right)
        case ast.BinOp(left, ast.Div(), right) if not _bases(right):
            return _bases(left)
        case ast.UnaryOp(ast.USub(), inner):
            return _bases(inner)
        case ast.BinOp(inner, ast.Pow(), ast.Constant(int() | float() as power)):
            bases = _bases(inner)
            if power >= 1 and power % 1 == 0 and len(bases) * power <= MOST_DEGREE:
                return bases * int(power)
        case ast.Call(args=[inner, *_]) if _name(node) == "I" or _is_raw_polynomial(node):
            return _bases(inner)
        case ast.Call(args=[inner]) if _name(node) == "np.square":
            return _bases(inner) * 2
        case ast.Call(args=[inner, exponent]) if _name(node) in ("pow", "np.power", "np.float_power"):
            written = ast.BinOp(inner, ast.Pow(), exponent)
            if (bases := _bases(written)) != [written]:
                return bases
        case ast.Call(args=[left, right]) if _name(node) == "np.multiply":
            return _bases(left) + _bases(right)
    return [node]


def _name(call: ast.Call) -> str:
    return call.func.id if isinstance(call.func, ast.Name) else ast.unparse(call.func)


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
    return math.fsum(array.tolist()) / len(array) if array.ndim == 1 and array.dtype.kind in "biuf" else None
