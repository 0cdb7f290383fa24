"""A compiled log density with its data: what a solver has in place of a closed form.

It depends on ``eta``, the rows that are linear in the working coefficients, and on ``theta``, any other
parameters that the solver moves. It includes their prior.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import optimize

from shrinkzoo.models.likelihoods.program import Program, table_of
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints

POSTERIOR, MODE, LIKELIHOOD = (1.0, 1.0), (1.0, 0.0), (0.0, 0.0)
"""What to count of theta's log prior and of its log Jacobian."""
WORST_RESIDUAL = 3.0
"""Far out in a heavy tail the curvature is negative. A row weighs enough to keep its residual within this."""
FLAT = 1e-9
"""The weight of rows that the density does not bend in at all."""
MOST_PROBES = 2000
NUDGE = 1e-5
_POINTER = ctypes.c_void_p
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, *[_POINTER, ctypes.c_int64] * 2, _POINTER, _POINTER)


@lru_cache(maxsize=4)
def signs(count: int, seed: int = 0) -> Floats:
    """Random, but the same at every call."""
    return np.where(np.random.default_rng(seed).random(count) < 0.5, -1.0, 1.0)


class Names(Protocol):
    """What theta stands for."""

    @property
    def start(self) -> Floats: ...

    def named(self, theta: Floats) -> dict[str, Any]: ...


class Box(NamedTuple):
    """Bounds on the working coefficients, and on the rows that stand for them."""

    lower: Floats
    upper: Floats
    lowest_rows: Floats
    highest_rows: Floats

    def clip(self, coef: Floats) -> Floats:
        return np.clip(coef, self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Density:
    program: Program
    inputs: Sequence[Any]
    """The values of the program's inputs, but for its last, which is ``counted``."""
    names: Names
    counted: tuple[float, float] = POSTERIOR
    box: Box | None = None
    """Where a mode must stay. A row beyond it is read as at its edge, so that differences can be taken."""

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in self.__dataclass_fields__}

    def counting(self, counted: tuple[float, float]) -> "Density":
        return replace(self, counted=counted)

    def named(self, eta: Floats, theta: Floats) -> dict[str, Any]:
        """The other parameters at that point."""
        return self.names.named(theta)

    @cached_property
    def given(self) -> list[Any]:
        return self.program.given([*self.inputs, np.array(self.counted)])

    @cached_property
    def _table(self) -> Ints:
        return table_of(self.given)

    @property
    def table(self) -> int:
        """Its address, which is good for as long as this object lives."""
        return int(self._table.ctypes.data)

    def in_eta(self, eta: Floats, theta: Floats) -> tuple[float, Floats]:
        """The log density, and its slope in each row."""
        return self._call(self.program.in_eta, eta, theta, np.zeros(len(eta)))

    def in_theta(self, eta: Floats, theta: Floats) -> tuple[float, Floats]:
        return self._call(self.program.in_theta, eta, theta, np.zeros(len(theta)))

    def _call(self, function: Any, eta: Floats, theta: Floats, slope: Floats) -> tuple[float, Floats]:
        if self.box is not None:
            eta = np.clip(eta, self.box.lowest_rows, self.box.highest_rows)
        eta, theta = (np.ascontiguousarray(each, dtype=float) for each in (eta, theta))
        arrays = (eta.ctypes.data, len(eta), theta.ctypes.data, len(theta), self.table, slope.ctypes.data)
        value = _PROTOTYPE(function.address)(*arrays)
        return -np.inf if np.isnan(value) else value, slope

    def weights(self, eta: Floats, theta: Floats, step: Floats) -> Floats:
        """Each row's curvature, kept positive: how much its slope falls from a ``step`` below to one above.

        Rows that do not affect each other's slopes, as is usual, can all be stepped at once.
        """
        weight = self.fall(eta, theta, step) / step
        linked = self.linked(eta, theta, step)
        if linked.sum() > MOST_PROBES:  # Hutchinson's estimate.
            probes = (step * signs(len(eta), seed) for seed in range(MOST_PROBES))
            weight = np.mean([self.fall(eta, theta, probe) / probe for probe in probes], axis=0)
        else:
            for i in np.flatnonzero(linked):
                weight[i] = self.fall(eta, theta, step * (np.arange(len(eta)) == i))[i] / step[i]
        return np.maximum(weight, np.maximum((self.in_eta(eta, theta)[1] / WORST_RESIDUAL) ** 2, FLAT))

    def linked(self, eta: Floats, theta: Floats, step: Floats) -> Bools:
        """The rows whose slope depends on other rows."""
        together, apart = (self.fall(eta, theta, probe) / probe for probe in (step, step * signs(len(eta))))
        return ~np.isclose(together, apart, rtol=1e-6, atol=1e-6 * np.abs(together).mean())

    def fall(self, eta: Floats, theta: Floats, probe: Floats) -> Floats:
        return (self.in_eta(eta - probe, theta)[1] - self.in_eta(eta + probe, theta)[1]) / 2

    def local_weights(self, eta: Floats, theta: Floats) -> Floats:
        return self.weights(eta, theta, NUDGE * (1 + np.abs(eta)))

    def hessian(self, eta: Floats, theta: Floats, columns: Floats) -> Floats:
        """Minus the second derivatives: in the coefficients of those columns, and then in theta."""
        size = len(columns)
        result = np.zeros((size + len(theta), size + len(theta)))
        for j, x in enumerate(columns):
            step = NUDGE * (1 + np.abs(eta).max()) / np.abs(x).max()
            fall = self.in_eta(eta - step * x, theta)[1] - self.in_eta(eta + step * x, theta)[1]
            result[j, :size] = columns @ fall / (2 * step)
        for k, step in enumerate(NUDGE * np.eye(len(theta)), size):
            fall = self.in_eta(eta, theta - step)[1] - self.in_eta(eta, theta + step)[1]
            result[k, :size] = result[:size, k] = columns @ fall / (2 * NUDGE)
            fall = self.in_theta(eta, theta - step)[1] - self.in_theta(eta, theta + step)[1]
            result[k, size:] = fall / (2 * NUDGE)
        return (result + result.T) / 2

    def best_theta(self, eta: Floats, theta: Floats, free: Any = True) -> tuple[Floats, float]:
        """The nearest maximum over the entries that are ``free``, and about how many standard errors off."""
        if not len(theta):
            return theta, 0.0
        before, slope = self.in_theta(eta, theta)

        def loss(point: Floats) -> tuple[float, Floats]:
            value, gradient = self.in_theta(eta, point)
            return min(before - value, 1e6 + abs(before)), -gradient * free

        if not np.isfinite(before):
            return theta, 0.0
        options = {"ftol": 0.0, "gtol": 1e-7, "maxiter": 100, "maxls": 30}
        best = optimize.minimize(loss, theta, jac=True, method="L-BFGS-B", options=options)
        if not best.fun < 0:
            return theta, 0.0
        return best.x, float(np.sqrt(abs(slope @ (best.x - theta))))
