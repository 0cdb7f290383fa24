"""A family's log density and its derivatives, from its own graph and compiled once for all data sets."""

from collections.abc import Callable
from functools import cache
from typing import Any

import pytensor.tensor as pt

from shrinkzoo.models.distributions.derivatives import compile_once
from shrinkzoo.models.families import Family


@cache
def pointwise(family: Family) -> Callable[..., Any]:
    """(y, eta by draw and row, each draw's spread, trials) -> the log density of each."""
    y, spread, trials = pt.dvectors("y", "spread", "trials")
    eta = pt.dmatrix("eta")
    return compile_once([y, eta, spread, trials], family.logp(y, eta, spread[:, None], trials))


@cache
def of_one_draw(family: Family, dimensions: tuple[int, ...]) -> Callable[..., Any]:
    """(y, eta, the family's own parameters, trials) -> the log density of each row."""
    y, eta, trials = pt.dvectors("y", "eta", "trials")
    own = [pt.dvector() if ndim else pt.dscalar() for ndim in dimensions]
    return compile_once([y, eta, *own, trials], family.logp(y, eta, *own, trials))


@cache
def in_eta(family: Family) -> Callable[..., Any]:
    """(y, eta, spread, trials) -> the log likelihood, and each row's score and IWLS weight."""
    y, eta, trials = pt.dvectors("y", "eta", "trials")
    spread = pt.dscalar("spread")
    total = family.logp(y, eta, spread, trials).sum()
    score = pt.grad(total, eta)
    return compile_once([y, eta, spread, trials], [total, score, -pt.grad(score.sum(), eta)])


@cache
def in_log_spread(family: Family) -> Callable[..., Any]:
    """(y, eta, log spread, trials) -> the log likelihood's slope in log spread."""
    y, eta, trials = pt.dvectors("y", "eta", "trials")
    log_spread = pt.dscalar("log_spread")
    total = family.logp(y, eta, pt.exp(log_spread), trials).sum()
    return compile_once([y, eta, log_spread, trials], pt.grad(total, log_spread))
