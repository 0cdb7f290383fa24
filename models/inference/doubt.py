"""A normal approximation to where one response's coefficients lie."""

from typing import NamedTuple

from shrinkzoo.models.numerics.arrays import Floats


class Doubt(NamedTuple):
    """Of some terms, in working units."""

    shift: Floats
    """From the mode to their mean."""
    root: Floats
    """Of their covariance."""
    rest: float
    """The variance that the other features add to a row's linear predictor."""
    spread: float
    """Sigma or the dispersion. A mode's own tends to be too small."""
    df: float
