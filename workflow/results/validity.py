"""Recognise draws from a method that cannot sample a point mass, such as Metropolis, Slice or SMC."""

from typing import Any

import numpy as np

from shrinkzoo.models.compat import group_of
from shrinkzoo.models.record import BY_FEATURE, SWEEPS, Record
from shrinkzoo.results.layout import SAMPLE, dataset, in_sampling_order, with_dimensions

OF_OTHER_STEPS = {"accept", "accepted", "nstep_in", "step_size", "p_jump"}
"""Statistics that only PyMC's own steps leave."""
REMEDY = "Use shrinkzoo.sample or pm.sample, with the default steps. For a mode use shrinkzoo.fit_map."


def why_invalid(result: Any, prefix: str, record: Record) -> str | None:
    """What is wrong with a regression's draws, if they are known not to be from its posterior.

    It goes by the traces that each method leaves, since a true posterior may also include every feature.
    """
    if not record.point_mass or prefix + "beta" not in dataset(result, "posterior"):
        return None
    statistics = set(dataset(result, "sample_stats").data_vars)
    if prefix + SWEEPS in statistics:
        return None
    if "log_marginal_likelihood" in statistics:
        method = "pm.sample_smc"
    elif group_of(result, "optimizer_result") is not None:
        method = "pm.find_MAP"
    elif (
        statistics & OF_OTHER_STEPS and _would_be_marked(result, prefix) and not _reaches_zero(result, prefix)
    ):
        method = "one of PyMC's own steps"
    else:
        return None
    return (
        f"This result is invalid: {prefix}beta came from {method}, which cannot move effects to and from "
        f"the exact zeros of {record.prior}. {REMEDY}"
    )


def _would_be_marked(result: Any, prefix: str) -> bool:
    """Our steps left no statistic in format 1, where another step may have had the user's own variables."""
    return prefix + BY_FEATURE + "position" in dataset(result, "constant_data")


def _reaches_zero(result: Any, prefix: str) -> bool:
    """Whether an effect ever returns to zero, as it may under a step that the user wrote."""
    beta = in_sampling_order(with_dimensions(dataset(result, "posterior")[prefix + "beta"], *SAMPLE))
    zero = beta.transpose("draw", ...).to_numpy() == 0
    return bool(np.any(zero[1:] & ~zero[:-1]))
