"""Hyperparameters that are given as distributions or as tensors, in place of numbers."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable, clone_get_equiv
from pytensor.tensor.random.op import RandomVariable

from shrinkzoo.models.inputs.offsets import at_start
from shrinkzoo.models.numerics.arrays import Tensor


def symbolic(arguments: Mapping[str, Any], among: Collection[str]) -> dict[str, Tensor]:
    """Those that are tensors. A bare distribution becomes a variable of the open model, named after it."""
    model = pm.modelcontext(None)
    found = {
        name: value for name, value in arguments.items() if name in among and isinstance(value, Variable)
    }
    for name, value in found.items():
        if is_distribution(value) and value not in model.root.basic_RVs:
            # A copy, so that one distribution can serve several terms or models.
            found[name] = model.register_rv(change_dist_size(value, (), expand=True), name)
    return found


def is_distribution(tensor: Tensor) -> bool:
    return tensor.owner is not None and isinstance(tensor.owner.op, RandomVariable | SymbolicRandomVariable)


def typical(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """Their values where the model starts, which is the middle of their priors. Defaults are set by these."""
    return {name: as_given(at_start(tensor, name)[0]) for name, tensor in tensors.items()}


def as_given(value: Any) -> Any:
    """As a user would have passed it: a float, or an array."""
    return np.asarray(value, dtype=float)[()]


def is_infinite(value: Any) -> bool:
    """A tensor never is."""
    return not isinstance(value, Variable) and bool(np.isinf(value))


def swapped(tensor: Tensor, swaps: Mapping[Tensor, Tensor]) -> Tensor:
    """With those in place of their keys. They stay the very same variables, as a model's must."""
    memo: dict[Any, Any] = dict(swaps)
    return clone_get_equiv(list(swaps), [tensor], copy_inputs=False, copy_orphans=False, memo=memo)[tensor]
