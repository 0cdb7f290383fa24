"""Run ICM/M from several starts, and keep the fixed point with the most evidence."""

import numpy as np

from shrinkzoo.em.algorithm import ALGORITHMS, Attempt
from shrinkzoo.em.icmm.evidence import Evidence
from shrinkzoo.em.icmm.run import Run
from shrinkzoo.em.result import MapFit
from shrinkzoo.em.starts.lasso import lasso_starts
from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.models.inputs.scalars import as_flag
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.priors.pungpapong import SpikeSlab
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.pilot.hidden import hidden_effects

ROUGH_PASSES = 60
"""Runs are compared once they have roughly settled, or after this many passes."""


@ALGORITHMS.register(SpikeSlab)
def fit_icmm(
    description: Description[SpikeSlab],
    attempt: Attempt,
    *,
    has_init: bool,
    estimate_alpha: bool | None = None,
) -> tuple[float, MapFit]:
    """From ``init``, the paper's algorithm. Otherwise the best of several starts, and later random ones."""
    start, rng, max_iter, tol = attempt
    design = description.design
    prior = description.prior
    if estimate_alpha is None:
        # A slab that is too narrow shrinks the effects, lets noise in, and inflates any sigma.
        estimate_alpha = prior.alpha is None and not has_init
    elif as_flag(estimate_alpha, "estimate_alpha") and prior.alpha is not None:
        raise ValueError("estimate_alpha=True, but the model fixes alpha. Leave it out of the factory.")
    if rng is not None:
        starts = lasso_starts(design, rng)
    elif start is None:
        starts = lasso_starts(design, None)
        if design.likelihood.is_quadratic and (hidden := hidden_effects(design)).any():
            starts.append(hidden)
    else:
        starts = [start]

    evidence = Evidence(prior, design)
    narrowest = _alpha_of_one_error(prior, evidence.empty)

    def run_from(start: Floats) -> Run:
        return Run(prior, design, start, narrowest, estimate_alpha=estimate_alpha, as_published=has_init)

    def settled(start: Floats) -> Run:
        run = run_from(start)
        run.settle(min(max_iter, ROUGH_PASSES))
        return run

    if len(starts) == 1:
        best = run_from(starts[0])
    else:
        distinct = {(run.fit.beta != 0).tobytes(): run for run in map(settled, starts)}
        best = max(distinct.values(), key=evidence.of)
        while best.size > 1:
            smaller = settled(_without_weakest(best.fit, best.rate))
            if smaller.size >= best.size or evidence.of(smaller) <= evidence.of(best):
                break
            best = smaller
    best.iterate(max_iter, tol)
    return evidence.of(best), best.result(description)


def _alpha_of_one_error(prior: SpikeSlab, empty: Iwls) -> float:
    """The alpha at which the slab's scale is a typical effect's standard error in the empty model."""
    design = empty.design
    weight = empty.mean_weight * design.n / len(design.columns.rows)  # Any added rows hardly weigh.
    return float(np.sqrt(design.norms[: design.p].mean() * weight) * empty.spread / prior.root_n)


def _without_weakest(fit: Iwls, rate: float) -> Floats:
    """The other effects, refitted. Given a close neighbour's estimate, a needless effect looks certain."""
    variance = np.abs(fit.beta) / rate
    members = np.flatnonzero(variance)
    z = np.abs(fit.beta[members]) / fit.standard_errors(variance)[members]
    variance[members[z.argmin()]] = 0.0
    refit = Iwls(fit.design, fit.beta * (variance > 0), fit.spread)
    refit.ridge_step(variance)
    return refit.beta
