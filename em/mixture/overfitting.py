"""Tell when a sigma or dispersion learned along with the mode has been dragged down by chance fits.

With few rows, each false selection lowers the estimate, which lowers the threshold and admits another.
"""

from typing import Any

import numpy as np
from scipy import special

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.pilot.noise import AMPLE_DF, refitted_spread

SUSPECT = 0.75
"""A fit is examined if its dispersion is below this share of the refitted one."""
CHANCE = 0.05


def spread_to_hold(fit: MapFit, design: Design) -> float | None:
    """The refitted spread in working units if the fit should be made again with it, and otherwise None.

    The fit's lower estimate stands if, of all the sets of as many features from as many groups, hardly
    any would take so much out of noise. So a group of weak effects, which refitting misses, is kept.
    """
    power = design.family.phi_power
    df = design.sample_size - (len(design.columns) - design.p)
    if power is None or fit.dispersion is None or design.likelihood.spread is not None or not fit.sparse:
        return None
    if df < 1 or df - design.p >= AMPLE_DF:
        return None
    refitted = refitted_spread(design)
    ratio = fit.dispersion / (refitted * design.likelihood.unit) ** power
    size = int(fit.selected.sum())
    if ratio >= SUSPECT or not size:
        return None
    if size >= df:
        return refitted
    chance = special.betainc((df - size) / 2, size / 2, ratio)
    return refitted if chance > CHANCE * np.exp(-_log_sets_like(fit)) else None


def _log_sets_like(fit: MapFit) -> float:
    """The log of the number of ways to choose so many groups, and so many features from them."""
    groups = fit.groups
    selected = fit.selected
    if not len(groups):
        return _log_choose(len(selected), selected.sum())
    used = groups.membership @ selected > 0
    eligible = ~groups.grouped | (groups.membership.T @ used > 0)
    return _log_choose(len(groups), used.sum()) + _log_choose(eligible.sum(), selected.sum())


def _log_choose(total: Any, chosen: Any) -> float:
    return float(-np.log1p(total) - special.betaln(total - chosen + 1, chosen + 1))
