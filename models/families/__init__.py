"""The response distributions, each written once as a PyTensor log density of the linear predictor.

The model's likelihood and EM's weights and working responses all come from ``logp``.
"""

from shrinkzoo.models.data.scalars import as_choice
from shrinkzoo.models.families.base import Family
from shrinkzoo.models.families.binary import Binomial, Probit
from shrinkzoo.models.families.gaussian import Gaussian
from shrinkzoo.models.families.log_link import Gamma, NegativeBinomial, Poisson

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Binomial(), Probit(), Poisson(), NegativeBinomial(), Gamma())
}


def as_family(name: str) -> Family:
    return FAMILIES[as_choice(name, "family", FAMILIES)]
