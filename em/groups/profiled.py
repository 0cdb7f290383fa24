"""The evidence for a model of several responses where Sigma has no closed form, and is maximised over.

That is so if the slab has a shape of its own, or if some responses are missing. The coefficients and the
missing entries are still integrated out exactly. In the conjugate case, integrating Sigma out is the same as
maximising over it under the penalty (q + 2) log|Sigma| / 2 + tr(K Sigma^-1) / 2, where K is the prior's
scale. So that penalty is used here too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from shrinkzoo.em.groups.evidence import MOST_STEPS, Complete, Fitted
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.priors.liquet import GroupSelection
from shrinkzoo.models.regression.responses import Responses


@dataclass(frozen=True, eq=False)
class Basis:
    """Rows that span a model's columns, scaled so that their weights have the slab's covariance, or Sigma."""

    rows: Floats
    loading: Floats
    """The map from the weights to the coefficients."""
    shrunk: int
    """How many rows stand for features. It is at most n, and the unshrunk ones follow."""

    @cached_property
    def gram(self) -> Floats:
        return self.rows @ self.rows.T


class Profiled(Complete):
    is_exact = False

    def __init__(self, responses: Responses, prior: GroupSelection) -> None:
        super().__init__(responses)
        self.prior = prior
        self.seen = ~np.isnan(self.responses.y.T)
        rows = self.seen.any(axis=1).sum()
        self.mode_to_mean = (rows + self.q + 2) / (rows + 1)

    def given(self, basis: Basis, covariance: Floats) -> tuple[float, Floats]:
        """The penalised evidence, and the weights' mean."""
        raise NotImplementedError

    def with_slope(self, basis: Basis, covariance: Floats) -> tuple[float, Floats]:
        """The penalised evidence and, by Fisher's identity, its derivative in Sigma."""
        raise NotImplementedError

    def weight_covariances(self, basis: Basis, covariance: Floats, metrics: Floats) -> Floats:
        """(metric, weight, weight): the posterior's, over pairs of responses as each metric weighs them."""
        raise NotImplementedError

    def fit(self, active: Ints, near: Fitted | None, tol: float) -> Fitted:
        """Sigma is F F', with F = start L for a triangular L whose diagonal is held as logs."""
        basis = self.basis(active)
        lower = np.tril_indices(self.q)
        diagonal = np.diag_indices(self.q)
        total = np.diag(np.sum(self.target**2, axis=1) / self.seen.sum(axis=0))
        start = np.linalg.cholesky((total if near is None else near.covariance) / self.mode_to_mean)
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
                value, slope = self.with_slope(basis, factor @ factor.T)
            except np.linalg.LinAlgError:  # A trial step went as far as a singular Sigma. This turns it back.
                return 1e12, np.zeros(len(theta))
            slope = 2 * start.T @ slope @ factor
            slope[diagonal] *= own[diagonal]
            return -value, -slope[lower] / unit

        options = {"gtol": tol, "ftol": 0.0, "maxiter": MOST_STEPS}
        best = optimize.minimize(loss, np.zeros(len(lower[0])), jac=True, method="L-BFGS-B", options=options)
        factor = start @ triangle(best.x)
        evidence, weights = self.given(basis, factor @ factor.T)
        coef = np.zeros((len(self.variance), self.q))
        coef[active] = basis.loading @ weights
        settled = bool(np.abs(best.jac).max() < max(tol, 1e-2))  # Rounding can stop the line search first.
        return Fitted(active, coef, factor @ factor.T * self.mode_to_mean, evidence, settled)

    def guess(self, active: Ints, near: Fitted) -> float:
        return self.given(self.basis(active), near.covariance / self.mode_to_mean)[0]

    def posterior_variances(self, fitted: Fitted) -> Floats:
        each_response = np.eye(self.q)[:, :, None] * np.eye(self.q)
        return self._spreads(fitted.active, fitted.covariance, each_response)

    def slab_squares(self, fitted: Fitted) -> Floats:
        mode = fitted.covariance / self.mode_to_mean
        precision = np.linalg.inv(self.prior.slab_covariance(mode))
        spreads = self._spreads(fitted.active, mode, precision[None])[:, 0]
        return np.sum(fitted.coef @ precision * fitted.coef, axis=1) + spreads

    def _spreads(self, active: Ints, covariance: Floats, metrics: Floats) -> Floats:
        """(columns, metrics): the trace of each metric times the posterior covariance of a column's row."""
        basis = self.basis(active)
        inside = np.sum(
            basis.loading @ self.weight_covariances(basis, covariance, metrics) * basis.loading, -1
        )
        outside = np.maximum(self.variance[active] - np.sum(basis.loading**2, axis=1), 0)
        outside[active >= self.design.p] = 0
        of_slab = np.sum(metrics * self.prior.slab_covariance(covariance), axis=(1, 2))
        result = np.zeros((len(self.variance), len(metrics)))
        result[active] = inside.T + np.outer(outside, of_slab)
        return result

    def basis(self, active: Ints) -> Basis:
        sd = np.sqrt(self.variance[active, None])
        rows = self.design.columns[active] * sd
        size = int(np.sum(active < self.design.p))
        if size <= self.design.n:
            return Basis(rows, np.diag(sd[:, 0]), size)
        rotation, fewer = np.linalg.qr(rows[:size])
        loading = sd * linalg.block_diag(rotation, np.eye(len(rows) - size))
        return Basis(np.vstack([fewer, rows[size:]]), loading, len(fewer))

    def slope_of_priors(self, basis: Basis, covariance: Floats, moments: Floats) -> Floats:
        """Twice that of the penalty and the weights' prior. ``moments`` is (weight, response, response)."""
        inverse = np.linalg.inv(covariance)
        tied = 0 if self.prior.slab_shape is None else basis.shrunk  # These see only Sigma's determinant.
        scatter = moments[tied:].sum(axis=0) + self.noise.scale
        squares = np.trace(
            np.linalg.solve(self.prior.slab_covariance(covariance), moments[:tied].sum(axis=0))
        )
        return inverse @ scatter @ inverse + (squares / self.q - len(moments) - self.q - 2) * inverse


