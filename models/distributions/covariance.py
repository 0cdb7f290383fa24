"""A residual covariance, and normal rows with it."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI


def half_log_det(matrix: Tensor) -> Tensor:
    return pt.log(pt.diagonal(pt.linalg.cholesky(matrix), axis1=-2, axis2=-1)).sum(axis=-1)


@dataclass(frozen=True)
class InverseWishart:
    """With q + 2 degrees of freedom, so that the scale matrix is its mean."""

    q: int
    name = "InverseWishart"
    signature = "(q,q)->(q,q)"

    def logp(self, value: Tensor, scale: Tensor) -> Tensor:
        q = self.q
        df = self.q + 2
        constant = df * half_log_det(scale / 2) - special.multigammaln(df / 2, q)
        return constant - (df + q + 1) * half_log_det(value) - (scale * pt.linalg.inv(value)).sum() / 2

    def draw(self, stream: Stream, scale: Tensor) -> Tensor:
        sample = stream.normal(self.q + 2, self.q) @ pt.linalg.inv(pt.linalg.cholesky(scale))
        covariance = pt.linalg.inv(sample.mT @ sample)
        return (covariance + covariance.mT) / 2

    def start(self, scale: Tensor) -> Tensor:
        return scale


@dataclass(frozen=True)
class RootInverseWishart:
    """Its square root for q = 1: sigma**2 ~ InvGamma(3/2, scale / 2)."""

    name = "RootInverseGamma"

    def logp(self, value: Tensor, scale: Tensor) -> Tensor:
        return 1.5 * pt.log(scale) - 4 * pt.log(value) - scale / (2 * value**2) + np.log(2) - LOG_ROOT_2PI

    def draw(self, stream: Stream, scale: Tensor) -> Tensor:
        return pt.sqrt(scale / 2) * pt.exp(-stream.log_gamma(1.5) / 2)

    def start(self, scale: Tensor) -> Tensor:
        return pt.sqrt(scale)


@dataclass(frozen=True)
class NormalRows:
    """A multivariate normal. With ``gaps``, a NaN in the value is a missing entry, and is integrated out."""

    q: int
    gaps: bool = False
    name = "MvNormal"
    signature = "(q),(q,q)->(q)"

    def logp(self, value: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        residual = value - mean
        count = self.q
        if self.gaps:
            # A missing entry becomes an independent standard normal at zero, which adds nothing.
            seen = ~pt.isnan(value)
            residual = pt.switch(seen, value, mean) - mean
            count = seen.sum(axis=-1)
            covariance = pt.switch(seen[..., None] & seen[..., None, :], covariance, np.eye(self.q))
        distance = (residual[..., None] * pt.linalg.inv(covariance) * residual[..., None, :]).sum(
            axis=(-2, -1)
        )
        return -distance / 2 - half_log_det(covariance) - count * LOG_ROOT_2PI

    def draw(self, stream: Stream, mean: Tensor, covariance: Tensor) -> Tensor:
        return mean + (pt.linalg.cholesky(covariance) * stream.normal(self.q)[..., None, :]).sum(axis=-1)

    def start(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return mean


def normal_rows(residual: Floats, covariance: Floats) -> Floats:
    """``NormalRows``' log density in NumPy, for (draws, rows, responses). Gaps are integrated out."""
    result = np.zeros(residual.shape[:2])
    seen = ~np.isnan(residual[0])
    for pattern in np.unique(seen[seen.any(axis=1)], axis=0):
        rows = (seen == pattern).all(axis=1)
        root = np.linalg.cholesky(covariance[:, pattern][:, :, pattern])
        white = residual[:, rows][..., pattern] @ np.linalg.inv(root).mT
        constant = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1) + pattern.sum() * LOG_ROOT_2PI
        result[:, rows] = -0.5 * np.sum(white**2, axis=2) - constant[:, None]
    return result
