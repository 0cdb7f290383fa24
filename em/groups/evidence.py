"""The marginal likelihood of one model under a group prior, and its coefficients' conditional mode.

With complete Gaussian responses it is exact. For any other likelihood it is a Laplace approximation.
A model is given by ``active``, the positions of its columns, unshrunk ones included.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from shrinkzoo.em.steps.bounded import solve_in_box
from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.em.steps.ridge import Ridge
from shrinkzoo.models.distributions.covariance import normal_rows
from shrinkzoo.models.likelihoods.density import Box
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.evidence import log_marginal, marginal_scatter
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.regression.responses import Responses

MOST_STEPS = 200
LEAST_WEIGHT = 1e-8
"""Keeps the working response of a row that is all but certain finite."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """One model, in working units, with the coefficients less their prior means."""

    active: Ints
    coef: Floats
    """(columns, responses), with zeros outside the model."""
    covariance: Floats
    evidence: float
    settled: bool = True
    root: Floats | float = 1.0
    """The root of each row's IWLS weight."""
    target: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """The working response, times ``root``. Data with gaps have none."""
    correction: float = 0.0
    """What turns the working Gaussian's marginal likelihood into the Laplace approximation."""
    theta: Floats = field(default_factory=lambda: np.zeros(0))
    """A density's other parameters, which are maximised over."""


class Complete:
    """Gaussian responses without gaps. The other cases replace some of its methods."""

    is_exact = True
    """Whether ``guess`` is the evidence itself."""

    def __init__(self, responses: Responses) -> None:
        self.design = responses.first
        self.noise = responses.noise
        self.q = responses.q
        self.variance = np.full(len(self.design.columns), self.design.conjugate_sd**2)
        """Each coefficient's, in units of Sigma. The search sets those of the features."""
        self.known = responses.offset + responses.prior_mean.T @ self.design.columns
        self.least = np.zeros(len(self.variance))
        """The coefficients nearest to zero that are allowed."""
        self.responses = responses
        n = self.noise.n
        self.mode_to_mean = (n + self.q + 2) / (n + 1) if self.noise.learned else 1.0
        """From the inverse of the mean of Sigma's inverse, where the evidence peaks, to the mean of Sigma."""

    @cached_property
    def target(self) -> Floats:
        return np.nan_to_num(self.responses.y - self.known)

    def fit(self, active: Ints, near: Fitted | None, tol: float) -> Fitted:
        """Any iteration starts from the model ``near``."""
        rows = self.design.columns[active]
        covariance = self.noise.scale
        if self.noise.learned:  # Its posterior mean.
            scatter = marginal_scatter(*self._block(active, rows), self.target)[1]
            covariance = (scatter + covariance) / (self.design.sample_size + 1)
        coef = self._ridge(active, rows, self.target)
        return Fitted(active, coef, covariance, self._marginal(active, rows, self.target), target=self.target)

    def guess(self, active: Ints, near: Fitted) -> float:
        """The evidence without iterating, on the working data of ``near``."""
        return self._marginal(active, self.design.columns[active] * near.root, near.target) + near.correction

    def slopes(self, active: Ints, near: Fitted) -> Floats:
        """(rows, responses): the score of each linear predictor, whitened across the responses."""
        rows = self.design.columns[active] * near.root
        residual = near.target - self._ridge(active, rows, near.target)[active].T @ rows
        scatter = residual @ residual.T + self.noise.scale
        return (np.linalg.solve(np.linalg.cholesky(scatter), residual) * near.root).T

    def posterior_variances(self, fitted: Fitted) -> Floats:
        """(columns, responses), given Sigma."""
        active = fitted.active
        spread = np.zeros(len(self.variance))
        if len(active):
            rows = self.design.columns[active] * fitted.root
            spread[active] = Ridge(rows, self.variance[active]).posterior_variances()
        return np.outer(spread, np.diag(fitted.covariance))

    def slab_squares(self, fitted: Fitted) -> Floats:
        """By column: the expected squared length of its row under the slab's covariance."""
        precision = np.linalg.inv(fitted.covariance) * self.mode_to_mean
        spreads = np.sum(self.posterior_variances(fitted) / np.diag(fitted.covariance), axis=1)
        return np.sum(fitted.coef @ precision * fitted.coef, axis=1) + spreads

    def log_likelihood(self, fitted: Fitted) -> float:
        residual = self.responses.y - self.known - fitted.coef.T @ self.design.columns
        total = float(normal_rows(residual.T[None], fitted.covariance[None]).sum())
        return total - self.design.columns.empty_rows * (np.log(fitted.covariance[0, 0]) / 2 + LOG_ROOT_2PI)

    def _marginal(self, active: Ints, rows: Floats, target: Floats) -> float:
        evidence = log_marginal(*self._block(active, rows), target, self.noise)
        return -np.inf if np.isnan(evidence) else float(evidence)

    def _block(self, active: Ints, rows: Floats) -> tuple[Floats, Ints, Floats, Floats]:
        return rows, np.arange(len(active)), self.variance[active], np.ones(self.design.n)

    def _ridge(self, active: Ints, rows: Floats, target: Floats) -> Floats:
        coef = np.zeros((len(self.variance), self.q))
        if len(active):
            ridge = Ridge(rows, self.variance[active])
            coef[active] = np.column_stack([ridge.solve(each) for each in target])
        return coef