class Axes(NamedTuple):
    """Directions in which neither the noise nor the slab is correlated. Each is a regression of its own."""

    noise: Floats
    """Its variance along each."""
    to_axes: Floats
    from_axes: Floats
    prior: Floats
    """(axis, weight): the weights' prior precisions, in units of that axis's noise."""
    precision: Floats
    """(axis, weight, weight): their posterior's."""


class FixedShape(Profiled):
    """Complete responses."""

    def _axes(self, basis: Basis, covariance: Floats) -> Axes:
        shape = self.prior.slab_shape
        noise, vectors = linalg.eigh(covariance, shape, check_finite=False)
        if noise[0] <= 0:
            raise np.linalg.LinAlgError("Sigma is singular.")
        size = len(basis.rows)
        prior = np.ones((self.q, size))
        prior[:, : basis.shrunk] = noise[:, None] / np.exp(np.log(noise).mean())
        return Axes(noise, vectors.T, shape @ vectors, prior, basis.gram + prior[:, :, None] * np.eye(size))

    def _solved(self, basis: Basis, axes: Axes) -> tuple[float, Floats, Floats]:
        """The evidence, the weights' mean, and along each axis the whitened and penalised sum of squares."""
        target = axes.to_axes @ self.target
        weights = np.linalg.solve(axes.precision, (target @ basis.rows.T)[..., None])[..., 0]
        squares = np.sum((target - weights @ basis.rows) ** 2, axis=1) + np.sum(
            axes.prior * weights**2, axis=1
        )
        squares = (squares + np.sum(axes.to_axes @ self.noise.scale * axes.to_axes, axis=1)) / axes.noise
        # The prior precisions have a product of 1 over the axes, so they add nothing to the volume.
        volume = 2 * np.log(np.diagonal(np.linalg.cholesky(axes.precision), axis1=1, axis2=2)).sum()
        volume += (self.design.n + self.q + 2) * np.log(axes.noise).sum()
        return float(-(squares.sum() + volume) / 2), (axes.from_axes @ weights).T, squares

    def given(self, basis: Basis, covariance: Floats) -> tuple[float, Floats]:
        return self._solved(basis, self._axes(basis, covariance))[:2]

    def guess(self, active: Ints, near: Fitted) -> float:
        """With the axes held, and the noise along each refitted as if the slab scaled with it."""
        basis = self.basis(active)
        evidence, _, squares = self._solved(basis, self._axes(basis, near.covariance / self.mode_to_mean))
        count = self.design.n + self.q + 2
        return evidence + float(np.sum(squares - count - count * np.log(squares / count))) / 2

    def with_slope(self, basis: Basis, covariance: Floats) -> tuple[float, Floats]:
        axes = self._axes(basis, covariance)
        evidence, weights, _ = self._solved(basis, axes)
        back = axes.from_axes
        spread = np.linalg.inv(axes.precision) * axes.noise[:, None, None]
        residual = self.target - weights.T @ basis.rows
        scatter = residual @ residual.T + back * np.sum(spread * basis.gram, axis=(1, 2)) @ back.T
        moments = weights[:, :, None] * weights[:, None, :]
        moments += (back * np.diagonal(spread, axis1=1, axis2=2).T[:, None, :]) @ back.T
        inverse = np.linalg.inv(covariance)
        slope = inverse @ scatter @ inverse - self.design.n * inverse
        return evidence, (slope + self.slope_of_priors(basis, covariance, moments)) / 2

    def weight_covariances(self, basis: Basis, covariance: Floats, metrics: Floats) -> Floats:
        axes = self._axes(basis, covariance)
        by_axis = np.sum(metrics @ axes.from_axes * axes.from_axes, axis=1)
        return np.tensordot(by_axis * axes.noise, np.linalg.inv(axes.precision), 1)

    def slopes(self, active: Ints, near: Fitted) -> Floats:
        basis = self.basis(active)
        residual = self.target - self.given(basis, near.covariance)[1].T @ basis.rows
        return np.linalg.solve(np.linalg.cholesky(near.covariance), residual).T


