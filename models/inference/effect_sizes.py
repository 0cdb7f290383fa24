"""What the features' estimates together say of how many effects there are, and how large.

Each effect is zero or normal. Some share of them are faint, and others have standard deviations that double
from one standard error, with weights that change by a constant factor. The two shares and that factor are
averaged over, on a grid. So the law can be anything from a few strong effects to very many faint ones,
whatever prior the mode had.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from shrinkzoo.models.numerics.arrays import Floats

SHARES = 8
"""So many shares of distinct effects, evenly spaced in the log, from two effects to nearly every feature."""
FACTORS = np.array([1 / 4, 1 / 2, 1])
"""By which effects twice as large are commoner."""
FAINT_SIGNALS = np.array([0, 0.05, 0.1, 0.2, 0.4, 0.8])
"""The variance that the faint effects add together, over the noise's."""
FEWEST_WIDTHS = 4
BINS = 40


class Faint(NamedTuple):
    """Many z scores, as the root mean square and the count of those in each of a few bins."""

    z: Floats
    counts: Floats

    @classmethod
    def of(cls, z: Floats) -> "Faint":
        parts = [each for each in np.array_split(np.sort(z**2), BINS) if len(each)]
        return cls(np.sqrt([each.mean() for each in parts]), np.array([float(len(each)) for each in parts]))


@dataclass(frozen=True, eq=False)
class EffectSizes:
    """In standard errors."""

    variances: Floats
    """Of the components. The first is zero."""
    weights: Floats
    """(laws, components)."""
    log_prior: Floats
    """Of each law. It is Jeffreys', for a small share."""

    @classmethod
    def up_to(cls, largest: float, p: int, n: int) -> "EffectSizes":
        steps = np.arange(max(int(np.log2(1 + largest)) + 2, FEWEST_WIDTHS))
        shares = np.geomspace(min(2 / p, 0.5), 0.99, SHARES)
        grid = np.meshgrid(shares, FACTORS, np.minimum(FAINT_SIGNALS * n / p, 1.0))
        share, factor, faint = (each.reshape(-1, 1) for each in grid)
        weights = share * factor**steps / np.sum(factor**steps, axis=1, keepdims=True)
        weights[:, :1] += (1 - share) * faint
        weights = np.c_[(1 - share) * (1 - faint), weights]
        return cls(np.r_[0.0, 4.0**steps], weights, np.log(share[:, 0]) / 2)

    def posterior(
        self, estimate: Floats, variance: Floats, faint: Faint, room: float
    ) -> tuple[Floats, Floats, float, float]:
        """The means and variances of effects so estimated, then two sums over the ``faint`` ones.

        The first is of their squares, which cannot exceed ``room``, since they pass for noise. The second
        is how much less of the noise they fit than features would that had not been left over.
        """
        estimates = np.r_[estimate, faint.z][:, None]
        errors = np.r_[variance, np.ones(len(faint.z))][:, None]
        total = errors + self.variances
        likelihood = special.softmax(-(np.log(total) + estimates**2 / total) / 2, axis=1)
        means = estimates * self.variances / total
        squares = means**2 + errors * self.variances / total

        k = len(estimate)
        evidence = likelihood @ self.weights.T
        unseen = faint.counts @ ((likelihood * squares)[k:] @ self.weights.T / evidence[k:])
        log_evidence = self.log_prior + np.r_[np.ones(k), faint.counts] @ np.log(evidence)
        chance = special.softmax(np.where(unseen <= max(room, unseen.min()), log_evidence, -np.inf))
        belongs = likelihood[:k] * ((chance / evidence[:k]) @ self.weights)
        mean = np.sum(belongs * means[:k], axis=1)
        spread = (means[:k] - mean[:, None]) ** 2 + (errors * self.variances / total)[:k]
        shortfall = squares - estimates * means
        luck = faint.counts @ ((likelihood * shortfall)[k:] @ self.weights.T / evidence[k:])
        return mean, np.sum(belongs * spread, axis=1), float(chance @ unseen), float(chance @ luck)
