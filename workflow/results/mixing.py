"""ArviZ's R-hat and effective sample size for each of many scalars, and a verdict on each."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.models import compat
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.mixing import quick_checks


class Limits(NamedTuple):
    r_hat: float
    ess: float


STRICT = Limits(1.01, 400)
"""ArviZ's, after Vehtari et al. (2021)."""
FOR_EFFECTS = Limits(1.05, 100)
"""Among thousands of well-mixed effects, a few pass the strict limits by chance."""
MARGIN = 1.2
"""A quick estimate that is within the limits by this factor is trusted."""
FEWEST_DRAWS = 8
"""A shorter chain is not judged."""
FROZEN_DRAWS = 50
"""One chain that holds a value for this many draws is stuck, and not just unlucky with its proposals."""
GLANCE = 250
"""A first look takes about so many draws of each chain."""
FINE = "ok"
SKIPPED = "not computed"
UNMIXED = "high R-hat"
FEW = "low ESS"
STUCK = "stuck"
BROKEN = "not finite"


class Effort(NamedTuple):
    """Which scalars ArviZ is spared."""

    most: int | None = None
    """All but so many, which look worst."""
    screened: bool = False
    """Those that a quick estimate finds safe."""


def mixing(
    values: Floats, effort: Effort, limits: Limits = STRICT, *, must_move: bool = True
) -> pd.DataFrame:
    """``r_hat``, ``ess_bulk`` and a ``status`` for each of (chains, draws, scalars)."""
    glance = values[:, :: max(values.shape[1] // GLANCE, 1)]
    finite = np.isfinite(values).all(axis=(0, 1))
    frozen = _frozen(values, glance)
    moves = ~frozen.all(axis=0) | (values[:, 0] != values[:1, 0]).any(axis=0)
    chosen = np.flatnonzero(finite & moves)
    if effort.most is not None and len(chosen) > effort.most:
        with np.errstate(invalid="ignore"):
            chosen = chosen[np.argsort(-_sluggishness(glance)[chosen])[: effort.most]]
    r_hat, ess = np.full((2, values.shape[2]), np.nan)
    if values.shape[1] >= FEWEST_DRAWS:
        if effort.screened and len(chosen):
            chosen = chosen[~_is_safe(values[..., chosen], limits)]
        if len(chosen):
            r_hat[chosen], ess[chosen] = _by_arviz(values[..., chosen])
    frozen_apart = moves & frozen.all(axis=0)
    one_frozen = (frozen & (values[:, 0] != 0)).any(axis=0) & (values.shape[1] >= FROZEN_DRAWS)
    computed = np.isin(np.arange(len(ess)), chosen)
    verdicts = [
        (~finite, BROKEN),
        (~moves, STUCK if must_move else FINE),
        (frozen_apart, UNMIXED),
        (one_frozen & must_move, STUCK),
        (r_hat > limits.r_hat, UNMIXED),
        (~computed, SKIPPED),
        (~(ess >= limits.ess), FEW),
    ]
    status = np.select([found for found, _ in verdicts], [verdict for _, verdict in verdicts], FINE)
    r_hat[frozen_apart] = np.inf
    ess[computed & np.isnan(ess)] = len(values)
    return pd.DataFrame({"r_hat": r_hat, "ess_bulk": ess, "status": status.astype(object)})


def shortfall(values: Floats) -> float:
    """1 if every one of (chains, draws, scalars) is within the strict limits, and otherwise the least factor
    by which the chains would have to be longer."""
    table = mixing(values.astype(float), Effort(screened=True), must_move=False)
    short = table.loc[table["status"].isin([UNMIXED, FEW]), "ess_bulk"]
    return max(STRICT.ess / short.min(), MARGIN) if len(short) else 1.0


def _frozen(values: Floats, glance: Floats) -> Bools:
    """(chains, scalars): whether it keeps one value."""
    frozen = (glance == glance[:, :1]).all(axis=1)
    doubtful = frozen.any(axis=0)
    frozen[:, doubtful] = (values[..., doubtful] == values[:, :1, doubtful]).all(axis=1)
    return frozen


def _is_safe(draws: Floats, limits: Limits) -> Bools:
    """Thinned draws are quicker to judge, and can only look worse."""
    safe = np.zeros(draws.shape[2], dtype=bool)
    step = draws.shape[0] * draws.shape[1] // int(4 * limits.ess)
    for values in [draws[:, ::step], draws] if step > 1 and draws.shape[1] >= step * GLANCE / 4 else [draws]:
        if not safe.all():
            r_hat, ess = quick_checks(values[..., ~safe])
            safe[~safe] = (MARGIN * (r_hat - 1) <= limits.r_hat - 1) & (ess >= MARGIN * limits.ess)
    return safe


def _by_arviz(draws: Floats) -> tuple[Floats, Floats]:
    az = compat.statistics()
    half = draws.shape[1] // 2
    # ArviZ takes a small enough range for a constant. A power of two rescales without rounding.
    draws = np.ldexp(draws, -np.frexp(np.abs(draws).max(axis=(0, 1)))[1])
    draws = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
    data = xr.Dataset({"x": (("chain", "draw", "scalar"), draws)})
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return az.rhat(data)["x"].to_numpy(), az.ess(data)["x"].to_numpy()


def _sluggishness(values: Floats) -> Floats:
    """How much of the variance of each scalar's sign and size lies between stretches of the chains."""
    centred = values - np.median(values[:, :: max(1, values.shape[1] // 25)], axis=(0, 1))
    size = np.abs(centred)
    length = max(1, values.shape[1] // 10)
    score = np.zeros(values.shape[2])
    whole = values.shape[1] // length * length
    for flags in centred > 0, size > np.median(size, axis=(0, 1)):
        stretches = flags[:, :whole].reshape(-1, length, len(score)).mean(axis=1)
        share = stretches.mean(axis=0)
        score = np.maximum(score, stretches.var(axis=0) / (share * (1 - share) + 1e-3))
    return score
