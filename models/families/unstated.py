"""What a term has in place of a family: the likelihood is whatever the user's model does with it."""

from dataclasses import dataclass

from shrinkzoo.models.families.base import Family
from shrinkzoo.models.families.parameters import LOCATION_SD
from shrinkzoo.models.numerics.arrays import Floats


@dataclass(frozen=True)
class Unstated(Family):
    """Its noise scale is the term's ``unit``."""

    name = "unstated"
    has_noise_scale = True
    unshrunk_sd = LOCATION_SD
    has_intercept = False

    def mean(self, eta: Floats) -> Floats:
        return eta

    def crude_eta(self, y: Floats, trials: Floats) -> Floats:
        return y
