"""The NEG prior with overlapping pathways.

Ročková, V. and Lesaffre, E. (2014). Incorporating grouping information in Bayesian variable selection
with applications in genomics. Bayesian Analysis 9(1), 221-258.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from shrinkzoo.models.assembly.factory import factory
from shrinkzoo.models.columns.groups import as_groups, one_group
from shrinkzoo.models.distributions.named import named_law
from shrinkzoo.models.inputs.scalars import as_choice, as_number
from shrinkzoo.models.record import Record
from shrinkzoo.models.terms import scales
from shrinkzoo.models.terms.prior import Setting
from shrinkzoo.models.terms.scale_mixture import ScaleMixture, Weights

NOISE_RULES = ("refit", "joint")
LEAST_SHARE = 0.05
"""The default ``active_share`` goes no lower. Chains would be slow to cross the weights' range."""
SIGNIFICANT = 1.96


@dataclass(frozen=True, eq=False, kw_only=True)
class Pathways(ScaleMixture):
    """``weights`` holds the baseline b_0 and then, if there are any, the pathways' weights."""

    noise: str
    active_share: float

    def given(self, **values: Any) -> Self:
        law = replace(self.law, tail=values.pop("a", self.law.tail))
        base = values.pop("g") * np.ones(self.p) if "g" in values else self.base
        shape = values.pop("alpha") * self.active_share if "alpha" in values else self.weights[0].shape
        rate = values.pop("gamma", self.weights[0].rate)
        weights = tuple(replace(each, shape=shape, rate=rate) for each in self.weights)
        return replace(super().given(**values), law=law, base=base, weights=weights)

    def annotate(self, record: Record) -> Record:
        """A pathway stands out if its weight is in the prior's tenth that shrinks least."""
        inverse = self.exponent > 0
        notable = float(self.weights[0].quantile(0.9 if inverse else 0.1))
        record = super().annotate(record)
        return replace(record, link="inverse" if inverse else "identity", notable_weight=notable)


@factory
def neg_group(
    setting: Setting,
    *,
    groups: Any = None,
    a: float = 1.0,
    link: str = "inverse",
    alpha: float = 1.0,
    gamma: float = 1.0,
    g: float | str | None = None,
    active_share: float | None = None,
    noise: str = "refit",
) -> Pathways:
    """beta_j ~ N(0, g sigma**2 tau_j**2), tau_j**2 ~ Exponential(lambda_j**2), lambda_j**2 ~ Gamma(a, 1 / h).

    h is the link of ``baseline_weight`` plus the ``group_weight`` of every group that holds j.

    Parameters
    ----------
    X, y
        An (n, p) array, DataFrame or DataArray, and the n responses.
    groups
        A mapping from pathway to names or positions, which may overlap, or one label per column.
        A feature in no group has the baseline weight alone.
    a
        The NEG's shape. The larger, the lighter the tails.
    link
        "inverse": h(x) = 1 / x and the weights are Gamma(alpha, gamma), so a large weight marks an
        important pathway. "identity": h(x) = x and they are InvGamma(alpha, gamma), so a small one does.
    g
        A number, or "rescaled" for the paper's 1 / n**2. Left out, it is chosen so that five effects
        are expected to exceed 0.5 sigma at typical weights. With ``noise="joint"`` it is at least 1 / n.
    active_share
        Multiplies ``alpha``. The lower it is, the more the prior expects a few pathways to hold all the
        effects. Left out, it is between 0.05 and 1, and as far as possible makes the default ``g`` a
        coefficient's sampling variance. It is 1 if ``g`` or another ``alpha`` is given, without groups,
        under the identity link, and with ``noise="joint"``.
    noise
        How ``fit_map`` finds a Gaussian sigma. "refit" estimates it beforehand. "joint" is the paper's
        joint mode, which collapses towards zero when p > n.
    **shared
        The arguments of every factory: see ``shrinkzoo.models``.
    """
    pathways = as_groups(groups, setting.kept.given, allow_overlap=True).among(setting.kept.positions)
    law, _ = named_law("neg", as_number(a, "a"))
    inverse = as_choice(link, "link", ["inverse", "identity"]) == "inverse"
    weight_law: Literal["gamma", "inverse_gamma"] = "gamma" if inverse else "inverse_gamma"
    exponent = 1.0 if inverse else -1.0
    alpha = as_number(alpha, "alpha")
    gamma = as_number(gamma, "gamma")

    def default_g(shape: float) -> float:
        typical = (1 + pathways.sizes.sum() / setting.p) * (shape / gamma) ** exponent
        inside = 1 - scales.sizeable_share(setting.p)
        return scales.scale_for_mass(law, typical**exponent, scales.SIZEABLE, inside) ** 2

    share = 1.0
    if active_share is not None:
        share = _as_share(active_share)
    elif g is None and alpha == 1 and len(pathways) and inverse and noise != "joint":
        share = _default_share(default_g(alpha) / gamma, setting)
    alpha *= share
    weights = [Weights("baseline_weight", one_group(setting.p), alpha, gamma, weight_law, scalar=True)]
    if len(pathways):
        weights.append(Weights("group_weight", pathways, alpha, gamma, weight_law))

    if isinstance(g, str):
        as_choice(g, "g, if not a number,", ["rescaled"])
        g = 1 / setting.n**2
    elif g is None:
        g = default_g(alpha)
        if noise == "joint":  # Its sigma collapses, and under a smaller g it would take the pathways along.
            g = max(g, 1 / setting.n)
    g = as_number(g, "g")
    return Pathways(
        name="neg_group",
        p=setting.p,
        active_share=share,
        law=law,
        base=np.full(setting.p, g),
        floor=np.zeros(setting.p),
        exponent=exponent,
        weights=tuple(weights),
        follows_noise=True,
        groups=pathways,
        noise=as_choice(noise, "noise", NOISE_RULES),
    )


def _default_share(even_variance: float, setting: Setting) -> float:
    """Spread evenly, five effects leave every pathway too narrow ever to hold many.

    A lower shape expects as many in all, but lets a few weights be far above the rest. It is lowered until
    such a weight gives effects of about a standard error. Where even a sizeable effect is hard to see, the
    data cannot pick out those few, and chains only lose by it. So it stays above 1 / that effect's z**2,
    and at 1 if that effect would not be significant.
    """
    z = scales.SIZEABLE / np.sqrt(setting.sampling_variance)
    if z < SIGNIFICANT:
        return 1.0
    return float(min(max(even_variance / setting.sampling_variance, 1 / z**2, LEAST_SHARE), 1))


def _as_share(value: float) -> float:
    if as_number(value, "active_share") > 1:
        raise ValueError(f"active_share must be at most 1, not {value}.")
    return float(value)
