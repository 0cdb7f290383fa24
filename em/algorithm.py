"""What an algorithm for a mode is given, and the table of them."""

from collections.abc import Callable
from typing import NamedTuple

from numpy.random import Generator

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.terms.prior import Solvers


class Attempt(NamedTuple):
    """One start of an algorithm."""

    start: Floats | None
    """Working coefficients, or None for the algorithm's own."""
    rng: Generator | None
    """Only a random start has one."""
    max_iter: int
    tol: float


ALGORITHMS: Solvers[Callable[..., tuple[float, MapFit]]] = Solvers()
"""Each takes a ``Description``, an ``Attempt`` and its own options, and returns a score and a fit.

One that takes ``has_init`` is told whether the user gave a start, rather than an earlier round of the fit."""
