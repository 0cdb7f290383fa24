"""Yi and Ma's hierarchical Cauchy and double-exponential priors.

Yi, N. and Ma, S. (2012). Hierarchical shrinkage priors and model fitting for high-dimensional
generalized linear models. Statistical Applications in Genetics and Molecular Biology 11(6).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from shrinkzoo.models.assembly.factory import factory
from shrinkzoo.models.columns.groups import as_groups
from shrinkzoo.models.distributions.mixture import ABSENT, GammaRatio
from shrinkzoo.models.inputs.hyperparameters import is_infinite
from shrinkzoo.models.inputs.scalars import as_number, as_pair
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.terms.prior import Setting
from shrinkzoo.models.terms.scale_mixture import ScaleMixture, Weights
from shrinkzoo.models.terms.scales import (
    EXPECTED_SIZE,
    SIZEABLE,
    rate_for_expected_size,
    scale_for_mass,
    sizeable_share,
)

UNGROUPED_WEIGHT = 0.5
DEFAULT_SHAPE = 1.0
JEFFREYS = GammaRatio(peak=0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Hierarchical(ScaleMixture):
    """The prior with s integrated out, and the paper's own parameters, which its EM works in."""

    nu: float | None
    """None for the double exponential."""
    a: float
    s: Floats | None
    """None if s is learned."""
    group_prior: tuple[float, float]
    """What EM uses: the user's choice, or (0, 0) for the paper's flat prior on log b."""
    lacks_b: bool = False
    """Whether b was neither given nor has any group to be learned from, so that EM chooses it."""

    @property
    def learns_s(self) -> bool:
        return self.s is None and self.law != JEFFREYS

    def given(self, **values: Any) -> Self:
        nu, a, s = (values.pop(name, getattr(self, name)) for name in ("nu", "a", "s"))
        changes: dict[str, Any] = {"nu": nu, "a": a, "s": s}
        if self.law != JEFFREYS:
            law, base = _double_exponential(a, s) if nu is None else _student(nu, a, s)
            changes |= {"law": law, "base": base * np.ones(self.p)}
        if (b := values.pop("b", None)) is not None:
            changes["floor"] = b * np.ones(self.p)
        if (pair := values.pop("group_prior", None)) is not None:
            weights = tuple(replace(each, shape=pair[0], rate=pair[1]) for each in self.weights)
            changes |= {"group_prior": (pair[0], pair[1]), "weights": weights}
        return replace(super().given(**values), **changes)


def _student(nu: Any, a: Any, s: Any) -> tuple[GammaRatio, Any]:
    """The law and its base. tau**2 = s**2 nu / chi2(nu), and s**2 = Gamma(a, 1) / b: equation 6."""
    law = GammaRatio(peak=a if s is None else ABSENT, tail=nu / 2)
    return law, (1.0 if is_infinite(nu) else nu / 2) * (1.0 if s is None else s**2)


def _double_exponential(a: Any, s: Any) -> tuple[GammaRatio, Any]:
    """tau**2 = 2 Exponential(1) / s**2, and s = Gamma(a, 1) / b: equations 7 and 8."""
    if s is None:
        return GammaRatio(peak=1.0, tail=a, power=2), 2.0
    with np.errstate(divide="ignore"):
        return GammaRatio(peak=1.0), 2 / s**2


@factory
def hierarchical_cauchy(
    setting: Setting,
    *,
    groups: Any = None,
    nu: float = 1.0,
    a: float = 0.5,
    s: Any = None,
    b: Any = None,
    group_prior: tuple[float, float] | None = None,
) -> Hierarchical:
    """A GLM with beta_j ~ t(nu, scale s_j), s_j**2 ~ Gamma(a, b_k), and one b_k for each group.

    A large ``group_weight`` b_k shrinks its group hard.

    Parameters
    ----------
    X, y
        An (n, p) array, DataFrame or DataArray, and the n responses.
    groups
        One label per column (missing means ungrouped), a Series indexed by feature, or a mapping
        from group to names or positions. An ungrouped column has b = 0.5. With no groups at all and
        many columns, b expects a few sizeable effects, and ``fit_map`` sets it to leave out noise.
    nu
        Degrees of freedom. ``np.inf`` makes beta_j normal given s_j; 0 is the normal-Jeffreys prior.
    a
        Shape of the gamma prior on each s_j**2.
    s, b
        Fix one of them, as one number or one per feature. ``s=np.inf`` is a flat prior.
    group_prior
        (shape, rate) of a gamma prior on each b_k. Left out, EM uses the paper's flat prior on
        log b_k, and MCMC, for which that is improper, one that expects a few sizeable effects.
    **shared
        The arguments of every factory: see ``shrinkzoo.models``.
    """
    nu = as_number(nu, "nu", allow_zero=True, allow_infinite=True)
    a = as_number(a, "a")
    fixed = None if s is None else _fixed(s, "s", setting, allow_zero=nu == 0, allow_infinite=True)
    law, base = (JEFFREYS, 1.0) if nu == 0 else _student(nu, a, fixed)
    return _prior("hierarchical_cauchy", setting, law, base, -1.0, groups, nu, a, fixed, b, group_prior)


