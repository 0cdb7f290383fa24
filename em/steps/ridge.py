"""Ridge regression with a variance for each coefficient, in the smaller of n and p."""

import numpy as np
from scipy.linalg import LinAlgError
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

from shrinkzoo.models.numerics.arrays import Floats

STIFF = 1e7
"""Past this ratio of prior to sampling variance, Woodbury's identity loses too many digits."""


def _cholesky(matrix: Floats) -> Floats:
    """LAPACK is called directly here: at these sizes, SciPy's checks take as long as the work."""
    lower, failed = dpotrf(matrix, lower=True)
    if failed:
        raise LinAlgError("The normal equations are not positive definite.")
    return lower


class Ridge:
    """Minimises |target - rows' b|**2 + sum(b**2 / variance), for ``rows`` of shape (k, n).

    Variances may be infinite. With k > n, the *soft* coefficients are integrated out into the noise
    covariance M = I + X V X', and the few stiff ones are found by generalised least squares under it.
    """

    def __init__(self, rows: Floats, variance: Floats) -> None:
        k, n = rows.shape
        self.variance = variance
        self.soft = (variance * np.einsum("ji,ji->j", rows, rows) < STIFF) & (k > n)
        self.noise: Floats | None = None
        self.stiff_rows = rows
        if self.soft.any():
            self.soft_rows = rows[self.soft]
            self.soft_rows *= np.sqrt(variance[self.soft])[:, None]
            identity = np.eye(n, order="F")
            self.noise = _cholesky(dsyrk(1.0, self.soft_rows.T, 1.0, identity, lower=True, overwrite_c=True))
            self.stiff_rows = self._whiten(rows[~self.soft].T).T
        self.precision = self._factorise(self.stiff_rows, variance[~self.soft])

    @staticmethod
    def _factorise(rows: Floats, variance: Floats) -> Floats:
        flat = np.isinf(variance)
        if flat.sum() > 1 or not rows[flat].any(axis=1).all():  # One column is identified unless it is zero.
            directions = rows[flat] / np.linalg.norm(rows[flat], axis=1, keepdims=True)
            if flat.sum() > rows.shape[1] or np.linalg.matrix_rank(directions, tol=1e-7) < flat.sum():
                raise ValueError(
                    "The features with a flat prior are collinear or outnumber the observations, so their "
                    "effects are not identified. Drop some, or give them a finite scale."
                )
        matrix = rows @ rows.T + np.diag(1 / variance)
        try:
            return _cholesky(matrix)
        except LinAlgError:  # Collinear columns that are barely shrunk: break the tie.
            return _cholesky(matrix + np.diag(1e-11 * np.diag(matrix)))

    def _whiten(self, vectors: Floats, transposed: bool = False) -> Floats:
        if self.noise is None or vectors.size == 0:
            return vectors
        return dtrtrs(self.noise, vectors, lower=True, trans=transposed)[0]

    def solve(self, target: Floats) -> Floats:
        coef = np.zeros(len(self.variance))
        residual = self._whiten(target)
        if len(self.precision):
            coef[~self.soft] = dpotrs(self.precision, self.stiff_rows @ residual, lower=True)[0]
        if self.noise is not None:
            residual = self._whiten(residual - coef[~self.soft] @ self.stiff_rows, transposed=True)
            coef[self.soft] = np.sqrt(self.variance[self.soft]) * (self.soft_rows @ residual)
        return coef

    def influence(self) -> Floats:
        """(k, n): the matrix that ``solve`` applies to its target."""
        if self.noise is None:
            return dpotrs(self.precision, self.stiff_rows, lower=True)[0]
        return np.column_stack([self.solve(unit) for unit in np.eye(len(self.noise))])

    def posterior_variances(self) -> Floats:
        """The diagonal of (X'X + V^-1)^-1."""
        result = np.empty(len(self.variance))
        inverse = np.linalg.inv(self.precision)
        result[~self.soft] = (inverse**2).sum(axis=0)
        if self.noise is not None:
            whitened = self._whiten(self.soft_rows.T)
            explained = (whitened**2).sum(axis=0) - ((inverse @ self.stiff_rows @ whitened) ** 2).sum(axis=0)
            result[self.soft] = self.variance[self.soft] * (1 - explained)
        return result
