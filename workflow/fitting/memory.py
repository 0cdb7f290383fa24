"""Refuse a run that cannot fit in memory, before it starts."""

from shrinkzoo.models.inputs import limits
from shrinkzoo.models.regression.description import Description
from shrinkzoo.samplers.chains import Schedule

TYPICAL_SIZE = 50
"""How many nonzero effects a draw is expected to hold."""
ORDINARY_DRAWS = 4000
"""The default. Of a longer run that does not fit, the user may rather have fewer draws than no ``beta``."""
BULKY = 2**27
"""So many stored effects take over a gigabyte, and summaries copy them."""


def _bytes_needed(
    regressions: list[Description], schedule: Schedule, nonzero: bool, log_likelihood: bool
) -> tuple[int, int, int]:
    """For the effects, the pointwise log likelihood, and the sampler's own arrays."""
    kept = schedule.chains * schedule.draws
    warm_up = schedule.chains * schedule.tune
    effects = pointwise = working = 0
    for description in regressions:
        design = description.design
        q = description.responses.q
        if nonzero and description.prior.point_mass:
            effects += 3 * kept * min(design.p, TYPICAL_SIZE) * (12 + 8 * q)
        else:  # Summaries copy the draws. So does PyMC, which holds the warm-up too.
            effects += (warm_up + 2 * kept) * design.p * (8 * q + bool(description.prior.point_mass))
        pointwise += 2 * 8 * q * kept * design.n * log_likelihood
        working += 0 if description.prior.point_mass else 3 * 8 * design.columns.size
    return effects, pointwise, working


def only_nonzero_fits(regressions: list[Description], schedule: Schedule, log_likelihood: bool) -> bool:
    whole, sparse = (sum(_bytes_needed(regressions, schedule, way, log_likelihood)) for way in (False, True))
    is_ordinary = schedule.chains * schedule.draws <= ORDINARY_DRAWS
    return (
        is_ordinary
        and any(each.prior.point_mass for each in regressions)
        and sparse <= limits.available_bytes() < whole
    )


def draws_are_bulky(description: Description, kept: int) -> bool:
    """Whether ``kept`` draws of the effects are large, and nearly all zeros."""
    effects = kept * description.design.p * description.responses.q
    return bool(description.prior.point_mass) and effects >= BULKY


def refuse_if_too_big(
    regressions: list[Description], schedule: Schedule, nonzero: bool, log_likelihood: bool
) -> None:
    effects, pointwise, working = _bytes_needed(regressions, schedule, nonzero, log_likelihood)
    needed = effects + pointwise + working
    remedies = ["fewer draws or chains", "thin="]
    if not nonzero and any(each.prior.point_mass for each in regressions):
        remedies.append('store="nonzero"')
    if 10 * pointwise > needed:
        remedies.append("log_likelihood=False")
    if working > limits.available_bytes() / 2:
        remedies = ["a spike-and-slab prior", "fit_map"]
    limits.refuse_beyond_memory(needed, "This run", f"Use {', '.join(remedies[:-1])} or {remedies[-1]}.")
