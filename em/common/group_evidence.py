"""The marginal likelihood of one model under a group prior, and its coefficients' conditional mode.

With complete Gaussian responses it is exact. For any other likelihood it is a Laplace approximation. With
gaps, the coefficients and the missing entries are integrated out exactly, and Sigma is maximised over.
A model is given by ``active``, the positions of its columns, unshrunk ones included.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, optimize

from shrinkzoo.em.common.derivatives import expansion, of_empty_rows
from shrinkzoo.em.common.ridge import Ridge
from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.data.columns import combine
from shrinkzoo.models.data.responses import Responses
from shrinkzoo.models.distributions.covariance import normal_rows
from shrinkzoo.models.numerics.evidence import decompose, log_marginal

MOST_STEPS = 200
MOST_HALVINGS = 60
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
    """Gaussian responses without gaps. The other two cases replace some of its methods."""

    is_exact = True
    """Whether ``guess`` is the evidence itself."""

    def __init__(self, responses: Responses) -> None:
        self.design = responses.first
        self.noise = responses.noise
        self.q = responses.q
        self.variance = np.full(len(self.design.columns), self.design.conjugate_sd**2)
        """Each coefficient's, in units of Sigma. The search sets those of the features."""
        self.known = responses.stacked("offset") + combine(responses.prior_mean.T, self.design.columns)
        self.y = responses.stacked("y")
        self.target = np.nan_to_num(self.y - self.known)

    def fit(self, active: Ints, near: Fitted | None, tol: float) -> Fitted:
        """Any iteration starts from the model ``near``."""
        rows = self.design.columns[active]
        covariance = np.eye(self.q) * self.noise.scale
        if self.noise.learned:  # Its posterior mean.
            scatter = decompose(rows * np.sqrt(self.variance[active, None]), self.target)[2]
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
        scatter = residual @ residual.T + self.noise.scale * np.eye(self.q)
        return (np.linalg.solve(np.linalg.cholesky(scatter), residual) * near.root).T

    def posterior_variances(self, fitted: Fitted) -> Floats:
        """(columns, responses), given Sigma."""
        active = fitted.active
        spread = np.zeros(len(self.variance))
        if len(active):
            rows = self.design.columns[active] * fitted.root
            spread[active] = Ridge(rows, self.variance[active]).posterior_variances()
        return np.outer(spread, np.diag(fitted.covariance))

    def log_likelihood(self, fitted: Fitted) -> float:
        residual = self.y - self.known - combine(fitted.coef.T, self.design.columns)
        total = float(normal_rows(residual.T[None], fitted.covariance[None]).sum())
        return total + of_empty_rows(self.design, np.sqrt(fitted.covariance[0, 0]))

    def _marginal(self, active: Ints, rows: Floats, target: Floats) -> float:
        evidence = log_marginal(rows, np.arange(len(active)), self.variance[active], target, self.noise)
        return -np.inf if np.isnan(evidence) else float(evidence)

    def _ridge(self, active: Ints, rows: Floats, target: Floats) -> Floats:
        coef = np.zeros((len(self.variance), self.q))
        if len(active):
            ridge = Ridge(rows, self.variance[active])
            coef[active] = np.column_stack([ridge.solve(each) for each in target])
        return coef


