"""Log densities and their derivatives as functions of arrays, compiled on first use."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from shrinkzoo.models.numerics.arrays import Tensor

_LOCK = threading.RLock()
"""A PyTensor function keeps its working values, so only one thread may be in it."""


def compile_once(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., Any]:
    function = None

    def call(*arguments: Any) -> Any:
        nonlocal function
        arrays = [np.require(each, float, ["C", "W"]) for each in arguments]
        with _LOCK:
            if function is not None:
                return function(*arrays)
            # With fast math, fresh and cached code round differently, so one seed would give two results.
            # Numba compiles at the first call, so that needs the flag too.
            with pytensor.config.change_flags(numba__fastmath=False):
                function = pytensor.function(inputs, outputs, on_unused_input="ignore", trust_input=True)
                return function(*arrays)

    return call


@cache
def in_size(law: Any, parameters: int = 1) -> Callable[..., Any]:
    """(|beta|, scale, ...) -> each coefficient's log prior density, and the slope of its penalty.

    For a normal scale mixture, slope / |beta| is the E-step's E[1 / variance | beta].
    """
    size, *others = pt.dvectors(1 + parameters)
    density = law.logp(size, *others)
    return compile_once([size, *others], [density, -pt.grad(density.sum(), size)])
