"""The response distributions, each written once as a PyTensor log density of the linear predictor.

The model's likelihood and EM's weights and working responses all come from ``logp``.
"""

from shrinkzoo.models.families.base import Family
from shrinkzoo.models.families.binary import Binomial, Probit
from shrinkzoo.models.families.cox import Cox
from shrinkzoo.models.families.gaussian import Gaussian
from shrinkzoo.models.families.log_link import Gamma, NegativeBinomial, Poisson
from shrinkzoo.models.families.ordinal import Ordinal
from shrinkzoo.models.families.student_t import StudentT
from shrinkzoo.models.families.unstated import Unstated
from shrinkzoo.models.inputs.scalars import as_choice

KINDS = (Gaussian, Binomial, Probit, Poisson, NegativeBinomial, Gamma, StudentT, Ordinal, Cox)
FAMILIES: dict[str, Family] = {kind.name: kind() for kind in KINDS}  # type: ignore[abstract]
UNSTATED: Family = Unstated()  # type: ignore[abstract]


def as_family(name: str) -> Family:
    return FAMILIES[as_choice(name, "family", FAMILIES)]


def recorded_family(name: str) -> Family:
    """That of a result, which may be a term's."""
    return UNSTATED if name == UNSTATED.name else as_family(name)