class Laplace(Complete):
    """IWLS. A Newton step that would lower the density is halved, as a large offset can make it do."""

    is_exact = False

    def fit(self, active: Ints, near: Fitted | None, tol: float) -> Fitted:
        density = self.design.density
        noise = self.noise.scale
        rows = self.design.columns[active]
        variance = self.variance[active] * noise
        beta = np.zeros(len(active)) if near is None else near.coef[active, 0]
        theta = np.zeros(0) if density is None else density.names.start if near is None else near.theta
        moved = 0.0
        total, score, weight = self._expand(beta @ rows, theta)
        for _ in range(MOST_STEPS):
            if density is not None:
                theta, moved = density.best_theta(self.known[0] + beta @ rows, theta)
                total, score, weight = self._expand(beta @ rows, theta)
            root = np.sqrt(np.maximum(weight * noise, LEAST_WEIGHT))
            target = (root * (beta @ rows) + noise * score / root)[None]
            correction = float(total + noise * np.sum((score / root) ** 2) / 2)
            coef = self._ridge(active, rows * root, target)
            step = coef[active, 0] - beta
            settled = bool(np.abs(step @ rows).max() < tol and moved < tol * np.sqrt(self.design.n))
            if settled:
                break
            before = total - np.sum(beta**2 / variance) / 2
            for _ in range(MOST_HALVINGS):
                total, score, weight = self._expand((beta + step) @ rows, theta)
                if total - np.sum((beta + step) ** 2 / variance) / 2 >= before - 1e-11 * abs(before):
                    break
                step /= 2
            beta = beta + step
        evidence = self._marginal(active, rows * root, target) + correction
        return Fitted(active, coef, np.eye(1) * noise, evidence, settled, root, target, correction, theta)

    def log_likelihood(self, fitted: Fitted) -> float:
        return float(self._expand(combine(fitted.coef[:, 0], self.design.columns), fitted.theta)[0])

    def _expand(self, linear: Floats, theta: Floats) -> tuple[float, Floats, Floats]:
        return expansion(self.design, self.known[0] + linear, 1.0, theta)


