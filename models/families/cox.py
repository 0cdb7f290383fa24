"""Survival times under proportional hazards, with a flexible baseline.

The log cumulative hazard is eta plus a broken line in log time (Royston and Parmar 2002, with pieces of
degree one). So each piece is a Weibull, and ``baseline`` is the line's height at the knots. After the
last, the hazard stays at its average so far.

Times tie because they were rounded. So an event is taken to lie in an interval that ends at its time
(Prentice and Gloeckler 1978), and its density is that interval's probability over its width. The width is the
spacing of the times where events pile up, and next to nothing where they do not.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.families.base import Family, Sample
from shrinkzoo.models.families.parameters import Parameter
from shrinkzoo.models.numerics.arrays import Bools, Floats, Tensor

EVENTS_PER_PIECE = 3
MOST_PIECES = 32
"""More would follow the partial likelihood more closely, but make leave-one-out less reliable."""
NARROWEST = 1e-7
"""An interval's least width, as a share of its time."""
TINY = 1e-300


@dataclass(frozen=True)
class Cox(Family):
    """``knots`` are times, and ``widths`` those of the intervals that end up to each."""

    name = "cox"
    support = "a time, zero or more"
    signature = "(),(k),(k),(k),(),()->()"
    own = ("baseline", "knots", "widths", "origin")
    is_censored = True
    has_intercept = False

    def logp(
        self,
        y: Tensor,
        eta: Tensor,
        baseline: Tensor,
        knots: Tensor,
        widths: Tensor,
        origin: Tensor,
        event: Tensor,
    ) -> Tensor:
        age = pt.maximum(y - origin, TINY)
        width = pt.clip(widths[pt.sum(y[..., None] > knots[:-1], axis=-1)], NARROWEST * age, age)
        log_knots = pt.log(knots - origin)
        end = _line(pt.log(age), log_knots, baseline)
        start = _line(pt.log(pt.maximum(age - width, TINY)), log_knots, baseline)
        hazard = pt.exp(end + eta)
        within = -hazard * pt.expm1(start - end)
        return event * (within + pt.log(-pt.expm1(-within - TINY) / width)) - hazard

    def draw(
        self,
        stream: Stream,
        eta: Tensor,
        baseline: Tensor,
        knots: Tensor,
        widths: Tensor,
        origin: Tensor,
        event: Tensor,
    ) -> Tensor:
        """The time of the event, whether or not it would have been seen."""
        log_age = _line(stream.log_gamma(1.0) - eta, baseline, pt.log(knots - origin))
        return pt.maximum(origin + pt.exp(pt.minimum(log_age, 700.0)), 0.0)

    def parameters(self, observed: Sample) -> tuple[Parameter, ...]:
        time = observed.y
        events = time[observed.trials > 0]
        origin = 0.0 if time.all() else -float(np.min(time[time > 0], initial=time.max() or 1.0))
        knots = np.unique(events)
        if len(knots) > (pieces := min(max(len(events) // EVENTS_PER_PIECE, 1), MOST_PIECES)) + 1:
            knots = np.unique(np.quantile(events, np.linspace(0, 1, pieces + 1), method="inverted_cdf"))
        knots = np.unique(np.r_[knots, time.max()])  # The hazard may all but end with the events.
        if len(knots) == 1:
            knots = np.r_[(origin + knots) / 2, knots]
        centre = -float(observed.offset.mean())
        rough = centre + np.log(
            _nelson_aalen(time, observed.trials, knots) + np.arange(1, 1 + len(knots)) / 10 / len(time)
        )
        return (
            Parameter.ordered("baseline", rough, centre, pd.Index(knots, name="knot")),
            Parameter("knots", knots),
            Parameter("widths", _widths(np.unique(np.r_[origin, time]), events, knots)),
            Parameter("origin", origin),
        )

    def accepts(self, y: Floats, trials: Floats) -> Bools:
        return y >= 0

    def mean(self, eta: Floats) -> Floats:
        """The hazard, relative to that of a row at the columns' means."""
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return -np.log(_nelson_aalen(y, trials, y) + 1 - trials)

    def information(self, y: Floats, trials: Floats) -> float:
        return float(trials.mean())

    def curves(self, eta: Floats, own: list[Floats], at: pd.Index) -> Floats:
        baseline, knots, _, origin = own
        log_knots = np.log(knots[0] - origin[0])
        log_knots = np.r_[log_knots, log_knots[-1] + 1]
        baseline = np.c_[baseline, baseline[:, -1] + 1]
        log_age = np.log(np.maximum(at.to_numpy() - origin[0], TINY))
        piece = np.searchsorted(log_knots[1:-1], log_age)
        share = (log_age - log_knots[piece]) / np.diff(log_knots)[piece]
        height = baseline[:, piece] + share * np.diff(baseline)[:, piece]
        return np.exp(-self.mean(height[:, None] + eta[..., None]))


def _line(x: Tensor, knots: Tensor, heights: Tensor) -> Tensor:
    """The broken line through those points, carried on below the first, and at a slope of 1 past the last."""
    knots, heights = (pt.concatenate([each, each[-1:] + 1]) for each in (knots, heights))
    piece = pt.sum(x[..., None] > knots[1:-1], axis=-1)
    share = (x - knots[piece]) / (knots[piece + 1] - knots[piece])
    return heights[piece] + share * (heights[1:] - heights[:-1])[piece]


def _nelson_aalen(time: Floats, event: Floats, at: Floats) -> Floats:
    order = np.argsort(time)
    at_risk = len(time) - np.searchsorted(time[order], time[order])
    return np.r_[0, np.cumsum(event[order] / at_risk)][np.searchsorted(time[order], at, side="right")]


def _widths(grid: Floats, events: Floats, knots: Floats) -> Floats:
    """The spacing before the times of each piece's events, times the share of them that repeat another."""
    widths = np.zeros(len(knots))
    spacing = np.diff(grid, prepend=np.nan)
    spacing[1] = np.nanmin(spacing[1:3])  # The first time may be far from the origin.
    piece = np.searchsorted(knots[:-1], events)
    for k in np.unique(piece):
        own = events[piece == k]
        widths[k] = np.median(spacing[np.searchsorted(grid, own)]) * (1 - len(np.unique(own)) / len(own))
    if np.sum(piece == 0) > 1:  # In log time, a sliver left out after the origin would be no sliver.
        widths[0] = spacing[np.searchsorted(grid, knots[0])]
    return widths
