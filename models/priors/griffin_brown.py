"""The NEG prior and its relatives: beta_j ~ N(0, sigma**2 psi_j), with sigma = 1 outside the Gaussian family.

Griffin, J. E. and Brown, P. J. (2005). Alternative prior distributions for variable selection with
very many more variables than observations. Technical report, Universities of Warwick and Kent.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from shrinkzoo.models.data.design import Design, prepare
from shrinkzoo.models.data.groups import one_group
from shrinkzoo.models.data.inputs import as_number, listed
from shrinkzoo.models.distributions.mixture import GammaRatio
from shrinkzoo.models.distributions.named import named_law
from shrinkzoo.models.priors import scales as calibration
from shrinkzoo.models.priors.scale_mixture import ScaleMixture, Weights
from shrinkzoo.models.regression import build, factory

TYPICAL_EFFECT = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Shrinkage(ScaleMixture):
    scale: float
    """The fixed scale or, where MCMC learns it, the prior median at which EM holds it."""


@factory
def neg(
    X: Any,
    y: Any,
    *,
    shape: float = 0.5,
    scale: float | None = None,
    mass: tuple[float, float] | None = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
    **shared: Any,
) -> pm.Model:
    """The normal-exponential-gamma prior: psi_j ~ Exponential(r_j), r_j ~ Gamma(shape, scale**2).

    Give at most one of ``scale``, ``mass`` and ``expected_size``. With none, the scale is that at
    which five effects are expected to exceed 0.5, or less if the mode would then keep much of the noise.
    Effects here are in working units, over sigma.

    Parameters
    ----------
    X, y
        An (n, p) array, DataFrame or DataArray, and the n responses.
    shape
        The paper's lambda. The smaller, the heavier the tails.
    scale
        The paper's gamma.
    mass
        (eps, probability): choose the scale that puts that probability on (-eps, eps).
    expected_size, typical_effect
        Section 3.3's rule for modes: choose the scale at which ``expected_size`` effects of size
        ``typical_effect`` (2 by default) cost as much as a perfect fit would gain.
    **shared
        The arguments of every factory: see ``shrinkzoo.models``.
    """
    return _model("neg", prepare(X, y, **shared), shape, scale, mass, expected_size, typical_effect)


@factory
def normal_gamma(
    X: Any,
    y: Any,
    *,
    shape: float = 0.1,
    scale: float | None = None,
    mass: tuple[float, float] | None = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
    **shared: Any,
) -> pm.Model:
    """The normal-gamma prior: psi_j ~ Gamma(shape, 1 / (2 scale**2)). Arguments are as in ``neg``."""
    return _model("normal_gamma", prepare(X, y, **shared), shape, scale, mass, expected_size, typical_effect)


@factory
def student_t(
    X: Any,
    y: Any,
    *,
    shape: float = 2.0,
    scale: float | None = None,
    mass: tuple[float, float] | None = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
    **shared: Any,
) -> pm.Model:
    """A Student t prior with ``shape`` degrees of freedom. Arguments are as in ``neg``."""
    return _model("student_t", prepare(X, y, **shared), shape, scale, mass, expected_size, typical_effect)


@factory
def laplace(
    X: Any,
    y: Any,
    *,
    scale: float | None = None,
    mass: tuple[float, float] | None = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
    **shared: Any,
) -> pm.Model:
    """The Bayesian lasso, with density exp(-|beta| / scale) / (2 scale). Arguments are as in ``neg``.

    Left out, ``scale`` has a half-Cauchy prior. ``fit_map`` holds it at that prior's median, which
    gives the lasso with the universal threshold.
    """
    return _model("laplace", prepare(X, y, **shared), None, scale, mass, expected_size, typical_effect)


@factory
def ridge(
    X: Any, y: Any, *, scale: float | None = None, mass: tuple[float, float] | None = None, **shared: Any
) -> pm.Model:
    """A normal prior with standard deviation ``scale``, as a baseline. Arguments are as in ``neg``.

    Left out, ``scale`` has a half-Cauchy prior. ``fit_map`` holds it at that prior's median, where the
    features together explain as much variance as the noise.
    """
    return _model("ridge", prepare(X, y, **shared), None, scale, mass)


@factory
def horseshoe(
    X: Any, y: Any, *, scale: float | None = None, mass: tuple[float, float] | None = None, **shared: Any
) -> pm.Model:
    """The horseshoe, sqrt(psi_j) ~ HalfCauchy(scale), as a baseline. Arguments are as in ``neg``.

    Left out, ``scale`` has a half-Cauchy prior. ``fit_map`` holds it at that prior's median, which is
    chosen as ``neg``'s default is.
    """
    return _model("horseshoe", prepare(X, y, **shared), None, scale, mass)


@factory
def normal_jeffreys(X: Any, y: Any, **shared: Any) -> pm.Model:
    """The improper prior 1 / |beta|. Its posterior is improper too, so it is for ``fit_map`` only."""
    return _model("normal_jeffreys", prepare(X, y, **shared), None, 1.0)


def _model(
    name: str,
    design: Design,
    shape: float | None,
    scale: float | None,
    mass: Any = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
) -> pm.Model:
    law, factor = named_law(name, shape)
    rules = {"scale": scale, "mass": mass, "expected_size": expected_size}
    given = [rule for rule, value in rules.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"{listed(given)} each set the prior's scale. Give only one.")
    if typical_effect is not None and expected_size is None:
        raise ValueError("typical_effect has no effect without expected_size.")

    if scale is not None:
        scale = as_number(scale, "scale")
    elif mass is not None:
        scale = calibration.scale_for_mass(law, factor, *calibration.as_mass(mass))
    elif expected_size is not None:
        effect = TYPICAL_EFFECT if typical_effect is None else as_number(typical_effect, "typical_effect")
        cost = calibration.attainable_gain(design) / as_number(expected_size, "expected_size")
        scale = calibration.scale_for_penalty(law, factor, effect, cost)
    else:
        scale = _default_scale(name, law, factor, design)

    learned = not given and name in ("laplace", "ridge", "horseshoe")
    weights = (Weights("scale", one_group(design.p), 1.0, scale, "half_cauchy", scalar=True),)
    prior = Shrinkage(
        name=name,
        law=law,
        base=np.full(design.p, factor),
        floor=np.full(design.p, 0.0 if learned else scale),
        exponent=2.0,
        weights=weights if learned else (),
        scales_with_sigma=design.family.name == "gaussian",
        scale=scale,
    )
    return build(design, prior)


def _default_scale(name: str, law: GammaRatio, factor: float, design: Design) -> float:
    if name not in ("ridge", "laplace"):
        return calibration.default_scale(law, factor, design)
    information = calibration.null_information(design) * design.mean_squares.mean()
    spread = design.p if name == "ridge" else 2 * design.n * np.log(design.p + 1)
    widest = calibration.widest_scale(calibration.penalty_slopes(law), design) / np.sqrt(factor)
    return float(min(1 / np.sqrt(information * spread), widest))
