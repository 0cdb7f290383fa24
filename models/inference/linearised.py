"""The weighted least squares problem that stands in for a regression near its mode."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.regression.design import Design

LEAST_WEIGHT = 1e-12
"""A row with this share of the greatest weight, or less, has a certain outcome and says nothing."""
REFIT_PRECISION = 1.0
"""Of a standardised effect. It keeps a refit of separated data finite, and its rows' weights off zero."""
FARTHEST_STEP = 2.0
"""On the scale of a link."""
NEWTON_STEPS = 20
NEGLIGIBLE_GAIN = 1e-3


@dataclass(frozen=True, eq=False)
class Linearised:
    """One response's rows, in working units, each scaled so that its noise has variance 1.

    Rows with no response, or no weight, are left out.
    """

    design: Design
    coef: Floats
    """The point of expansion: features, then the intercept and covariates."""
    spread: float
    log_likelihood: float
    """Not worked out for a Gaussian response, whose expansion is exact."""
    rows: Any
    root_weight: Floats
    residual: Floats
    """Pearson residuals."""
    response: Floats
    """The working response: the residual plus what ``coef`` explains."""

    @property
    def n(self) -> int:
        """The number of observations, which is more than the rows held if those are summary statistics."""
        return len(self.residual) + self.design.columns.empty_rows

    def total(self, values: Floats) -> float:
        """Over the observations. For summary statistics, ``values`` must be alike in every row."""
        return float(values.sum() / self.design.columns.held_share)

    def columns(self, which: Any) -> Floats:
        """(those columns, rows)."""
        return self.design.columns[which][:, self.rows] * self.root_weight

    def times(self, vectors: Floats) -> Floats:
        """Every column's product with a vector, with no copy of the matrix."""
        padded = np.zeros(self.design.n)
        padded[self.rows] = vectors * self.root_weight
        return self.design.columns @ padded

    def refitted(self, features: Ints) -> "Linearised":
        """Expanded instead about the fit of those features alone, by Newton's method under a mild prior."""
        design = self.design
        terms = np.r_[features, design.p : len(self.coef)]
        precision = (
            np.where(terms < design.p, REFIT_PRECISION, LEAST_WEIGHT)
            * design.norms[terms]
            / design.sample_size
        )

        def at(values: Floats) -> tuple[float, Linearised]:
            coef = np.zeros(len(self.coef))
            coef[terms] = values
            problem = _expand(design, coef, self.spread)
            return problem.log_likelihood - float(precision @ values**2) / 2, problem

        # From effects so large that every outcome is certain, Newton's method sees no way to go.
        starts = (at(coef[terms]) for coef in (self.coef, design.prior_mean))
        height, problem = max(starts, key=lambda start: np.nan_to_num(start[0], nan=-np.inf))
        for _ in range(NEWTON_STEPS):
            values = problem.coef[terms]
            columns = problem.columns(terms)
            slope = columns @ problem.residual - precision * values
            step = np.linalg.lstsq(columns @ columns.T + np.diag(precision), slope)[0]
            if slope @ step < NEGLIGIBLE_GAIN:
                break
            trials = (at(values + step / 2**halvings) for halvings in range(NEWTON_STEPS))
            if (better := next((trial for trial in trials if trial[0] > height), None)) is None:
                break
            height, problem = better
        return problem

    @property
    def without_features(self) -> "Linearised":
        """The same expansion, with the features' part of the fit put back in the residual."""
        coef = np.where(np.arange(len(self.coef)) < self.design.p, 0.0, self.coef)
        explained = ((self.coef - coef) @ self.design.columns)[self.rows] * self.root_weight
        return replace(self, coef=coef, residual=self.residual + explained)

    def towards(self, coef: Floats) -> "Linearised":
        """Expanded instead about ``coef``, or part of the way there if this expansion is far out by then."""
        if not self.design.likelihood.is_quadratic:
            change = ((coef - self.coef) @ self.design.columns)[self.rows]
            reach = np.abs(change).max()
            coef = self.coef + (coef - self.coef) / max(reach / FARTHEST_STEP, 1.0)
        return _expand(self.design, coef, self.spread)

    def with_spread(self, spread: float) -> "Linearised":
        return _expand(self.design, self.coef, spread)

    def redispersed(self, least: float) -> "Linearised":
        """With a learned negative binomial dispersion, from ``least`` up, that gives residuals of variance 1.

        A mode that overfits takes it to zero.
        """
        if self.design.likelihood.spread is not None or self.design.family.phi_power is not None:
            return self
        df = max(self.n - int(np.count_nonzero(self.coef)), 1)
        y = self.design.observed.y[self.rows]
        mean = self.design.family.mean(self.design.offset + self.coef @ self.design.columns)[self.rows]

        def excess(dispersion: float) -> float:
            return float(np.sum((y - mean) ** 2 / (mean + dispersion * mean**2))) - df

        ample = 2 * float(np.sum((y / mean - 1) ** 2)) / df
        dispersion = brentq(excess, least, ample, maxiter=500) if excess(least) > 0 else least
        return self.with_spread(dispersion)


def linearise(designs: tuple[Design, ...], parts: list[Any], spread: Floats) -> list[Linearised]:
    """One for each response. ``parts`` are beta, the intercept and covariate effects, or None for each."""
    original = np.vstack([np.reshape(np.asarray(a), (-1, len(designs))) for a in parts if a is not None])
    return [
        _expand(design, design.to_working(coef), noise / design.likelihood.unit)
        for design, coef, noise in zip(designs, original.T, spread, strict=True)
    ]


def _expand(design: Design, coef: Floats, spread: float) -> Linearised:
    explained = coef @ design.columns
    eta = design.offset + explained
    total, score, weight = design.likelihood.scoring(eta, spread)
    informative = weight > max(LEAST_WEIGHT * weight.max(), design.likelihood.least_weight)
    rows = slice(None) if informative.all() else informative
    root = np.sqrt(weight[rows])
    residual = score[rows] / root
    return Linearised(
        design, coef, spread, float(total), rows, root, residual, residual + root * explained[rows]
    )
