"""The M-steps: one penalised, iteratively weighted least squares update of any family's coefficients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from shrinkzoo.em.steps.bounded import solve_in_box
from shrinkzoo.em.steps.constraints import refuse_jump
from shrinkzoo.em.steps.lasso import solve_lasso
from shrinkzoo.em.steps.ridge import Ridge
from shrinkzoo.models.families.parameters import LOG_SPREAD_SD
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.regression.design import Design

TINY = 1e-100
"""Stands in for a zero coefficient where a slope or a variance is wanted."""
NEGLIGIBLE = 1e-16
"""A prior variance this many times the sampling variance holds its coefficient at zero."""
FASTEST_FALL = 0.85
"""The first, barely shrunk fits interpolate when p > n. The spread may not follow them down at once."""
MOST_CYCLES = 50
MOST_JOINT = 3000
"""Under a density, standard errors come from the whole Hessian for up to so many effects."""
SPREAD_RANGE = 18.0
"""The log spread is sought within this distance of the response's own."""
FARTHEST = 8.0
"""The most that a start's linear predictor may spread, in units of the link or of a Gaussian response."""
FAR = 2.0
"""Beyond this spread, a start that fits worse than none is first refitted at its own sizes."""


class Iwls:
    """The current fit in working units. The unshrunk coefficients are held less their prior means.

    No step lowers the penalised likelihood that it is given: a Newton step that would is halved.
    """

    def __init__(
        self,
        design: Design,
        beta: Floats | None = None,
        spread: float | None = None,
        unshrunk_sd: float | None = None,
    ) -> None:
        """Without ``beta``, the first step expands the likelihood about the data, as a GLM's does."""
        self.design = design
        self.p = design.p
        self.prior_mean, self.fixed_variance = design.unshrunk_prior(unshrunk_sd)
        self.offset = design.offset + self.prior_mean @ design.columns[self.p :]
        self.norms = design.norms
        self.learns_spread = design.likelihood.spread is None and spread is None
        self.spread = spread or design.likelihood.spread or design.likelihood.reach
        self.coef = np.zeros(len(design.columns))
        self.moved = np.inf
        """The largest change that the last step made to a coefficient, in standard errors."""
        self.likelihood = design.likelihood
        self.box = self.likelihood.box
        self.theta = self.likelihood.best_theta(self.offset)[0]
        """The likelihood's other parameters, which start at their best for the empty model."""
        # About the data, the first step would fit the offset's negative in rows that it makes certain.
        uneven = not design.likelihood.is_quadratic and bool(np.ptp(design.offset) > 0)
        if uneven and design.columns.has_intercept:
            self.coef[self.p] = design.observed.null_level(design.offset) - self.prior_mean[0]
        self.started = beta is not None or uneven or not self.likelihood.is_concave
        if beta is not None:
            self._start_from(beta)
        if self.box is not None:
            self.coef = self.box.clip(self.coef)
        self._expand(self._predict(self.coef) if self.started else design.observed.crude_eta)
        if not np.isfinite(self.log_likelihood):
            raise ValueError(
                "The likelihood is zero at the start. Check that any offset is on the link's scale, and "
                "pass an init that the model allows."
            )

    def _start_from(self, beta: Floats) -> None:
        """A start so far out that the likelihood is flat or zero there is drawn in along its own ray."""
        design = self.design
        largest = np.abs(beta).max(initial=0.0)
        if largest == 0:
            return
        null = self.coef.copy()
        ray = np.r_[beta / largest, np.zeros(len(self.fixed_variance))]
        reach = np.sqrt(np.mean((ray @ design.columns) ** 2) * design.columns.held_share)
        # Effects that cancel may be large, but not so large that rounding decides their sum.
        reach = max(reach, 1e-4 * np.sqrt(design.columns.mean_squares.mean()))
        length = min(largest, FARTHEST * design.likelihood.reach / reach)
        self.coef[: self.p] = beta * (length / largest)
        if design.likelihood.is_quadratic or length * reach < FAR:
            return
        # From here one Newton step is no M-step, and the prior would shrink everything away meanwhile.
        self._expand(self._predict(self.coef))
        while not np.isfinite(self.log_likelihood) and self.beta.any():
            self.coef[: self.p] /= 2
            self._expand(self._predict(self.coef))
        if self.gain(null) > 0:
            variance = self.beta**2
            for _ in range(MOST_CYCLES):
                self.ridge_step(variance)
                if self.moved < 1:
                    break

    @property
    def beta(self) -> Floats:
        return self.coef[: self.p]

    @property
    def size(self) -> Floats:
        """|beta|, kept off zero."""
        return np.maximum(np.abs(self.beta), TINY)

    @property
    def unshrunk_log_prior(self) -> float:
        return -0.5 * float(np.sum(self.coef[self.p :] ** 2 / self.fixed_variance))

    @property
    def interpolates(self) -> bool:
        """Whether the noise estimate has collapsed because there are about as many effects as rows."""
        design = self.design
        if not self.learns_spread or design.family.phi_power is None:
            return False
        if (self.spread / design.likelihood.reach) ** design.family.phi_power > 1e-6:
            return False
        return bool(np.sum(self.coef**2 * self.norms * self.mean_weight > 1) >= 0.9 * design.sample_size)

    def _predict(self, coef: Floats) -> Floats:
        return self.offset + coef @ self.design.columns

    def _expand(self, eta: Floats) -> None:
        design = self.design
        total, self.score, weight = self.likelihood.expansion(eta, self.spread, self.theta)
        self.eta = eta
        self.log_likelihood = float(total)
        self.weight = np.maximum(weight, max(1e-12 * weight.max(), 1e-100))
        # Where every row is certain, standard errors are so wide that any step would pass for none.
        self.mean_weight = max(float(self.weight.sum()), design.likelihood.reach**-2) / design.n

    def gain(self, coef: Floats) -> float:
        """What a move to ``coef`` would add to the log likelihood and the unshrunk effects' log prior."""
        p = self.p
        if self.box is not None and not np.array_equal(self.box.clip(coef), coef):
            return -np.inf
        total = self.likelihood.expansion(self._predict(coef), self.spread, self.theta)[0]
        of_prior = np.sum((self.coef[p:] ** 2 - coef[p:] ** 2) / self.fixed_variance) / 2
        return float(total - self.log_likelihood + of_prior)

    def set_spread(self, spread: float) -> None:
        """Change sigma or the dispersion. That counts towards ``moved``."""
        spread = float(np.clip(spread, *self.design.likelihood.reach * np.exp([-SPREAD_RANGE, SPREAD_RANGE])))
        self.moved = max(self.moved, abs(np.log(spread / self.spread)) * np.sqrt(self.design.sample_size))
        self.spread = spread
        self._expand(self.eta)

    def update_theta(self) -> None:
        """Maximise over a density's other parameters. That counts towards ``moved``."""
        if len(self.theta):
            self.theta, distance = self.likelihood.best_theta(self.eta, self.theta)
            self.moved = max(self.moved, distance)
            self._expand(self.eta)

    @property
    def spread_log_prior(self) -> float:
        """The model's lognormal one, up to a constant."""
        return float(
            -np.log(self.spread)
            - (np.log(self.spread / self.design.likelihood.reach) / LOG_SPREAD_SD) ** 2 / 2
        )

    def likeliest_spread(self, *, under_prior: bool = False) -> float:
        """At the current coefficients. A dispersion may be taken ``under_prior``."""
        design = self.design
        if design.family.is_quadratic:  # The search below finds the same, more slowly.
            least = design.likelihood.reach * np.exp(-SPREAD_RANGE)
            return float(
                max(np.sqrt(np.mean((design.observed.y - self.eta) ** 2) * design.columns.held_share), least)
            )

        def slope(log_spread: float) -> float:
            of_prior = (
                -1 - (log_spread - np.log(design.likelihood.reach)) / LOG_SPREAD_SD**2 if under_prior else 0
            )
            return design.observed.slope_in_log_spread(self.eta, log_spread) + of_prior

        # Short of the lower limit, the negative binomial's slope is lost in rounding.
        low = np.log(design.likelihood.reach) - (
            SPREAD_RANGE if design.family.phi_power else SPREAD_RANGE / 2
        )
        high = np.log(design.likelihood.reach) + SPREAD_RANGE
        if slope(low) <= 0 or slope(high) >= 0:
            return float(np.exp(low if slope(low) <= 0 else high))
        return float(np.exp(brentq(slope, low, high, xtol=1e-10)))

    def ridge_step(self, variance: Floats, blocks: Sequence[Ints] | None = None) -> None:
        """A Newton step under independent normal priors (Yi and Ma's equations 22 to 24).

        With ``blocks``, update those sets of coefficients in turn, each with the rest as an offset.
        One cycle would hand the signal to whichever block comes first, so it cycles until the fit settles.
        """
        variance = np.concatenate([variance, self.fixed_variance])
        live = variance * self.norms * self.mean_weight > NEGLIGIBLE
        if self.box is not None:
            free = live & (blocks is None or np.isin(np.arange(len(live)), np.concatenate(blocks)))
            start = self.box.clip(np.where(live, self.coef, 0.0))
            coef = self._in_box(start, np.zeros(len(live)), 1 / np.where(live, variance, np.inf), free)
        elif blocks is None:
            coef = np.zeros(len(variance))
            if live.any():
                root = np.sqrt(self.weight)
                response = root * (self.eta - self.offset) + self.score / root
                coef[live] = Ridge(self._weighted(live), variance[live]).solve(response)
        else:
            coef = self._cycle(
                [block[live[block]] for block in blocks], variance, np.where(live, self.coef, 0.0)
            )
        self._move_to(coef, lambda b: 0.5 * np.sum(b[live] ** 2 / variance[live]))

    def _cycle(self, blocks: Sequence[Ints], variance: Floats, coef: Floats) -> Floats:
        root = np.sqrt(self.weight)
        residual = root * (self.eta - self._predict(coef)) + self.score / root
        solvers = []
        for block in filter(len, blocks):
            rows = self._weighted(block)
            solvers.append((block, rows, Ridge(rows, variance[block])))
        for _ in range(1 if len(solvers) == 1 else MOST_CYCLES):
            before = residual
            for block, rows, ridge in solvers:
                target = residual + coef[block] @ rows
                coef[block] = ridge.solve(target)
                residual = target - coef[block] @ rows
            if np.linalg.norm(residual - before) < 1e-3:
                break
        return coef

    def _in_box(self, start: Floats, slope: Floats, precision: Floats, free: Bools) -> Floats:
        assert self.box is not None
        root = np.sqrt(self.weight)
        residual = root * (self.eta - self._predict(start)) + self.score / root
        return solve_in_box(
            self._weighted(free), residual, start, slope, precision, self.box.lower, self.box.upper, free
        )

    def _weighted(self, which: Any) -> Floats:
        """The columns at those positions or in that mask, times the root of each row's weight."""
        rows = self.design.columns[which]
        rows *= np.sqrt(self.weight)
        return rows

    def lasso_step(self, slope: Floats, tolerance: float, ridge: float = 0.0) -> None:
        """A Newton step under independent Laplace priors with rates ``slope``. It makes exact zeros.

        Each prior is also multiplied by a normal density with precision ``ridge``.
        """
        coef = self.coef.copy()
        n_fixed = len(self.fixed_variance)
        slope = np.concatenate([np.minimum(slope, 1e150), np.zeros(n_fixed)])
        precision = np.concatenate([np.full(self.p, ridge), 1 / self.fixed_variance])
        if self.box is None:
            solve_lasso(
                self.design.columns.values, self.weight, self.score.copy(), coef, slope, precision, tolerance
            )
        else:
            coef = self._in_box(coef, slope, precision, np.ones(len(coef), bool))
        self._move_to(coef, lambda b: slope @ np.abs(b) + 0.5 * precision @ b**2)

    def set_coefficients(self, coef: Floats) -> None:
        """Take a step as it is, for an iteration that has no objective to guard."""
        self.moved = self._distance_to(coef)
        self.coef = coef
        self.started = True
        self._expand(self._predict(coef))

    def _distance_to(self, coef: Floats) -> float:
        return float(np.max(np.abs(coef - self.coef) * np.sqrt(self.norms * self.mean_weight)))

    def _move_to(self, coef: Floats, penalty: Callable[[Floats], Any]) -> None:
        before = self.log_likelihood - penalty(self.coef) if self.started else -np.inf
        self.moved = self._distance_to(coef)
        start, height = self.eta, self.log_likelihood
        for _ in range(60):
            self._expand(self._predict(coef))
            after = self.log_likelihood - penalty(coef)
            if np.isfinite(after) and after >= before - 1e-11 * (1 + abs(before)):
                break
            if not self.likelihood.is_concave:
                refuse_jump(self.eta - start, height - self.log_likelihood)
            coef = (coef + self.coef) / 2
        else:
            coef = self.coef
            self._expand(self._predict(coef))
        self.coef = coef
        self.started = True

    def standard_errors(self, variance: Floats, *, sandwich: bool = False) -> Floats:
        """From the inverse of A = X'WX + V^-1, with zero for the coefficients that variance holds at zero.

        The ``sandwich`` is Fan and Li's (2001): A^-1 C A^-1, with C the covariance of the rows' scores.
        """
        variance = np.concatenate([np.where(self.beta != 0, variance, 0.0), self.fixed_variance])
        live = variance > 0
        errors = np.zeros(len(variance))
        root = np.sqrt(self.weight)
        if not live.any():
            return errors
        is_few = live.sum() <= MOST_JOINT
        if (
            is_few
            and (joint := self.likelihood.hessian(self.eta, self.theta, self.design.columns[live]))
            is not None
        ):
            errors[live] = np.sqrt(_inverse_diagonal(joint, 1 / variance[live]))
            return errors
        ridge = Ridge(self._weighted(live), variance[live])
        if (
            sandwich and not self.design.columns.are_individuals
        ):  # Each row's squared score is taken at its mean.
            noise = np.mean(self.score**2 / self.weight) * self.design.columns.held_share
            errors[live] = np.sqrt(noise * np.sum(ridge.influence() ** 2, axis=1))
        elif sandwich:
            influence = ridge.influence() * self.score / root
            errors[live] = np.sqrt(self.design.n * influence.var(axis=1))
        else:
            errors[live] = np.sqrt(ridge.posterior_variances())
        return errors


def _inverse_diagonal(hessian: Floats, precision: Floats) -> Floats:
    """The first variables' variances, under those prior precisions. A flat way counts as wide."""
    matrix = hessian + np.diag(np.r_[precision, np.zeros(len(hessian) - len(precision))])
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), TINY))
    values, vectors = np.linalg.eigh(matrix * np.outer(unit, unit))
    return ((vectors**2 @ (1 / np.maximum(values, 1e-9))) * unit**2)[: len(precision)]