class Gaps(Complete):
    """Only what was observed enters the likelihood, so no row need be complete.

    With complete data, integrating Sigma out is the same as maximising over it under the penalty
    (q + 2) log|Sigma| / 2 + k tr(Sigma^-1) / 2. That penalty is used here too.
    """

    is_exact = False

    def __init__(self, responses: Responses) -> None:
        super().__init__(responses)
        seen = ~np.isnan(self.y.T)
        self.patterns, pattern_of = np.unique(seen, axis=0, return_inverse=True)
        self.pattern_of = pattern_of.ravel()
        self.both_seen = self.patterns[:, :, None] & self.patterns[:, None, :]
        self.counts = seen.sum(axis=0)
        rows = seen.any(axis=1).sum()
        self.mode_to_mean = (rows + self.q + 2) / (rows + 1)

    def fit(self, active: Ints, near: Fitted | None, tol: float) -> Fitted:
        """Sigma is F F', with F = start L for a triangular L whose diagonal is held as logs."""
        basis, loading = self._basis(active)
        lower = np.tril_indices(self.q)
        diagonal = np.diag_indices(self.q)
        guess = np.diag(np.sum(self.target**2, axis=1) / self.counts) if near is None else near.covariance
        start = np.linalg.cholesky(guess / self.mode_to_mean)
        unit = np.sqrt(self.design.n)  # Makes the curvature about 1.

        def triangle(theta: Floats) -> Floats:
            result = np.zeros((self.q, self.q))
            result[lower] = theta / unit
            result[diagonal] = np.exp(np.clip(result[diagonal], -15, 15))
            return result

        def loss(theta: Floats) -> tuple[float, Floats]:
            own = triangle(theta)
            factor = start @ own
            try:
                value, slope = self._with_slope(basis, factor @ factor.T)
            except np.linalg.LinAlgError:  # A trial step went as far as a singular Sigma. This turns it back.
                return 1e12, np.zeros(len(theta))
            slope = 2 * start.T @ slope @ factor
            slope[diagonal] *= own[diagonal]
            return -value, -slope[lower] / unit

        options = {"gtol": tol, "ftol": 0.0, "maxiter": MOST_STEPS}
        best = optimize.minimize(loss, np.zeros(len(lower[0])), jac=True, method="L-BFGS-B", options=options)
        factor = start @ triangle(best.x)
        evidence, weights, _, _ = self._given(basis, factor @ factor.T)
        coef = np.zeros((len(self.variance), self.q))
        coef[active] = loading @ weights
        settled = bool(np.abs(best.jac).max() < max(tol, 1e-2))  # Rounding can stop the line search first.
        return Fitted(active, coef, factor @ factor.T * self.mode_to_mean, evidence, settled)

    def guess(self, active: Ints, near: Fitted) -> float:
        return self._given(self._basis(active)[0], near.covariance / self.mode_to_mean)[0]

    def slopes(self, active: Ints, near: Fitted) -> Floats:
        basis = self._basis(active)[0]
        _, weights, precision, _ = self._given(basis, near.covariance / self.mode_to_mean)
        score = np.einsum("icd,id->ic", precision, self.target.T - basis.T @ weights)
        return np.linalg.solve(np.linalg.cholesky(precision.mean(axis=0)), score.T).T

    def posterior_variances(self, fitted: Fitted) -> Floats:
        basis, loading = self._basis(fitted.active)
        spread = self._inverse(self._given(basis, fitted.covariance)[3])
        outside = self.variance[fitted.active] - np.sum(loading**2, axis=1)
        result = np.zeros((len(self.variance), self.q))
        for c in range(self.q):
            inside = np.sum((loading @ spread[c, :, c]) * loading, axis=1)
            result[fitted.active, c] = inside + np.maximum(outside, 0) * fitted.covariance[c, c]
        return result

    def _basis(self, active: Ints) -> tuple[Floats, Floats]:
        """At most n rows whose weights are Normal(0, Sigma), and the map from those to the coefficients."""
        sd = np.sqrt(self.variance[active, None])
        rows = self.design.columns[active] * sd
        rotation, basis = np.linalg.qr(rows) if len(rows) > self.design.n else (np.eye(len(rows)), rows)
        return basis, sd * rotation

    def _given(self, basis: Floats, covariance: Floats) -> tuple[float, Floats, Floats, Floats]:
        """The penalised evidence, the weights' mean, each row's precision, and the root of the weights'."""
        q = self.q
        k = len(basis)
        inverse = np.linalg.inv(covariance)
        padded = np.where(self.both_seen, covariance, np.eye(q))
        precision = (np.linalg.inv(padded) * self.both_seen)[self.pattern_of]
        joint = np.zeros((q, k, q, k))
        for c, d in zip(*np.tril_indices(q), strict=True):
            joint[c, :, d] = (basis * precision[:, c, d]) @ basis.T + inverse[c, d] * np.eye(k)
        root = np.linalg.cholesky(joint.reshape(q * k, q * k))
        pull = basis @ np.einsum("icd,di->ic", precision, self.target)
        weights = linalg.cho_solve((root, True), pull.T.ravel(), check_finite=False).reshape(q, k).T
        residual = self.target.T - basis.T @ weights
        squares = np.einsum("ic,icd,id->", residual, precision, residual)
        squares += np.sum(inverse * (weights.T @ weights + self.noise.scale * np.eye(q)))
        volume = np.linalg.slogdet(padded)[1][self.pattern_of].sum() + 2 * np.log(np.diag(root)).sum()
        volume += (k + q + 2) * np.linalg.slogdet(covariance)[1]
        return float(-(squares + volume) / 2), weights, precision, root

    def _inverse(self, root: Floats) -> Floats:
        """(response, weight, response, weight): the weights' posterior covariance."""
        k = len(root) // self.q
        return linalg.cho_solve((root, True), np.eye(len(root))).reshape(self.q, k, self.q, k)

    def _with_slope(self, basis: Floats, covariance: Floats) -> tuple[float, Floats]:
        """The penalised evidence and, by Fisher's identity, its derivative in Sigma."""
        q = self.q
        inverse = np.linalg.inv(covariance)
        value, weights, precision, root = self._given(basis, covariance)
        spread = self._inverse(root)
        residual = self.target.T - basis.T @ weights
        of_rows = residual[:, :, None] * residual[:, None, :]
        of_rows += np.einsum("ji,cjdi->icd", basis, spread @ basis)
        of_weights = weights.T @ weights + np.einsum("cjdj->cd", spread) + self.noise.scale * np.eye(q)
        slope = np.sum(precision @ of_rows @ precision - precision, axis=0)
        slope += inverse @ of_weights @ inverse - (len(basis) + q + 2) * inverse
        return value, slope / 2


def evidence_for(responses: Responses) -> Complete:
    if not responses.first.is_quadratic:
        return Laplace(responses)
    return Gaps(responses) if np.isnan(responses.stacked("y")).any() else Complete(responses)
