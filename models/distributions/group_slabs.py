"""Coefficients that are exactly zero by group, or by group and feature (Liquet et al. 2017).

The indicators and slab variances are integrated out, so a value is just the coefficients. Its density
is with respect to a point mass at zero plus Lebesgue measure. It refuses to give a gradient: a
gradient-based sampler would run, and never visit zero.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from shrinkzoo.models.distributions.covariance import half_log_det
from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.distributions.refusals import refuse_gradient
from shrinkzoo.models.numerics.arrays import Floats, Ints, Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI


@dataclass(frozen=True, eq=False)
class Slab:
    """Row j is Normal(0, v_j covariance / column_scale_j**2), where v_j is zero or random."""

    column_scale: Floats
    q: int
    flat: bool
    """Whether a value is a vector, for a one-dimensional response."""
    has_point_mass = True

    @property
    def shape(self) -> str:
        """Of a value, as a signature has it."""
        return "(p)" if self.flat else "(p,q)"

    def _rows(self, value: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which rows are nonzero, their squared Mahalanobis lengths, and the log Jacobian of whitening."""
        rows = refuse_gradient(value).reshape((-1, self.q)) * self.column_scale[:, None]
        nonzero = pt.neq(rows, 0).any(axis=1)
        lengths = ((rows @ pt.linalg.inv(covariance)) * rows).sum(axis=1)
        return nonzero, lengths, self.q * np.log(self.column_scale) - half_log_det(covariance)

    def _draw_rows(self, stream: Stream, sd: Tensor, covariance: Tensor) -> Tensor:
        rows = stream.normal(len(self.column_scale), self.q) @ pt.linalg.cholesky(covariance).T
        rows = rows * (sd / self.column_scale)[..., None]
        return rows[..., 0] if self.flat else rows

    def start(self, *params: Tensor) -> Tensor:
        p = len(self.column_scale)
        return pt.zeros(p if self.flat else (p, self.q))


@dataclass(frozen=True, eq=False)
class DisjointSlab(Slab):
    group_of: Ints

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.group_of)

    def by_group(self, values: Tensor) -> Tensor:
        return pt.inc_subtensor(pt.zeros(len(self.sizes))[self.group_of], values)


@dataclass(frozen=True, eq=False)
class GroupSlab(DisjointSlab):
    """Equations 4 and 5. ``rate`` is each group's lambda_g = sqrt(m_g) lambda."""

    name = "GroupSpikeSlab"

    @property
    def signature(self) -> str:
        return "(q,q),(),(g)->" + self.shape

    def logp(self, value: Tensor, covariance: Tensor, pi0: Tensor, rate: Tensor) -> Tensor:
        nonzero, lengths, jacobian = self._rows(value, covariance)
        d = self.sizes * self.q
        constant = d * pt.log(rate / 2) - (d - 1) / 2 * np.log(np.pi) - gammaln((d + 1) / 2)
        slab = constant - rate * pt.sqrt(self.by_group(lengths)) + self.by_group(jacobian)
        return pt.switch(self.by_group(nonzero) > 0, pt.log1p(-pi0) + slab, pt.log(pi0)).sum()

    def draw(self, stream: Stream, covariance: Tensor, pi0: Tensor, rate: Tensor) -> Tensor:
        n_groups = len(self.sizes)
        sd = np.sqrt(2) / rate * pt.exp(stream.log_gamma((self.sizes * self.q + 1) / 2, n_groups) / 2)
        return self._draw_rows(
            stream, (sd * (stream.uniform(n_groups) >= pi0))[..., self.group_of], covariance
        )


@dataclass(frozen=True)
class Switch:
    """A group is off, and 0, with probability ``pi0``. PyMC would give a Bernoulli a step of its own."""

    name = "GroupSwitch"

    def logp(self, value: Tensor, pi0: Tensor) -> Tensor:
        return pt.switch(pt.eq(value, 0), pt.log(pi0), pt.switch(pt.eq(value, 1), pt.log1p(-pi0), -np.inf))

    def draw(self, stream: Stream, pi0: Tensor) -> Tensor:
        return (stream.uniform() >= pi0).astype("int8")

    def start(self, pi0: Tensor) -> Tensor:
        return pt.zeros_like(pi0)


@dataclass(frozen=True, eq=False)
class FeatureSlab(Slab):
    """Equations 15 to 17, given which features are ``eligible``. ``slab_variance`` is the paper's s**2."""

    name = "FeatureSpikeSlab"

    @property
    def signature(self) -> str:
        return "(q,q),(p),(),()->" + self.shape

    def by_row(
        self, value: Tensor, covariance: Tensor, pi1: Tensor, slab_variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Which rows are nonzero, and the log density of each if it is eligible."""
        nonzero, lengths, jacobian = self._rows(value, covariance)
        # A normal row times a half-normal has a Bessel density in its length.
        z = pt.sqrt(pt.switch(nonzero, lengths, 1.0) / slab_variance)
        order = (self.q - 1) / 2
        slab = pt.log(2 * pt.kve(order, z)) - z - order * pt.log(z) - (self.q + 1) * LOG_ROOT_2PI
        slab = slab - self.q / 2 * pt.log(slab_variance) + jacobian
        return nonzero, pt.switch(nonzero, pt.log1p(-pi1) + slab, pt.log(pi1))

    def logp(
        self, value: Tensor, covariance: Tensor, eligible: Tensor, pi1: Tensor, slab_variance: Tensor
    ) -> Tensor:
        nonzero, density = self.by_row(value, covariance, pi1, slab_variance)
        return pt.switch(eligible, density, pt.switch(nonzero, -np.inf, 0.0)).sum()

    def draw(
        self, stream: Stream, covariance: Tensor, eligible: Tensor, pi1: Tensor, slab_variance: Tensor
    ) -> Tensor:
        p = len(self.column_scale)
        included = eligible * (stream.uniform(p) >= pi1)
        sd = included * pt.abs(stream.normal(p)) * pt.sqrt(slab_variance)
        return self._draw_rows(stream, sd, covariance)


@dataclass(frozen=True, eq=False)
class SparseGroupSlab(DisjointSlab):
    """The same for disjoint groups, whose switches can be summed out."""

    name = "SparseGroupSpikeSlab"

    @property
    def signature(self) -> str:
        return "(q,q),(),(),()->" + self.shape

    @property
    def features(self) -> FeatureSlab:
        return FeatureSlab(self.column_scale, self.q, self.flat)

    def logp(
        self, value: Tensor, covariance: Tensor, pi0: Tensor, pi1: Tensor, slab_variance: Tensor
    ) -> Tensor:
        nonzero, density = self.features.by_row(value, covariance, pi1, slab_variance)
        members = pt.log1p(-pi0) + self.by_group(density)
        return pt.switch(self.by_group(nonzero) > 0, members, pt.logaddexp(pt.log(pi0), members)).sum()

    def draw(
        self, stream: Stream, covariance: Tensor, pi0: Tensor, pi1: Tensor, slab_variance: Tensor
    ) -> Tensor:
        eligible = (stream.uniform(len(self.sizes)) >= pi0)[..., self.group_of]
        return self.features.draw(stream, covariance, eligible, pi1, slab_variance)
