"""Compile a log density into C functions that kernels can call.

The density is split in two. What does not depend on the rows ``eta`` or the parameters ``theta`` is worked
out once, in Python, and left in memory. The rest becomes a Numba function, which finds those values through a
table of addresses. Kernels call it by its own address, so they are compiled once for all models.
"""

import threading
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.type import TensorType

from shrinkzoo.models.numerics.addresses import SIGNATURE, at_address
from shrinkzoo.models.numerics.arrays import Tensor

SOURCE = """
def call(eta, n, theta, k, table, slope):
    try:
        value, gradient = function(carray(eta, n), carray(theta, k), {arrays})
    except Exception:
        for i in range({length}):
            slope[i] = 0.0
        return np.nan
    for i in range(len(gradient)):
        slope[i] = gradient[i] if np.isfinite(gradient[i]) else 0.0
    return value.item()
"""
"""Numba needs the number and the types of a call's arguments spelled out."""
_LOCK = threading.RLock()
"""PyTensor's compiler, and each function's working values, are for one thread at a time."""


class Program:
    """``total`` is a scalar graph of two vectors, ``eta`` and ``theta``, and of any other ``inputs``."""

    def __init__(self, total: Tensor, eta: Tensor, theta: Tensor, inputs: Sequence[Tensor]) -> None:
        # Stabilised first, or the gradient of log(expit(x)) and its like would overflow.
        total = rewrite_pregrad(clone_replace(pt.cast(total, "float64") + 0.0 * eta[:0].sum()))
        self.inputs = list(inputs)
        self.parts = _fixed_parts(total, [eta, theta])
        self.arguments = [eta, theta, *(part.type() for part in self.parts)]
        total = clone_replace(total, dict(zip(self.parts, self.arguments[2:], strict=True)))
        left = [each for each in ancestors([total]) if isinstance(each, SharedVariable)]
        self.total = clone_replace(total, {each: each.type.make_constant(each.get_value()) for each in left})

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("inputs", "parts", "arguments", "total")}

    def given(self, values: Sequence[Any]) -> list[Any]:
        """The fixed parts, for those values of the inputs."""
        with _LOCK, np.errstate(all="ignore"):
            return [np.asarray(each, order="C") for each in self._given(*values)]

    @cached_property
    def _given(self) -> Any:
        return pm.pytensorf.compile(self.inputs, self.parts, mode="FAST_COMPILE", on_unused_input="ignore")

    @cached_property
    def in_eta(self) -> Any:
        """It returns the log density, and writes the slope in each row."""
        return self._callback(self.arguments[0])

    @cached_property
    def in_theta(self) -> Any:
        return self._callback(self.arguments[1])

    def _callback(self, along: Tensor) -> Any:
        try:
            slope = pt.grad(self.total, along, disconnected_inputs="ignore")
        except (NullTypeGradError, NotImplementedError):  # Proposals are then blind, but still corrected.
            slope = pt.zeros_like(along)
        arrays = []
        place = 0
        for each in self.arguments[2:]:
            shape = "".join(f"table[{place + 1 + axis}], " for axis in range(each.ndim))
            dtype = "bool_" if each.dtype == "bool" else each.dtype
            arrays.append(f"carray(at_address(table[{place}]), ({shape}), np.{dtype})")
            place += 1 + each.ndim
        # With fast math, fresh and cached code round differently, so one seed would give two results.
        with _LOCK, pytensor.config.change_flags(numba__fastmath=False), warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            outputs = [self.total, slope]
            compiled = pm.pytensorf.compile(self.arguments, outputs, mode="NUMBA", on_unused_input="ignore")
            names = {
                "function": compiled.vm.jit_fn,
                "carray": numba.carray,
                "at_address": at_address,
                "np": np,
            }
            exec(
                SOURCE.format(arrays=", ".join(arrays), length="n" if along is self.arguments[0] else "k"),
                names,
            )
            return numba.cfunc(SIGNATURE, error_model="numpy")(names["call"])


def table_of(given: Sequence[Any]) -> Any:
    """Each array's address and shape in turn. The arrays must outlive its use."""
    return np.array([0, *(n for each in given for n in (each.ctypes.data, *each.shape))], np.int64)[1:]


def _fixed_parts(total: Tensor, moving: list[Tensor]) -> list[Tensor]:
    """The largest subgraphs that depend on nothing in ``moving``, and are not constants."""
    kept = set(moving)
    variable = {each for each in ancestors([total]) if each.owner is None and not isinstance(each, Constant)}
    parts: dict[Tensor, None] = {}
    for node in toposort([total]):
        if variable.intersection(node.inputs):
            variable.update(node.outputs)
            if kept.intersection(node.inputs) or not isinstance(node.outputs[0].type, TensorType):
                kept.update(node.outputs)
    for each in ancestors([total], blockers=variable - kept):
        if each in variable and each not in kept and isinstance(each.type, TensorType):
            parts[each] = None
    return list(parts)
