"""Griffin and Brown's (2005) priors, and two baselines. Their lambda is ``shape``, gamma ``scale``."""

from collections.abc import Callable

from shrinkzoo.models.distributions.mixture import GammaRatio
from shrinkzoo.models.inputs.scalars import as_choice, as_number

LAWS: dict[str, Callable[[float], tuple[GammaRatio, float]]] = {
    "neg": lambda shape: (GammaRatio(peak=1.0, tail=shape), 1.0),  # Equation 9
    "normal_gamma": lambda shape: (GammaRatio(peak=shape), 2.0),  # Equation 7
    "laplace": lambda _: (GammaRatio(peak=1.0), 2.0),  # Equation 4
    "student_t": lambda shape: (GammaRatio(tail=shape / 2), shape / 2),  # Equation 6
    "normal_jeffreys": lambda _: (GammaRatio(peak=0.0), 1.0),  # Equation 5
    "ridge": lambda _: (GammaRatio(), 1.0),
    "horseshoe": lambda _: (GammaRatio(peak=0.5, tail=0.5), 1.0),
}
DEFAULT_SHAPES = {"neg": 0.5, "normal_gamma": 0.1, "student_t": 2.0}


def named_law(name: str, shape: float | None = None) -> tuple[GammaRatio, float]:
    """The law, and the factor that turns the prior's scale**2 into the law's."""
    make = LAWS[as_choice(name, "prior", LAWS)]
    if name not in DEFAULT_SHAPES:
        if shape is not None:
            raise ValueError(f"{name} has no shape. Leave it out.")
        return make(1.0)
    return make(DEFAULT_SHAPES[name] if shape is None else as_number(shape, "shape"))
