"""An offset as numbers, even when it is a tensor, and the intercept that goes with it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import rvs_in_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from shrinkzoo.models.compat import interpreted
from shrinkzoo.models.numerics.arrays import Floats, Tensor


def is_random(tensor: Tensor | None) -> bool:
    return tensor is not None and bool(rvs_in_graph(tensor))


def can_change(tensor: Tensor) -> bool:
    """Whether it depends on random variables or on ``pm.Data``."""
    return is_random(tensor) or any(isinstance(each, SharedVariable) for each in ancestors([tensor]))


def evaluate(tensor: Tensor) -> Floats:
    """The present value of a tensor that has no random variables."""
    if unknown := [str(each) for each in explicit_graph_inputs([tensor])]:
        raise ValueError(f"A tensor depends on {', '.join(unknown)}, which has no value. Use pm.Data.")
    with np.errstate(all="ignore"):
        return np.array(pytensor.function([], tensor, mode="FAST_COMPILE")(), dtype=float)


def by_row(values: Floats, shape: tuple[int, ...]) -> Floats:
    """A tensor's value with the response's shape: (rows,) or (rows, responses)."""
    if values.ndim > len(shape) or values.shape[:1] not in ((), (1,), shape[:1]):
        raise ValueError(
            f"offset has shape {values.shape} but X has {shape[0]} rows. It needs one value per row."
        )
    if values.ndim == 2 and values.shape[1] not in (1, shape[1]):
        raise ValueError(f"offset has shape {values.shape} but y has {shape[1]} columns.")
    return np.full(shape, values[:, None] if values.ndim == 1 and len(shape) == 2 else values)


def typical_value(tensor: Tensor, target: Floats) -> Floats:
    """The numbers that stand for a tensor while priors are scaled. ``target`` is y on the link's scale.

    Random variables are put at the model's starting point, the middle of their priors. The middle of a
    vague prior can be far from the data, so they are put at zero instead if that leaves less to explain.
    """
    if not is_random(tensor):
        return by_row(evaluate(tensor), target.shape)
    by_row(np.zeros([1 if size is None else size for size in tensor.type.shape]), target.shape)
    candidates = [by_row(each, target.shape) for each in at_start(tensor, "offset", shares=(1, 0))]
    finite = [each for each in candidates if np.isfinite(each).all()] or [np.zeros(target.shape)]
    unexplained = np.array([np.nanstd(target - each, axis=0).sum() for each in finite])
    return finite[int(np.argmax(unexplained <= 1.01 * unexplained.min()))]  # A near tie goes to the start.


def at_start(tensor: Tensor, name: str, shares: tuple[float, ...] = (1,)) -> list[Floats]:
    """Its value with every free variable at each of those shares of the model's starting point."""
    if not is_random(tensor):
        return [evaluate(tensor)] * len(shares)
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise ValueError(f"{name} depends on random variables. Call the factory inside their `with model:`.")
    model = model.root
    with interpreted():
        start = make_initial_point_fn(model=model, return_transformed=False)(0)
    observed = {rv: pt.cast(model.rvs_to_values[rv], rv.dtype) for rv in model.observed_RVs}
    values = []
    for share in shares:
        fixed = {rv: pt.constant(share * start[rv.name], dtype=rv.dtype) for rv in model.free_RVs}
        graph: Any = clone_replace(tensor, fixed | observed, rebuild_strict=False)
        if is_random(graph):
            raise ValueError(
                f"{name} depends on random variables that are not the open model's. Name them in it."
            )
        values.append(evaluate(graph))
    return values
