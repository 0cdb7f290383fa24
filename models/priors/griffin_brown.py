"""The NEG prior and its relatives: beta_j ~ N(0, sigma**2 psi_j), with sigma = 1 outside the Gaussian family.

Griffin, J. E. and Brown, P. J. (2005). Alternative prior distributions for variable selection with
very many more variables than observations. Technical report, Universities of Warwick and Kent.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from shrinkzoo.models.assembly.factory import factory
from shrinkzoo.models.distributions.mixture import GammaRatio
from shrinkzoo.models.distributions.named import named_law
from shrinkzoo.models.inputs.scalars import as_number
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.terms import scales
from shrinkzoo.models.terms.prior import Setting
from shrinkzoo.models.terms.scale_mixture import GlobalLocal

TYPICAL_EFFECT = 2.0


@factory
def neg(
    setting: Setting,
    *,
    shape: float = 0.5,
    scale: float | None = None,
    mass: tuple[float, float] | None = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
) -> GlobalLocal:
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
    return _prior("neg", setting, shape, scale, mass, expected_size, typical_effect)


@factory
def normal_gamma(
    setting: Setting,
    *,
    shape: float = 0.1,
    scale: float | None = None,
    mass: tuple[float, float] | None = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
) -> GlobalLocal:
    """The normal-gamma prior: psi_j ~ Gamma(shape, 1 / (2 scale**2)). Arguments are as in ``neg``."""
    return _prior("normal_gamma", setting, shape, scale, mass, expected_size, typical_effect)


@factory
def student_t(
    setting: Setting,
    *,
    shape: float = 2.0,
    scale: float | None = None,
    mass: tuple[float, float] | None = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
) -> GlobalLocal:
    """A Student t prior with ``shape`` degrees of freedom. Arguments are as in ``neg``.

    Left out, ``scale`` has a half-Cauchy prior. ``fit_map`` holds it at that prior's median, which is
    chosen as ``neg``'s default is.
    """
    given = (shape, scale, mass, expected_size, typical_effect)
    return _prior("student_t", setting, *given, median=scales.default_scale)


@factory
def laplace(
    setting: Setting,
    *,
    scale: float | None = None,
    mass: tuple[float, float] | None = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
) -> GlobalLocal:
    """The Bayesian lasso, with density exp(-|beta| / scale) / (2 scale). Arguments are as in ``neg``.

    Left out, ``scale`` has a half-Cauchy prior. ``fit_map`` holds it at that prior's median, which
    gives the lasso with the universal threshold.
    """
    return _prior("laplace", setting, None, scale, mass, expected_size, typical_effect, median=_universal)


@factory
def ridge(
    setting: Setting, *, scale: float | None = None, mass: tuple[float, float] | None = None
) -> GlobalLocal:
    """A normal prior with standard deviation ``scale``, as a baseline. Arguments are as in ``neg``.

    Left out, ``scale`` has a half-Cauchy prior. ``fit_map`` holds it at that prior's median, where the
    features together explain as much variance as the noise.
    """
    return _prior("ridge", setting, None, scale, mass, median=_as_much_as_the_noise)


@factory
def horseshoe(
    setting: Setting, *, scale: float | None = None, mass: tuple[float, float] | None = None
) -> GlobalLocal:
    """The horseshoe, sqrt(psi_j) ~ HalfCauchy(scale), as a baseline. Arguments are as in ``neg``.

    Left out, ``scale`` has a half-Cauchy prior. ``fit_map`` holds it at that prior's median, which is
    chosen as ``neg``'s default is.
    """
    return _prior("horseshoe", setting, None, scale, mass, median=scales.default_scale)


@factory
def normal_jeffreys(setting: Setting) -> GlobalLocal:
    """The improper prior 1 / |beta|. Its posterior is improper too, so it is for ``fit_map`` only."""
    return _prior("normal_jeffreys", setting, None, 1.0)


def _prior(
    name: str,
    setting: Setting,
    shape: float | None,
    scale: float | None,
    mass: Any = None,
    expected_size: float | None = None,
    typical_effect: float | None = None,
    median: Callable[[GammaRatio, float, Setting], float] | None = None,
) -> GlobalLocal:
    """With ``median``, a scale that nothing sets is learned, and that rule gives its prior's median."""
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
        scale = scales.scale_for_mass(law, factor, *scales.as_mass(mass))
    elif expected_size is not None:
        effect = TYPICAL_EFFECT if typical_effect is None else as_number(typical_effect, "typical_effect")
        cost = setting.attainable_gain() / as_number(expected_size, "expected_size")
        scale = scales.scale_for_penalty(law, factor, effect, cost)
    else:
        scale = (median or scales.default_scale)(law, factor, setting)
    return GlobalLocal.of(name, law, factor, scale, setting.p, learned=median is not None and not given)


def _universal(law: GammaRatio, factor: float, setting: Setting) -> float:
    widest = scales.widest_scale(scales.penalty_slopes(law), setting) / np.sqrt(factor)
    return float(min(np.sqrt(setting.sampling_variance / (2 * np.log(setting.p + 1))), widest))


def _as_much_as_the_noise(law: GammaRatio, factor: float, setting: Setting) -> float:
    return float(np.sqrt(setting.n / setting.p * setting.sampling_variance))
