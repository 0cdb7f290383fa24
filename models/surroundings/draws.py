"""The values of some of a model's tensors under each of its draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.numerics.arrays import Floats, Tensor


class AtDraws:
    """An observed variable stands for its data."""

    def __init__(self, model: pm.Model, tensors: Mapping[str, Tensor]) -> None:
        self.names = list(tensors)
        outputs = [pt.as_tensor(each) for each in tensors.values()]
        read = set(ancestors(outputs, blockers=model.basic_RVs))
        inputs = {rv: rv.type(rv.name) for rv in model.free_RVs if rv in read}
        data = {rv: pt.cast(model.rvs_to_values[rv], rv.dtype) for rv in model.observed_RVs if rv in read}
        outputs = clone_replace(outputs, inputs | data, rebuild_strict=False)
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
