"""Formulaic's operators, applied so that the terms are counted before they are made.

Left to itself, formulaic copies a sum at each +, and takes every ordering of the terms for a power.
"""

import math
from collections.abc import Iterable
from typing import Any

from shrinkzoo.formulas import limits
from shrinkzoo.models.inputs.limits import refuse_above

Terms = dict[Any, None]
"""Formulaic's, in order."""


def expanded(tokens: list[Any], others: list[str]) -> list[Any]:
    """The terms, lowest order first. A dot stands for the ``others``."""
    from formulaic.parser import DefaultFormulaParser  # Slow to import.
    from formulaic.parser.types import ASTNode, Operator

    parser = DefaultFormulaParser()
    terms = _Expansion(others).terms(parser.get_ast_from_tokens(tokens, context={}))
    whole = ASTNode(Operator("terms", arity=0, precedence=0, to_terms=lambda: list(terms)), [])
    parser.get_terms_from_ast(whole, context={})  # It refuses a number or a text that stands alone.
    return sorted(terms, key=lambda term: term.degree)


class _Expansion:
    def __init__(self, others: list[str]) -> None:
        self.others = others
        self.interactions = 0

    def terms(self, node: Any) -> Terms:
        from formulaic.parser.types import Factor, Term

        chain = []  # A long sum is too deep for recursion.
        while len(getattr(node, "args", ())) == 2:
            chain.append(node)
            node = node.args[0]
        if not hasattr(node, "args"):
            terms = dict.fromkeys(node.to_terms())
        elif node.args:
            terms = dict.fromkeys(node.operator.to_terms(self.terms(node.args[0])))
        else:
            terms = dict.fromkeys(Term([Factor(name, eval_method="lookup")]) for name in self.others)
        for step in reversed(chain):
            terms = self._joined(terms, step.operator, self.terms(step.args[1]))
        return terms

    def _joined(self, left: Terms, operator: Any, right: Terms) -> Terms:
        from formulaic.parser.types import OrderedSet

        match operator.symbol:
            case "+":
                left |= right
                return left
            case "-":
                for term in right:
                    left.pop(term, None)
                return left
            case "**" | "^":
                return self._power(left, right)
            case "/" | "in":  # Every parent is in each nested term.
                _refuse_high_order(len(_parts(left if operator.symbol == "/" else right)))
                self._count(len(right if operator.symbol == "/" else left))
            case _:
                self._count(len(left) * len(right))
        return _checked(operator.to_terms(OrderedSet(left), OrderedSet(right)))

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        text = " ".join(map(str, exponent))
        if not text.isdecimal() or not int(text):
            raise SyntaxError("** must be followed by a whole number above zero")
        power = min(int(text), len(base), len(_parts(base)))
        _refuse_high_order(power)
        self._count(sum(math.comb(len(base), k) for k in range(2, power + 1)))
        terms = base
        for _ in range(power - 1):
            terms = _checked(term * other for term in terms for other in base)
        return terms

    def _count(self, more: int) -> None:
        self.interactions += more
        counted = "The formula asks for {} interactions"
        remedy = "Cross fewer columns or to a lower order, as in (a + b + c)**2."
        refuse_above(limits.MOST_INTERACTIONS, self.interactions, counted, remedy)


def _parts(terms: Terms) -> set[Any]:
    return {factor for term in terms for factor in term.factors}


def _checked(made: Iterable[Any]) -> Terms:
    terms = dict.fromkeys(made)
    _refuse_high_order(max((len(term.factors) for term in terms), default=0))
    return terms


def _refuse_high_order(order: int) -> None:
    remedy = "Keep to the low orders, as in (a + b + c + d)**2 for all pairs."
    refuse_above(limits.MOST_CROSSED, order, "The formula has an interaction of {} columns", remedy)
