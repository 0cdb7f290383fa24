"""Whether a response varies far more than a likelihood with a fixed variance allows.

A fit's own residuals cannot say, since it takes in features until they are small. So several sets of features
are weighed, each by its marginal likelihood under a g-prior, with the variance as stated and with it free.
The best set's residuals then give the ratio of the squared scores to the information (White 1982). Every
feature's z statistic is too large by the root of that ratio.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg, special

from shrinkzoo.models.inference.linearised import Linearised, linearise
from shrinkzoo.models.inference.significance import clear_features
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.surroundings.fixed_variance import with_fixed_variance

LEAST_RATIO = 1.5
LEVEL = 1e-3
"""The variance is plainly wrong if it is too small by that factor, in a test at this level."""
SPARE_ROWS = 10
MOST_FEATURES = 500
"""Of a set that is weighed."""
KURTOSIS = 6.0
"""A negative binomial or gamma score's fourth cumulant is about this times its variance, at most."""


class Overdispersion(NamedTuple):
    family: str
    ratio: float
    """The variance that was found, over the one that the likelihood states."""

    def __str__(self) -> str:
        if self.family == "poisson":
            remedy = 'Use family="negative_binomial", or that likelihood in a model of your own.'
        elif self.family in ("binomial", "probit"):
            remedy = "Use a term with a pm.BetaBinomial likelihood, or give each row a random effect."
        else:
            remedy = "Let sigma or the dispersion be learned."
        return (
            f"The response is overdispersed: it varies about {self.ratio:.1f} times as much as the "
            f"{self.family} likelihood allows. Features are then selected just to take up that variance, and "
            f"no error rate or interval holds. {remedy}"
        )


def overdispersion(
    description: Description,
    model: pm.Model,
    points: Sequence[Mapping[str, Any]],
    selected: Callable[[], Bools],
) -> Overdispersion | None:
    """``points`` are a mode or some draws, by the variables' names, and ``selected`` the fit's features."""
    designs = with_fixed_variance(description, model, points)
    found = (_test(design, np.flatnonzero(selected()), description.prior.is_polygenic) for design in designs)
    return max(filter(None, found), key=lambda each: each.ratio, default=None)


def _test(design: Design, selected: Ints, is_polygenic: bool) -> Overdispersion | None:
    """A polygenic prior with about as many features as rows has a variance of its own for each row."""
    spread = np.array([(design.likelihood.spread or 1.0) * design.likelihood.unit])
    (null,) = linearise((design,), [design.to_original(design.prior_mean)], spread)
    room = min(null.n - (len(design.columns) - design.p) - SPARE_ROWS, MOST_FEATURES)
    if room < (design.p if is_polygenic else 0):
        return None
    sets = [np.arange(0), clear_features(null), selected, np.arange(design.p)]
    best = min((_Fit(null, each) for each in sets if len(each) <= room), key=lambda fit: fit.cost)

    information = best.problem.root_weight**2
    expected = information * (1 - best.leverage)
    ratio = float(information @ best.residual**2 / expected.sum())
    cumulant = 0.0 if design.likelihood.is_quadratic else KURTOSIS if design.family.spread_name else 1.0
    shape = expected.sum() ** 2 / np.sum(expected * (2 * information + cumulant))
    is_plain = ratio > LEAST_RATIO and special.gammaincc(shape, shape * ratio) < LEVEL
    return Overdispersion(design.family.name, ratio) if is_plain else None


class _Fit:
    """Of some features, with the intercept and covariates, by weighted least squares."""

    def __init__(self, null: Linearised, features: Ints) -> None:
        design = null.design
        self.problem = problem = null if design.likelihood.is_quadratic else null.refitted(features)
        unshrunk = np.arange(design.p, len(design.columns))
        without, _ = _projected(problem, unshrunk)
        self.residual, self.leverage = _projected(problem, np.r_[features, unshrunk])

        size = len(features)
        df = problem.n - len(unshrunk) - size
        left = float(self.residual @ self.residual)
        explained = float(without @ without) - left
        variance = max(left / max(df, 1), 1.0)
        slab = max(explained / max(size, 1), variance)
        choices = -math.log(design.p + 1) - special.betaln(size + 1, design.p - size + 1)
        self.cost = df * math.log(variance) + left / variance + size * math.log(slab) + explained / slab
        self.cost += 2 * choices
        """Minus twice the log posterior probability of the set, up to a constant."""


def _projected(problem: Linearised, columns: Ints) -> tuple[Floats, Floats]:
    """What those columns leave of the working response, and each row's leverage."""
    rows = problem.columns(columns)
    basis = linalg.orth(rows.T) if rows.size else rows.T
    return problem.response - basis @ (problem.response @ basis), np.sum(basis**2, axis=1)