@factory
def hierarchical_de(
    setting: Setting,
    *,
    groups: Any = None,
    a: float = 0.5,
    s: Any = None,
    b: Any = None,
    group_prior: tuple[float, float] | None = None,
) -> Hierarchical:
    """A GLM with beta_j ~ Laplace(rate s_j), s_j ~ Gamma(a, b_k), and one b_k for each group.

    A small ``group_weight`` b_k shrinks its group hard. Fixing ``s`` gives the lasso, ``s=0`` a flat
    prior, and ``a=0, b=0`` the normal-Jeffreys prior. Other arguments are as in ``hierarchical_cauchy``.
    """
    jeffreys = s is None and np.ndim(b) == 0 and b == 0 and a == 0
    a = as_number(a, "a", allow_zero=jeffreys)
    fixed = None if s is None else _fixed(s, "s", setting, allow_zero=True)
    law, base = (JEFFREYS, 2.0) if jeffreys else _double_exponential(a, fixed)
    b = None if jeffreys else b
    return _prior("hierarchical_de", setting, law, base, 2.0, groups, None, a, fixed, b, group_prior)


def _fixed(
    value: Any, name: str, setting: Setting, *, allow_zero: bool = False, allow_infinite: bool = False
) -> Floats:
    values = setting.kept.vector(value, name)
    for extreme in (values.min(), values.max()):
        as_number(extreme, name, allow_zero=allow_zero, allow_infinite=allow_infinite)
    return values


def _prior(
    name: str,
    setting: Setting,
    law: GammaRatio,
    base: Any,
    exponent: float,
    groups: Any,
    nu: float | None,
    a: float,
    s: Floats | None,
    b: Any,
    group_prior: Any,
) -> Hierarchical:
    given_groups = as_groups(groups, setting.kept.given)
    prior = Hierarchical(
        name=name,
        p=setting.p,
        law=law,
        base=np.full(setting.p, base),
        floor=np.ones(setting.p),
        exponent=exponent,
        groups=given_groups.among(setting.kept.positions),
        nu=nu,
        a=a,
        s=s,
        group_prior=(0.0, 0.0)
        if group_prior is None
        else as_pair(group_prior, "group_prior", ("shape", "rate")),
    )
    if b is not None and not prior.learns_s:
        raise ValueError(
            "b is the rate of the prior on s, so it has no effect when s is fixed. Give only one."
        )
    learns_b = prior.learns_s and b is None and len(prior.groups) > 0
    lost_groups = prior.learns_s and b is None and len(given_groups) > 0  # Their columns are constant.
    if group_prior is not None and not (learns_b or lost_groups):
        raise ValueError("group_prior has no effect: it needs groups, and neither s nor b fixed.")

    if learns_b:
        grouped = prior.groups.grouped
        shape, rate = prior.group_prior
        if group_prior is None:
            share = sizeable_share(int(grouped.sum()))
            shape = DEFAULT_SHAPE
            rate = rate_for_expected_size(law, base, exponent, DEFAULT_SHAPE, share)
        weights = Weights("group_weight", prior.groups, shape, rate)
        prior = replace(prior, floor=np.where(grouped, 0.0, UNGROUPED_WEIGHT), weights=(weights,))
    elif prior.learns_s:
        floor = _fixed(_b_without_groups(law, base, exponent, setting.p) if b is None else b, "b", setting)
        prior = replace(prior, floor=floor, lacks_b=b is None)
    return prior


def _b_without_groups(law: GammaRatio, base: float, exponent: float, p: int) -> float:
    """The paper's value is for a few covariates. Among many features it would fit the noise."""
    if p <= 2 * EXPECTED_SIZE:
        return UNGROUPED_WEIGHT
    scale = scale_for_mass(law, base, SIZEABLE, 1 - sizeable_share(p))
    return float(min(scale, UNGROUPED_WEIGHT ** (exponent / 2)) ** (2 / exponent))
