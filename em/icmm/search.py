"""Run ICM/M from several starts, and keep the fixed point with the most evidence."""

from shrinkzoo.em.fitting import ALGORITHMS, Attempt
from shrinkzoo.em.icmm.evidence import Evidence
from shrinkzoo.em.icmm.run import Run
from shrinkzoo.em.icmm.starts import lasso_starts, message_passing_starts
from shrinkzoo.em.result import MapFit
from shrinkzoo.models.data.scalars import as_flag
from shrinkzoo.models.description import Description
from shrinkzoo.models.priors.pungpapong import SpikeSlab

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
        # The slab scales with sigma, so one that is too narrow inflates sigma, which then hides effects.
        estimate_alpha = (
            prior.alpha is None and design.is_quadratic and design.spread is None and not has_init
        )
    elif as_flag(estimate_alpha, "estimate_alpha") and prior.alpha is not None:
        raise ValueError("estimate_alpha=True, but the model fixes alpha. Leave it out of the factory.")
    if rng is not None:
        starts = lasso_starts(design, rng)
    elif start is None:
        starts = lasso_starts(design, None) + message_passing_starts(design)
    else:
        starts = [start]

    evidence = Evidence(prior, design)
    runs = [Run(prior, design, each, estimate_alpha=estimate_alpha, as_published=has_init) for each in starts]
    best = runs[0]
    if len(runs) > 1:
        for run in runs:
            run.settle(min(max_iter, ROUGH_PASSES))
        distinct = {(run.fit.beta != 0).tobytes(): run for run in runs}
        best = max(distinct.values(), key=evidence.of)
    best.iterate(max_iter, tol)
    return evidence.of(best), best.result(description)
