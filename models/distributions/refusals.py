"""Refuse what PyMC would get silently wrong about point masses at zero, and about summary statistics.

The refusals are part of the PyTensor graph, so they hold whichever of PyMC's functions compiles it.
"""

from typing import Any

import numpy as np
from pytensor.compile.mode import optdb
from pytensor.compile.ops import DeepCopyOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from shrinkzoo.models.distributions.law import LawRV
from shrinkzoo.models.numerics.arrays import Tensor

NO_GRADIENT = (
    "This prior has a point mass at zero, and no method that follows a gradient can move to or from it. "
    "For the posterior use shrinkzoo.sample or pm.sample, with the default steps. "
    "For a mode use shrinkzoo.fit_map."
)
NO_DRAWS = (
    "The trace has no draws of beta, as with store='nonzero', so PyMC would take beta from its prior. "
    "Use shrinkzoo.predict(result, X, draws=True, noise=True), or sample with store='all'. "
    "If you do want beta from its prior, list it in var_names."
)
NO_ROWS = (
    "A posterior predictive check needs individual rows, which summary statistics do not have. To check them "
    "against R see their mismatches, and for new rows use shrinkzoo.predict."
)


def failing(value: Tensor, message: str) -> Tensor:
    """``value``, but computing it raises a ValueError."""
    return CheckAndRaise(ValueError, message)(value, np.False_)


class RefuseGradient(DeepCopyOp):
    """The identity, with a gradient that fails when it is computed.

    With no gradient at all, ``pm.find_MAP`` would turn to Powell's method, which never leaves zero.
    It makes a copy because PyMC 5 strips mere views from a graph before it differentiates.
    """

    def L_op(self, inputs: list[Tensor], outputs: list[Tensor], slopes: list[Tensor]) -> list[Tensor]:
        return [failing(slopes[0], NO_GRADIENT)]

    pullback = L_op  # Its name from PyTensor 3.


refuse_gradient = RefuseGradient()


class _RefusePriorDraws(GraphRewriter):
    """Spots a response drawn given a trace that has no rows, or has coefficients from their prior."""

    def apply(self, fgraph: FunctionGraph) -> None:
        given = {each for each in fgraph.inputs if not isinstance(each, SharedVariable)}
        for node in [node for node in fgraph.apply_nodes if given and isinstance(node.op, LawRV)]:
            behind = set(ancestors(node.inputs))
            if behind & given and getattr(node.op.law, "has_no_rows", False):
                mean = node.inputs[2]
                fgraph.change_node_input(node, 2, failing(mean, NO_ROWS), reason="refuse_draws_of_rows")
            elif behind & given:
                for beta in filter(_is_point_mass_draw, behind - set(fgraph.outputs)):
                    fgraph.replace(beta, failing(beta, NO_DRAWS), reason="refuse_prior_draws")


def _is_point_mass_draw(variable: Any) -> bool:
    node = variable.owner
    if node is None or not isinstance(node.op, LawRV):
        return False
    return getattr(node.op.law, "has_point_mass", False) and variable is node.outputs[1]


FIRST = -10
"""The rewrite must come before those that replace a random variable by its inner graph."""
if "refuse_prior_draws" not in optdb:
    optdb.register("refuse_prior_draws", _RefusePriorDraws(), "fast_run", "fast_compile", position=FIRST)
