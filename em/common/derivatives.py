"""Derivatives of the model's own log densities, compiled once for each family and each prior law."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from shrinkzoo.models.arrays import Floats, Tensor
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.families import Family
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI

_LOCK = threading.RLock()
"""A PyTensor function keeps its working values, so only one thread may be in it."""


def _compile(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., Any]:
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
def pointwise(family: Family) -> Callable[..., Any]:
    """(y, eta by draw and row, each draw's spread, trials) -> the log density of each."""
    y, spread, trials = pt.dvectors("y", "spread", "trials")
    eta = pt.dmatrix("eta")
    return _compile([y, eta, spread, trials], family.logp(y, eta, spread[:, None], trials))


@cache
def of_one_draw(family: Family, dimensions: tuple[int, ...]) -> Callable[..., Any]:
    """(y, eta, the family's own parameters, trials) -> the log density of each row."""
    y, eta, trials = pt.dvectors("y", "eta", "trials")
    own = [pt.dvector() if ndim else pt.dscalar() for ndim in dimensions]
    return _compile([y, eta, *own, trials], family.logp(y, eta, *own, trials))


@cache
def in_eta(family: Family) -> Callable[..., Any]:
    """(y, eta, spread, trials) -> the log likelihood, and each row's score and IWLS weight."""
    y, eta, trials = pt.dvectors("y", "eta", "trials")
    spread = pt.dscalar("spread")
    total = family.logp(y, eta, spread, trials).sum()
    score = pt.grad(total, eta)
    return _compile([y, eta, spread, trials], [total, score, -pt.grad(score.sum(), eta)])


def of_empty_rows(design: Design, sigma: float) -> float:
    """The log likelihood of the rows that a design counts but does not hold."""
    return -design.empty_rows * (float(np.log(sigma)) + LOG_ROOT_2PI) if design.empty_rows else 0.0


def expansion(design: Design, eta: Floats, spread: float, theta: Floats) -> tuple[float, Floats, Floats]:
    """The log likelihood, and each row's score and IWLS weight. A density has ``theta`` for ``spread``."""
    if design.density is None:
        total, score, weight = in_eta(design.family)(design.y, eta, spread, design.trials)
        return total + of_empty_rows(design, spread), score, weight
    return *design.density.in_eta(eta, theta), design.density.local_weights(eta, theta)


@cache
def in_log_spread(family: Family) -> Callable[..., Any]:
    """(y, eta, log spread, trials) -> the log likelihood's slope in log spread."""
    y, eta, trials = pt.dvectors("y", "eta", "trials")
    log_spread = pt.dscalar("log_spread")
    total = family.logp(y, eta, pt.exp(log_spread), trials).sum()
    return _compile([y, eta, log_spread, trials], pt.grad(total, log_spread))


@cache
def in_size(law: Any, parameters: int = 1) -> Callable[..., Any]:
    """(|beta|, scale, ...) -> each coefficient's log prior density, and the slope of its penalty.

    For a normal scale mixture, slope / |beta| is the E-step's E[1 / variance | beta].
    """
    size, *others = pt.dvectors(1 + parameters)
    density = law.logp(size, *others)
    return _compile([size, *others], [density, -pt.grad(density.sum(), size)])
