"""The likelihood of summary statistics."""

from dataclasses import dataclass

import pytensor.tensor as pt

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI


@dataclass(frozen=True)
class Summarised:
    """Normal rows, rotated so that all but ``held`` of the ``n`` are zero. It is one joint observation.

    The last of those held has the mean 0, and is the length of all that the columns cannot reach. The density
    is that of the n rows.
    """

    held: int
    n: int
    name = "SummarisedNormal"
    signature = "(m),()->(m)"
    has_no_rows = True

    def logp(self, value: Tensor, mean: Tensor, sigma: Tensor) -> Tensor:
        squares = ((value - mean) ** 2).sum(axis=-1)
        return -squares / (2 * sigma**2) - self.n * (pt.log(sigma) + LOG_ROOT_2PI)

    def draw(self, stream: Stream, mean: Tensor, sigma: Tensor) -> Tensor:
        beyond = max(self.n - self.held + 1, 1)
        length = pt.sqrt(2 * pt.exp(stream.log_gamma(beyond / 2, 1)))
        return mean + sigma[..., None] * pt.concatenate([stream.normal(self.held - 1), length], axis=-1)

    def start(self, mean: Tensor, sigma: Tensor) -> Tensor:
        return mean
