"""Data that are held in ``pm.Data``: read as numbers to build a model, and watched afterwards."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.columns.kept import Kept
from shrinkzoo.models.inputs.offsets import can_change, evaluate, is_random
from shrinkzoo.models.numerics.arrays import Tensor

DATA = ("X", "y", "covariates", "trials", "event")
"""The arguments that may be tensors, besides the offset."""


def read_tensors(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The arguments with those tensors as numbers, and the tensors that can change."""
    tensors = {key: arguments[key] for key in DATA if isinstance(arguments.get(key), Variable)}
    values = dict(arguments)
    for key, tensor in tensors.items():
        if is_random(tensor):
            raise ValueError(f"{key} depends on random variables. It must be numbers, or pm.Data.")
        values[key] = _value(tensor)
        dims = dims_of(tensor)
        if len(dims) == 2 and (labels := pm.modelcontext(None).coords.get(dims[1])) is not None:
            values[key] = pd.DataFrame(values[key], columns=list(labels))
            values[key] = _labelled_like(values[key], arguments)
    return values, {key: tensor for key, tensor in tensors.items() if can_change(tensor)}


def _labelled_like(table: pd.DataFrame, arguments: Mapping[str, Any]) -> pd.DataFrame:
    """A tensor's rows go by position, so they take the labels of whatever has any."""
    indexes = (each.index for each in arguments.values() if isinstance(each, pd.Series | pd.DataFrame))
    return table.set_axis(next((index for index in indexes if len(index) == len(table)), table.index))


def dims_of(tensor: Tensor) -> tuple[str | None, ...]:
    """Those that the open model gives it, if any."""
    model = pm.Model.get_context(error_if_none=False)
    return () if model is None else tuple(model.root.named_vars_to_dims.get(tensor.name, ()))


def kept_columns(tensor: Tensor, kept: Kept) -> Tensor:
    """``Kept.take``, as a graph."""
    matrix = pt.cast(tensor[:, None] if tensor.ndim == 1 else tensor, "float64")
    matrix = pt.specify_shape(matrix, (None, len(kept.given)))
    matrix = matrix if kept.is_whole else matrix[:, kept.positions]
    return matrix if kept.fill is None else pt.switch(pt.isnan(matrix), kept.fill, matrix)


def _value(tensor: Tensor) -> Any:
    return tensor.get_value(borrow=True) if isinstance(tensor, SharedVariable) else evaluate(tensor)


class Snapshot:
    """The values that the data behind some tensors had. Setting new ones leaves these as they were."""

    def __init__(self, tensors: Iterable[Tensor] = ()) -> None:
        shared = (each for each in ancestors(list(tensors)) if isinstance(each, SharedVariable))
        self.values = {each: _value(each) for each in shared}

    def changed(self, named: Mapping[str, Tensor]) -> list[str]:
        """``named`` are a model's variables. In a copy, they take the place of those of the same name."""
        now = {each: named.get(each.name, each) for each in self.values}
        return [
            str(each.name or "a shared variable")
            for each, then in self.values.items()
            if is_random(now[each]) or not _same(_value(now[each]), then)
        ]


def _same(now: Any, then: Any) -> bool:
    return now is then or np.array_equal(now, then, equal_nan=True)
