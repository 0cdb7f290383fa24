"""The error of a reference panel, which grows with the effects.

A panel of m individuals errs in R b with a covariance of about e (b'R b) R, where e = 1 / m. The study also
varies more than the panel does along the panel's lesser eigenvectors. So along the eigenvector with the value
d, which k others exceed, z has the mean d b and the variance

    (sigma^2 + e b'R b) (d (1 + e k)^2 + e novelty).

To first order in e k, a sample's eigenvalue falls short by that factor. ``novelty`` stands for the haplotypes
that the panel never saw. The one rate e sets both the size of the error and its shape, so effects that soak
up the first still leave the second. It is not taken for 1 / m: another ancestry, or an effect at a rare
variant, makes a panel act as a smaller one. Both unknowns are integrated out over a grid.

R's null space is left out. No effect has a mean there, and copies of a variant agree there without error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from shrinkzoo.models.numerics.arrays import Floats

RATES = np.geomspace(1e-6, 1.0, 49)
NOVELTIES = np.geomspace(0.1, 10.0, 5)
"""All pairs are equally likely beforehand."""
CLEAR = 5.0
"""What each effect after the first must add to the log evidence. A doubtful one counts as error, since the
largest errors look just like effects."""
MOST_EFFECTS = 20
LEAST_UNEXPLAINED = 0.02
"""The share of y, and of its noise, that no effects may explain, however many they are."""


@dataclass(frozen=True, eq=False)
class PanelError:
    """The clear effects, and the posterior means of what they leave."""

    effects: list[int]
    coef: Floats
    signal: float
    """b'R b, which is n - 1 if the effects explain all of y."""
    unexplained: float
    """sigma^2, as a share of y's variance."""
    rate: float
    variances: Floats
    """Along the eigenvectors."""
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Panel:
    z: Floats
    values: Floats
    """R's positive eigenvalues, rising."""
    vectors: Floats
    n: float
    least_rate: float = 0.0

    def error(self) -> PanelError:
        """Add effects while they are clear. Each may move those before it, which had to stand in for it."""
        current = self._given([])
        while len(current.effects) < min(MOST_EFFECTS, len(self.values)):
            effects = [*current.effects, self._likeliest(current.effects, current.variances)]
            for _ in current.effects:
                effects = [*effects[1:], self._likeliest(effects[1:], current.variances)]
            rival = self._given(effects, current.variances)
            if rival.log_evidence <= current.log_evidence + (CLEAR if current.effects else 0.0):
                break
            current = rival
        return current

    def _given(self, effects: list[int], variances: Floats | float = 1.0) -> PanelError:
        """The ``variances`` serve only to size the effects, which then set the variances."""
        columns = self._columns[effects]
        weighted = columns / variances
        prior = np.eye(len(effects)) / self._slab
        coef = np.linalg.solve(weighted @ columns.T + prior, weighted @ self._scores)
        signal = float((coef @ self.vectors[effects]) ** 2 @ self.values)
        unexplained = max(1 - signal / (self.n - 1), LEAST_UNEXPLAINED)

        rates, shapes = self._grid
        sizes = unexplained + rates * signal
        weights = 1 / (sizes[:, None] * shapes)
        pairs = (columns[:, None] * columns).reshape(-1, len(self.values))
        precisions = (weights @ pairs.T).reshape(len(rates), *prior.shape) + prior
        pulls = weights @ (columns * self._scores).T
        explained = np.sum(pulls * np.linalg.solve(precisions, pulls[..., None])[..., 0], axis=1)
        log_volumes = np.linalg.slogdet(precisions * self._slab)[1] - np.log(weights).sum(axis=1)
        log_likelihoods = 0.5 * (explained - weights @ self._scores**2 - log_volumes)

        posterior = special.softmax(log_likelihoods)
        log_evidence = special.logsumexp(log_likelihoods) - len(effects) * np.log(len(self.z))
        rate = float(posterior @ rates)
        return PanelError(effects, coef, signal, unexplained, rate, posterior * sizes @ shapes, log_evidence)

    def _likeliest(self, others: list[int], variances: Floats) -> int:
        """The variant whose effect would add most to the likelihood."""
        products = self._columns @ (np.vstack([self._columns[others], self._scores]) / variances).T
        shared, slope = products[:, :-1], products[:, -1]
        through = shared @ np.linalg.inv(shared[others] + np.eye(len(others)) / self._slab)
        curvature = self._squares @ (1 / variances) + 1 / self._slab - np.sum(through * shared, axis=1)
        gain = (slope - through @ slope[others]) ** 2 / curvature
        gain[others] = -np.inf
        return int(gain.argmax())

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """Each point's rate, and the second factor of its variances."""
        allowed = np.unique(np.maximum(RATES, self.least_rate))
        rates, novelties = (each.reshape(-1, 1) for each in np.meshgrid(allowed, NOVELTIES))
        larger = np.arange(len(self.values))[::-1]
        return rates[:, 0], self.values * (1 + rates * larger) ** 2 + rates * novelties

    @cached_property
    def _scores(self) -> Floats:
        return self.z @ self.vectors

    @cached_property
    def _columns(self) -> Floats:
        return self.vectors * self.values

    @cached_property
    def _squares(self) -> Floats:
        return self._columns**2

    @cached_property
    def _slab(self) -> float:
        """An effect's prior variance."""
        return float(1 + np.max(self.z**2))
