"""A term's default unit, which follows a likelihood that does not yet exist when the term is made."""

from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.columns.tensors import Snapshot
from shrinkzoo.models.compat import interpreted
from shrinkzoo.models.inputs.offsets import evaluate
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.regression.description import Description, mark_of
from shrinkzoo.models.surroundings.linear import replaced
from shrinkzoo.models.surroundings.notable import Reading

UNSUITED = 10.0
"""A copy of a model keeps the original's prior. Its own data may ask for a unit that is this factor off."""
_FINDING: ContextVar[bool] = ContextVar("finding", default=False)
"""Finding a unit takes the model's starting point, whose graph holds the units."""


class Unit(Op):
    """A number that is found when a graph is compiled, and is then a constant of that graph.

    So the model's log density, its prior draws and the solvers all have the same one.
    """

    def __init__(self, model: pm.Model, beta: str) -> None:
        self.model = model.root
        self.beta = beta

    def make_node(self) -> Apply:
        return Apply(self, [], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = np.array(self.value)

    def do_constant_folding(self, *_: Any) -> bool:
        """A refusal waits until the graph is run, since the compiler would only log it."""
        try:
            return self.value > 0
        except ValueError:
            return False

    @property
    def value(self) -> float:
        return 1.0 if _FINDING.get() else _remembered(self.model, self.model[self.beta])

    def in_copy(self, model: pm.Model) -> float:
        """The value, if it suits that copy of the model too."""
        wanted = _remembered(model, model[self.beta])
        if not 1 / UNSUITED < wanted / self.value < UNSUITED:
            raise ValueError(
                f"This copy keeps the prior that {self.beta} had in the original model, whose unit is "
                f"{self.value:.3g}. That does not suit this likelihood. Give the term unit={wanted:.3g}."
            )
        return self.value


def units_of(model: pm.Model) -> dict[Unit, float]:
    """The present value of each unit in a model."""
    ops = [each.owner.op for each in ancestors(model.free_RVs) if each.owner]
    return {op: op.value for op in ops if isinstance(op, Unit)}


class _Found(NamedTuple):
    factors: set[Tensor]
    data: Snapshot
    value: float


def _remembered(model: pm.Model, beta: Tensor) -> float:
    """It is found again once the model has grown or has other data, unless those are rows to predict for."""
    factors = {*model.basic_RVs, *model.potentials}
    known: _Found | None = getattr(beta.tag, "shrinkzoo_unit", None)
    is_predicting = any(mark.data.changed({}) for mark in filter(None, map(mark_of, model.free_RVs)))
    if known is not None and known.factors == factors and (is_predicting or not known.data.changed({})):
        return known.value
    token = _FINDING.set(True)
    try:
        with interpreted(), one_thread(), np.errstate(all="ignore"):
            beta.tag.shrinkzoo_unit = _Found(factors, Snapshot(model.data_vars), _find(model, beta))
    finally:
        _FINDING.reset(token)
    return beta.tag.shrinkzoo_unit.value


def _find(model: pm.Model, beta: Tensor) -> float:
    """Several likelihoods pool their information. Without any, there is nothing to follow."""
    description = mark_of(beta)
    assert description is not None
    downstream = [each for each in (*model.basic_RVs, *model.potentials) if beta in ancestors([each])]
    downstream.remove(beta)
    if not downstream:
        return 1.0
    reading, stand_ins = _reading(model, description, beta, downstream)
    graphs = {
        each: replaced(each, {k: v for k, v in stand_ins.items() if k is not each}) for each in downstream
    }
    readers = [each for each in downstream if reading.beta in ancestors([graphs[each]])]
    readers = [each for each in readers if reading.terms_in(graphs[each])] or readers
    parents = set(ancestors([each for reader in readers for each in reader.owner.inputs]))
    readers = [each for each in readers if each not in model.free_RVs] or [
        each for each in readers if each not in parents
    ]
    found = [_notable_to(model, each, graphs[each], reading) for each in readers]
    if not (known := [(unit, rows) for unit, rows in found if unit]):
        raise _cannot_follow(model, beta, readers)
    units, rows = np.transpose(known)
    return float(f"{np.average(units**-2, weights=rows) ** -0.5:.12g}")


def _reading(
    model: pm.Model, description: Description, beta: Tensor, downstream: list[Tensor]
) -> tuple[Reading, dict[Tensor, Tensor]]:
    """With what stands for each variable: its data, its start or, if it follows the term, its centre."""
    start = make_initial_point_fn(model=model, return_transformed=False)(0)
    stand_ins = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs} | {beta: beta.type()}
    others = {}
    for rv in model.free_RVs:
        if rv in downstream:
            stand_ins[rv] = replaced(support_point(rv), stand_ins)
        elif rv is not beta:
            mark = mark_of(rv)
            is_effect = mark is not None and rv.name == mark.prefix + "beta"
            value = np.asarray(start[rv.name] * (not is_effect), dtype=rv.dtype)
            stand_ins[rv] = pytensor.shared(value, shape=rv.type.shape)
            if rv.dtype in pm.vartypes.continuous_types:
                others[stand_ins[rv]] = value
    return Reading(description, stand_ins[beta], others), stand_ins


def _notable_to(model: pm.Model, factor: Tensor, graph: Tensor, reading: Reading) -> tuple[float | None, int]:
    """The unit that one factor of the model asks for, and its number of rows."""
    if factor in model.potentials:
        return reading.notable_to_potential(graph), reading.description.design.n
    for y in _responses(model, factor, graph, reading):
        if unit := reading.notable_to_data(graph, y):
            return unit, y.size
    # Counts and categories have no units of their own.
    return 1.0 if factor.dtype in pm.vartypes.discrete_types else None, reading.description.design.n


def _responses(model: pm.Model, rv: Tensor, graph: Tensor, reading: Reading) -> Iterator[Floats]:
    """Any data that it has. Then, in case they are a mere placeholder, a draw with the term at zero."""
    if rv in model.observed_RVs:
        yield evaluate(model.rvs_to_values[rv])
    with suppress(NotImplementedError, ValueError):  # It may have no way to draw, or not from the start.
        empty = replaced(graph, {reading.beta: pt.zeros(reading.description.design.p)})
        yield np.asarray(pm.draw(empty, random_seed=0), dtype=float)


def _cannot_follow(model: pm.Model, beta: Tensor, readers: list[Tensor]) -> ValueError:
    observed = [evaluate(model.rvs_to_values[rv]) for rv in readers if rv in model.observed_RVs]
    guess = f", such as unit={observed[0].std():.3g}" if observed and observed[0].std() > 0 else ""
    return ValueError(
        f"The prior of {beta.name} cannot take its unit from {listed(each.name for each in readers)}: where "
        "the model starts, the term moves neither the location of any data nor the argument of a link. If "
        f"the term is in the response's units, give it the noise's standard deviation{guess}. If it is a "
        "pure number, or a variable that multiplies it carries the units, give it unit=1."
    )
