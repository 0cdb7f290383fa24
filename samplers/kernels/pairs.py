"""Two tightly linked features, judged together.

Opposite effects on nearly identical columns cancel, so neither feature explains anything alone and no move
of one feature finds them. Every sampler therefore has a move on a pair. The pair is picked without a look
at the chain's state, so the pick does not enter any acceptance ratio.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import dot, lean_kernel, weighted_dot
from shrinkzoo.samplers.kernels.graphs import pick

FEATURES_PER_ATTEMPT = 50
"""A move on a pair costs as much as several on one feature. This keeps it a small part of a sweep."""


class Pairs(NamedTuple):
    first: Ints
    second: Ints
    cumulative: Floats
    """Running totals of the weights by which a pair is picked."""


class PairLikelihood(NamedTuple):
    """The likelihood of two coefficients b, given the rest, is exp(pull' b - b' information b / 2)."""

    pull_j: float
    pull_k: float
    information_j: float
    information_k: float
    information_jk: float


@lean_kernel
def attempts(pairs: Pairs, p: int) -> int:
    """How many pairs a sweep over ``p`` features tries."""
    return min(len(pairs.first), 1 + p // FEATURES_PER_ATTEMPT)


@lean_kernel
def pick_pair(rng: Generator, pairs: Pairs) -> tuple[int, int]:
    position = pick(rng, pairs.cumulative)
    return pairs.first[position], pairs.second[position]


@lean_kernel
def pick_pattern(rng: Generator, only_j: float, only_k: float, both: float) -> tuple[bool, bool]:
    """Whether j and k are in, given each pattern's log odds against neither."""
    top = max(max(only_j, only_k), max(both, 0.0))
    up_to_j = math.exp(only_j - top)
    up_to_both = up_to_j + math.exp(both - top)
    up_to_k = up_to_both + math.exp(only_k - top)
    target = rng.random() * (up_to_k + math.exp(-top))
    return target < up_to_both, up_to_j <= target < up_to_k


@lean_kernel
def log_evidence(variance: float, information: float, pull: float) -> float:
    """One coefficient's log marginal likelihood under Normal(0, variance), relative to b = 0."""
    return 0.5 * (pull * pull / (information + 1.0 / variance) - math.log1p(variance * information))


@lean_kernel
def conditional_draw(rng: Generator, variance: float, information: float, pull: float) -> float:
    """That coefficient from its posterior. A variance of zero gives zero."""
    precision = information + 1.0 / variance
    return pull / precision + rng.standard_normal() / math.sqrt(precision)


@lean_kernel
def of_second(pair: PairLikelihood, variance_j: float) -> tuple[float, float]:
    """The information and pull of k, with j integrated out under Normal(0, variance_j)."""
    slope = pair.information_jk / (pair.information_j + 1.0 / variance_j)
    information = max(pair.information_k - slope * pair.information_jk, 0.0)
    return information, pair.pull_k - slope * pair.pull_j


@lean_kernel
def log_pair_evidence(pair: PairLikelihood, variance_j: float, variance_k: float) -> float:
    """The log marginal likelihood under independent normal priors, relative to both being zero."""
    information, pull = of_second(pair, variance_j)
    of_j = log_evidence(variance_j, pair.information_j, pair.pull_j)
    return of_j + log_evidence(variance_k, information, pull)


@lean_kernel
def draw_pair(
    rng: Generator, pair: PairLikelihood, variance_j: float, variance_k: float
) -> tuple[float, float]:
    """Both coefficients from their posterior: k from its marginal, and j given k."""
    information, pull = of_second(pair, variance_j)
    value_k = conditional_draw(rng, variance_k, information, pull)
    pull_j = pair.pull_j - pair.information_jk * value_k
    return conditional_draw(rng, variance_j, pair.information_j, pull_j), value_k


@lean_kernel
def pair_likelihood(
    x_j: Floats, x_k: Floats, coef_j: float, coef_k: float, score: Floats, weight: Floats
) -> PairLikelihood:
    """For the Gaussian likelihood that has this ``score`` and ``weight`` at the current coefficients."""
    information_j = weighted_dot(weight, x_j, x_j)
    information_k = weighted_dot(weight, x_k, x_k)
    information_jk = weighted_dot(weight, x_j, x_k)
    pull_j = dot(x_j, score) + information_j * coef_j + information_jk * coef_k
    pull_k = dot(x_k, score) + information_k * coef_k + information_jk * coef_j
    return PairLikelihood(pull_j, pull_k, information_j, information_k, information_jk)
