"""Switch a path of the Ising graph on or off.

A strong coupling gathers the included features in runs, and one flip at a time changes a run's length only by
a slow random walk. Here a walk sets out from an included feature. If those on its way are all out, they enter
one after another, each drawn given those before. If they are all in, they leave in the reverse order. The
likelihood's part of the ratio is then the product of their Bayes factors.
"""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import inline_kernel, lean_kernel
from shrinkzoo.models.numerics.ising import Lattice
from shrinkzoo.models.numerics.packed import Matrix
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.kernels.tally import TRIED, counted, spend
from shrinkzoo.samplers.kernels.truth import Truth, declare, verdict
from shrinkzoo.samplers.slab.state import (
    Fit,
    Slab,
    any_member,
    confirmed,
    prior_log_odds,
    set_coefficient,
    site_of,
    slab_draw,
)

LONGEST = 8
"""A path has up to so many features. Longer ones are seldom accepted."""


@inline_kernel
def _walk(rng: Generator, graph: Lattice, coef: Floats, anchor: int, path: Ints, length: int) -> bool:
    """Fill ``path`` by a walk that never steps back. False if it ends, meets itself, or is in and out."""
    before = -1
    here = anchor
    for step in range(length):
        first = graph.start[here]
        choices = graph.start[here + 1] - first - (step > 0)
        if choices < 1:
            return False
        onward = graph.column[first + (int(rng.random() * choices) if choices > 1 else 0)]
        if onward == before:
            onward = graph.column[first + choices]
        if onward == anchor or (step > 0 and (coef[onward] == 0.0) != (coef[here] == 0.0)):
            return False
        for earlier in range(step):
            if path[earlier] == onward:
                return False
        path[step] = onward
        before = here
        here = onward
    return True


@inline_kernel
def _path_log_odds(slab: Slab, coef: Floats, path: Ints, length: int, old: Floats) -> float:
    """The prior's, of all the path in against all of it out. ``old`` gets its coefficients."""
    for k in range(length):
        old[k] = coef[path[k]]
        coef[path[k]] = 0.0
    total = 0.0
    for k in range(length):
        total += prior_log_odds(slab, coef, path[k])
        coef[path[k]] = 1.0
    for k in range(length):
        coef[path[k]] = old[k]
    return total


@lean_kernel
def flip_paths(
    rng: Generator,
    columns: Matrix,
    slab: Slab,
    fit: Fit,
    truth: Truth | None,
    attempts: int,
    path: Ints,
    old: Floats,
) -> None:
    """``path`` and ``old`` are room for the longest path."""
    spend(fit.meter, attempts, 0.0)
    for _ in range(attempts if fit.members[-1] > 0 else 0):
        length = 1 + int(LONGEST * rng.random() ** 2)
        if not _walk(rng, slab.graph, fit.coef, any_member(rng, fit), path, length):
            continue
        entering = fit.coef[path[0]] == 0.0
        sign = 1 if entering else -1
        # The prior decides first (Christen and Fox 2005), as it refuses most paths without a look at X.
        if not accept(rng, sign * _path_log_odds(slab, fit.coef, path, length, old)):
            fit.meter[TRIED] += 1.0
            continue
        log_odds = math.log(fit.members[-1] / (fit.members[-1] + sign * length))  # Of picking this anchor.
        evidence = 0.0
        accepted = True
        for step in range(length):
            j = path[step if entering else length - 1 - step]
            site = site_of(columns, fit, j, slab.rate)
            evidence += site.evidence
            accepted = step < length - 1 or accept(rng, verdict(truth, log_odds + sign * evidence))
            if accepted:
                set_coefficient(columns, fit, j, slab_draw(rng, site, slab.rate) if entering else 0.0)
        for step in range(length):
            k = step if entering else length - 1 - step
            if accepted:
                declare(truth, path[k], old[k])
            else:
                set_coefficient(columns, fit, path[k], old[k])
        forth = (0.0, evidence) if entering else (evidence, 0.0)
        counted(fit.meter, accepted and confirmed(rng, columns, slab, fit, truth, log_odds, forth))