class Laplace(Complete):
    """The mode is found by the same Newton steps on the likelihood's graph as under every other prior."""

    is_exact = False

    def fit(self, active: Ints, near: Fitted | None, tol: float) -> Fitted:
        p = self.design.p
        noise = self.noise.scale.item()
        variance = np.zeros(len(self.variance))
        variance[active] = self.variance[active] * noise
        mode = copy(self.empty)
        mode.fixed_variance = variance[p:]
        if near is not None:
            mode.theta = near.theta
            mode.set_coefficients(np.where(variance > 0, near.coef[:, 0], self.least))
        for _ in range(MOST_STEPS):
            mode.ridge_step(variance[:p])
            mode.update_theta()
            if settled := mode.moved < tol * np.sqrt(self.design.n):
                break
        root = np.sqrt(np.maximum(mode.weight * noise, LEAST_WEIGHT))
        target = (root * (mode.eta - self.known[0]) + noise * mode.score / root)[None]
        correction = float(mode.log_likelihood + noise * np.sum((mode.score / root) ** 2) / 2)
        evidence = self._marginal(active, self.design.columns[active] * root, target) + correction
        coef = mode.coef[:, None]
        return Fitted(
            active, coef, np.eye(1) * noise, evidence, settled, root, target, correction, mode.theta
        )

    @cached_property
    def empty(self) -> Iwls:
        return Iwls(self.design, np.zeros(self.design.p))

    def log_likelihood(self, fitted: Fitted) -> float:
        eta = self.known[0] + fitted.coef[:, 0] @ self.design.columns
        return float(self.design.likelihood.expansion(eta, 1.0, fitted.theta)[0])


class Bounded(Laplace):
    """Within a box. A model's evidence is lowered by what the bounds cost its mode."""

    def __init__(self, responses: Responses, box: Box) -> None:
        super().__init__(responses)
        self.box = box
        self.least = box.clip(self.least)

    def _ridge(self, active: Ints, rows: Floats, target: Floats) -> Floats:
        start = self.box.clip(super()._ridge(active, rows, target)[:, 0])
        free = np.isin(np.arange(len(start)), active)
        residual = target[0] - start[active] @ rows
        bounds = (self.box.lower, self.box.upper)
        return solve_in_box(rows, residual, start, 0 * start, 1 / self.variance, *bounds, free)[:, None]

    def _marginal(self, active: Ints, rows: Floats, target: Floats) -> float:
        if np.delete(self.least, active).any():
            return -np.inf
        shift = (self._ridge(active, rows, target) - super()._ridge(active, rows, target))[active, 0]
        cost = np.sum((shift @ rows) ** 2) + np.sum(shift**2 / self.variance[active])
        return super()._marginal(active, rows, target) - float(cost / self.noise.scale.item()) / 2