class Gaps(Profiled):
    """Only what was observed enters the likelihood, so no row need be complete."""

    def __init__(self, responses: Responses, prior: GroupSelection) -> None:
        super().__init__(responses, prior)
        patterns, pattern_of = np.unique(self.seen, axis=0, return_inverse=True)
        self.pattern_of = pattern_of.ravel()
        self.both_seen = patterns[:, :, None] & patterns[:, None, :]

    def _solved(self, basis: Basis, covariance: Floats) -> tuple[float, Floats, Floats, Floats]:
        """The evidence, the weights' mean, each row's precision, and the root of the weights'."""
        q = self.q
        rows = basis.rows
        k = len(rows)
        inverse = np.linalg.inv(covariance)
        of_slab = np.linalg.inv(self.prior.slab_covariance(covariance))
        prior = np.where((np.arange(k) < basis.shrunk)[:, None, None], of_slab, inverse)
        padded = np.where(self.both_seen, covariance, np.eye(q))
        precision = (np.linalg.inv(padded) * self.both_seen)[self.pattern_of]
        joint = np.zeros((q, k, q, k))
        for c, d in zip(*np.tril_indices(q), strict=True):
            joint[c, :, d] = (rows * precision[:, c, d]) @ rows.T + np.diag(prior[:, c, d])
        root = np.linalg.cholesky(joint.reshape(q * k, q * k))
        pull = rows @ np.einsum("icd,di->ic", precision, self.target)
        weights = linalg.cho_solve((root, True), pull.T.ravel(), check_finite=False).reshape(q, k).T
        residual = self.target.T - rows.T @ weights
        squares = np.einsum("ic,icd,id->", residual, precision, residual)
        squares += np.einsum("jc,jcd,jd->", weights, prior, weights) + np.sum(self.noise.scale * inverse)
        volume = np.linalg.slogdet(padded)[1][self.pattern_of].sum() + 2 * np.log(np.diag(root)).sum()
        volume += (k + q + 2) * np.linalg.slogdet(covariance)[1]  # Either slab has Sigma's determinant.
        return float(-(squares + volume) / 2), weights, precision, root

    def _inverse(self, root: Floats) -> Floats:
        """(response, weight, response, weight): the weights' posterior covariance."""
        k = len(root) // self.q
        return linalg.cho_solve((root, True), np.eye(len(root))).reshape(self.q, k, self.q, k)

    def given(self, basis: Basis, covariance: Floats) -> tuple[float, Floats]:
        return self._solved(basis, covariance)[:2]

    def with_slope(self, basis: Basis, covariance: Floats) -> tuple[float, Floats]:
        value, weights, precision, root = self._solved(basis, covariance)
        spread = self._inverse(root)
        residual = self.target.T - basis.rows.T @ weights
        of_rows = residual[:, :, None] * residual[:, None, :]
        of_rows += np.einsum("ji,cjdi->icd", basis.rows, spread @ basis.rows)
        moments = weights[:, :, None] * weights[:, None, :] + np.einsum("cjdj->jcd", spread)
        slope = np.sum(precision @ of_rows @ precision - precision, axis=0)
        return value, (slope + self.slope_of_priors(basis, covariance, moments)) / 2

    def weight_covariances(self, basis: Basis, covariance: Floats, metrics: Floats) -> Floats:
        return np.einsum("mcd,cjdk->mjk", metrics, self._inverse(self._solved(basis, covariance)[3]))

    def slopes(self, active: Ints, near: Fitted) -> Floats:
        basis = self.basis(active)
        _, weights, precision, _ = self._solved(basis, near.covariance / self.mode_to_mean)
        score = np.einsum("icd,id->ic", precision, self.target.T - basis.rows.T @ weights)
        return np.linalg.solve(np.linalg.cholesky(precision.mean(axis=0)), score.T).T
