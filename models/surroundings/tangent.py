"""A tensor to first order in some of its inputs, and what is left of it once they have explained it."""

from collections.abc import Mapping

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.likelihoods.density import signs
from shrinkzoo.models.numerics.arrays import Floats, Ints, Tensor
from shrinkzoo.models.numerics.subsets import SubsetSearch
from shrinkzoo.models.surroundings.linear import replaced

AS_WRITTEN = Mode(linker="py", optimizer=None)
"""These graphs are run too seldom to be worth rewriting."""
SCREENED = 200
ROUNDS = 2
"""So many columns of a Jacobian are worked out in a round: those most correlated with what is left."""
PROBES = 30
ROUNDING = 1e-10


class Tangent:
    """``tensor`` is flattened, and so are those inputs of ``point`` that it reads, into one vector."""

    def __init__(self, tensor: Tensor, point: Mapping[Tensor, Floats]) -> None:
        read = set(ancestors([tensor]))
        point = {each: value for each, value in point.items() if each in read}
        flat = pt.cast(tensor.ravel(), "float64")
        weights, direction = pt.dvectors(2)
        slopes = pt.grad(flat @ weights, list(point), disconnected_inputs="ignore")
        slope = pt.concatenate([each.ravel() for each in slopes])
        # The slope is linear in the weights, so its own gradient is the Jacobian times the direction.
        change = pt.grad(slope @ direction, weights, disconnected_inputs="ignore")
        givens = {each: pt.constant(value, dtype=each.dtype) for each, value in point.items()}
        value, self._slope, self._change = (
            pytensor.function(inputs, replaced(output, givens), mode=AS_WRITTEN, on_unused_input="ignore")
            for inputs, output in (([], flat), ([weights], slope), ([weights, direction], change))
        )
        self.value: Floats = value()
        self.size = sum(np.size(each) for each in point.values())

    def slope(self, weights: Floats) -> Floats:
        """The weights times the Jacobian."""
        return self._slope(weights)

    def change(self, direction: Floats) -> Floats:
        """The Jacobian times the direction."""
        return self._change(np.zeros(len(self.value)), direction)


def unexplained_spread(residual: Tangent, entries: Ints) -> float:
    """Of those entries, after least squares on the inputs that clearly matter, as in ``data.noise``.

    It is 0 if nothing is left. An input that only scales the residual, as sigma may, explains none of it.
    """

    def centred(values: Floats) -> Floats:
        return values[entries] - values[entries].mean()

    def scores(values: Floats) -> Floats:
        weights = np.zeros(len(residual.value))
        weights[entries] = values - values.mean()
        return np.abs(residual.slope(weights))

    y = centred(residual.value)
    total = float(np.linalg.norm(y))
    df = len(y) - 1
    if not total > 0:
        return 0.0
    left = y = y / total
    lengths = np.sqrt(np.mean([scores(signs(len(y), seed)) ** 2 for seed in range(PROBES)], axis=0))
    untried = np.flatnonzero(lengths > 0)
    columns = np.zeros((0, len(y)))
    subset = np.arange(0)
    for _ in range(ROUNDS):
        tried, untried = np.split(untried[np.argsort(-scores(left)[untried] / lengths[untried])], [SCREENED])
        for j in tried:
            change = residual.change(np.eye(1, residual.size, j)[0])
            length = np.linalg.norm(centred(change))
            if length > ROUNDING * np.linalg.norm(change) and not _are_parallel(change, residual.value):
                columns = np.vstack([columns, centred(change) / length])
        if len(tried) and len(columns) and df > 1:
            subset, _ = SubsetSearch(columns, y, df, len(untried)).best()
            left = y - np.linalg.lstsq(columns[subset].T, y)[0] @ columns[subset]
    if np.linalg.norm(left) < ROUNDING:
        return 0.0
    drawn_in = FAMILIES["student_t"].crude_eta(left, np.ones(len(y)))
    return total * float(drawn_in.std(ddof=1 + len(subset)))


def _are_parallel(one: Floats, other: Floats) -> bool:
    return bool(
        np.linalg.norm(one - other * (one @ other) / (other @ other)) < ROUNDING * np.linalg.norm(one)
    )
