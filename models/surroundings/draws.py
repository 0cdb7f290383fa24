"""The values of some of a model's tensors under each of its draws."""

from collections.abc import Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.numerics.arrays import Floats, Tensor


class LogDensity(NamedTuple):
    distribution: Tensor
    data: Any


class AtDraws:
    """An observed variable stands for its data."""

    def __init__(self, model: pm.Model, tensors: Mapping[str, Tensor | LogDensity]) -> None:
        self.names = list(tensors)
        graphs = [
            each.distribution.owner.inputs if isinstance(each, LogDensity) else [pt.as_tensor(each)]
            for each in tensors.values()
        ]
        read = set(ancestors(chain(*graphs), blockers=model.basic_RVs))
        inputs = {rv: rv.type(rv.name) for rv in model.free_RVs if rv in read}
        data = {rv: pt.cast(model.rvs_to_values[rv], rv.dtype) for rv in model.observed_RVs if rv in read}
        outputs: list[Tensor] = []
        for each, graph in zip(tensors.values(), graphs, strict=True):
            graph = clone_replace(graph, inputs | data, rebuild_strict=False)
            if isinstance(each, LogDensity):  # Only now, since PyMC may copy the variables that it meets.
                node = each.distribution.owner.clone_with_new_inputs(graph, strict=False)
                graph = [pm.logp(node.outputs[each.distribution.index], each.data)]
            outputs += graph
        self.inputs = [rv.name for rv in inputs]
        """The free variables that it needs."""
        options = {"mode": "FAST_COMPILE", "allow_input_downcast": True, "on_unused_input": "ignore"}
        self.function = pm.pytensorf.compile(list(inputs.values()), outputs, **options)

    def __call__(self, draws: Mapping[str, Any]) -> dict[str, Floats]:
        """``draws`` go by the variables' names. They and the results have a leading axis for the draw."""
        count = len(next(iter(draws.values())))
        with np.errstate(all="ignore"):
            found = [self.function(*(draws[name][k] for name in self.inputs)) for k in range(count)]
        return {name: np.array(each) for name, each in zip(self.names, zip(*found, strict=True), strict=True)}
