"""Group and sparse-group spike-and-slab priors, for one response or several.

Liquet, B., Mengersen, K., Pettitt, A. N. and Sutton, M. (2017). Bayesian variable selection regression
of multivariate responses for group data. Bayesian Analysis 12(4), 1039-1067.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.arrays import Floats, Ints, Tensor
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.data.groups import Groups, as_groups, with_singletons
from shrinkzoo.models.data.inputs import as_choice, as_feature_vector, as_number, as_probability
from shrinkzoo.models.data.noise import refitted_sigma
from shrinkzoo.models.data.responses import Responses, build_responses, prepare_responses
from shrinkzoo.models.distributions.group_slabs import GroupSlab, SparseGroupSlab
from shrinkzoo.models.distributions.law import add_variable
from shrinkzoo.models.numerics.evidence import Noise
from shrinkzoo.models.priors import scales as calibration
from shrinkzoo.models.regression import add_dimension, add_inclusion, build, factory

NARROWEST = 4.0
"""Monte Carlo EM keeps the slab's variance at least this many sampling variances. Left free on pure
noise it would shrink the slab onto the spike, and every inclusion probability would drift to a half."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupSelection:
    """Either prior, in working units. A probability that is None has a uniform prior."""

    name: str
    responses: Responses
    groups: Groups
    k: float
    pi0: float | None
    pi1: float | None = None
    lam: Floats | None = None
    """Each group's lambda, before its weight sqrt(m_g). None for the sparse-group prior."""
    t: float | None = None
    has_point_mass = True

    tune: ClassVar[Callable[["GroupSelection", bool], "GroupSelection"]]
    """Monte Carlo EM for ``lam`` (adaptive if asked) or ``t``. The samplers' package sets it."""

    @property
    def is_sparse(self) -> bool:
        return self.lam is None

    @property
    def group_of(self) -> Ints:
        return self.groups.membership.T.tocsr().indices.astype(np.int64)

    @property
    def noise(self) -> Noise:
        design = self.responses.first
        return Noise(design.spread is None, self.k if design.spread is None else design.spread**2, design.n)

    @property
    def narrowest_slab(self) -> float:
        design = self.responses.first
        information = calibration.null_information(design) * design.norms[: design.p].mean()
        return float(NARROWEST / information)

    @property
    def typical_variance(self) -> Floats:
        """For each feature, the slab's variance in units of Sigma: its mean, or else t."""
        if self.lam is None:
            return np.full(self.responses.first.p, self.t)
        sizes = self.groups.sizes
        return ((sizes * self.responses.q + 1) / (sizes * self.lam**2))[self.group_of]

    @property
    def hyperparameters(self) -> list[str]:
        return ["Sigma", "pi0", "pi1", "slab_variance", "included", "group_included"]

    @property
    def facts(self) -> dict[str, str]:
        slab = {"t": repr(self.t)} if self.lam is None else {"lam": " ".join(map(repr, _distinct(self.lam)))}
        return {"point_mass": "feature" if self.is_sparse else "group", "k": repr(self.k)} | slab

    def add_to_model(self, design: Design, features: str, sigma: Tensor) -> dict[str, Tensor]:
        return self.add_coefficients((features,), pt.as_tensor((sigma * design.y_scale) ** 2).reshape((1, 1)))

    def add_coefficients(self, dims: tuple[str, ...], covariance: Tensor) -> dict[str, Tensor]:
        design, fixed = (
            self.responses.first,
            {"pi0": self.pi0} | ({"pi1": self.pi1} if self.is_sparse else {}),
        )
        variables = {name: pm.Beta(name, 1, 1) for name, value in fixed.items() if value is None}
        layout = (self.group_of, design.scale[: design.p], self.responses.q, len(dims) == 1)
        law: GroupSlab | SparseGroupSlab
        if self.lam is None:
            law, variables["slab_variance"] = (
                SparseGroupSlab(*layout),
                pm.InverseGamma("slab_variance", 1, self.t),
            )
        else:
            law = GroupSlab(*layout, np.sqrt(self.groups.sizes) * self.lam)
        beta = add_variable("beta", law, covariance, *(fixed | variables).values(), dims=dims)
        in_group = law.by_group(add_inclusion(beta, dims[0])) > 0
        pm.Deterministic(
            "group_included", in_group.astype("int8"), dims=add_dimension("group", self.groups.names)
        )
        return variables | {"beta": beta}


@factory
def group_spike_slab(
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    lam: Any = None,
    pi0: float | None = None,
    k: float | None = None,
    **shared: Any,
) -> pm.Model:
    """Whole groups are in or out (MBGL-SS; BGL-SS for one response).

    A group's coefficients are zero with probability ``pi0``. Otherwise each row is Normal(0, tau**2 Sigma),
    with tau**2 ~ Gamma((m q + 1) / 2, m lam**2 / 2) for m features and q responses.

    Parameters
    ----------
    X
        An (n, p) array, DataFrame or DataArray.
    y
        One Gaussian, binomial or probit response, or a table of Gaussian ones, which may have gaps.
    groups
        One label per column, a Series indexed by feature, or a mapping from group to members.
        A feature in no group forms its own.
    lam
        A number, or one for each group. Left out or "global", Monte Carlo EM finds one now, and
        every chain shares it. "adaptive" finds one for each group.
    pi0
        Left out, it has a uniform prior.
    k
        Sigma ~ InvWishart(q + 2, k I), whose mean is k I. Left out, k is the responses' mean residual
        variance after a stepwise regression.
    **shared
        The arguments of every factory: see ``shrinkzoo.models``.
    """
    prior = _prior("group_spike_slab", prepare_responses(X, y, **shared), groups, pi0, k)
    if lam is None or isinstance(lam, str):
        adaptive = as_choice(lam or "global", "lam, if not a number,", ["global", "adaptive"]) == "adaptive"
        start = np.full(len(prior.groups), np.sqrt(prior.responses.q / _wide_slab(prior)))
        return _build(GroupSelection.tune(replace(prior, lam=start), adaptive))
    kept = prior.responses.first.kept
    given = with_singletons(as_groups(groups, kept.given), kept.given)
    values = as_feature_vector(lam, "lam", given.names, "group", given.holding(kept.positions))
    for extreme in (values.min(), values.max()):
        as_number(extreme, "lam")
    return _build(replace(prior, lam=values))


@factory
def sparse_group_spike_slab(
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    t: float | None = None,
    pi0: float | None = None,
    pi1: float | None = None,
    k: float | None = None,
    **shared: Any,
) -> pm.Model:
    """Groups are in or out, and so is each feature of a group that is in (MBSGS-SS and BSGS-SS).

    Such a feature is zero with probability ``pi1``, which is uniform if left out. Otherwise its row is
    Normal(0, tau**2 Sigma), with tau ~ HalfNormal(s) and ``slab_variance`` s**2 ~ InvGamma(1, ``t``).
    Left out, ``t`` comes from Monte Carlo EM. Other arguments are as in ``group_spike_slab``.
    """
    prior = _prior("sparse_group_spike_slab", prepare_responses(X, y, **shared), groups, pi0, k)
    prior = replace(prior, pi1=None if pi1 is None else as_probability(pi1, "pi1"))
    if t is None:
        return _build(GroupSelection.tune(replace(prior, t=_wide_slab(prior)), False))
    return _build(replace(prior, t=as_number(t, "t")))


def _prior(
    name: str, responses: Responses, groups: Any, pi0: float | None, k: float | None
) -> GroupSelection:
    design = responses.first
    as_choice(design.family.name, f"family, for {name},", ["gaussian", "binomial", "probit"])
    read = with_singletons(as_groups(groups, design.kept.given).among(design.kept.positions), design.features)
    pi0 = None if pi0 is None else as_probability(pi0, "pi0")
    if design.spread is not None and k is not None:
        raise ValueError(
            "k is the prior mean of the noise variance, which this model does not learn. Leave it out."
        )
    if design.spread is None and k is None:
        k = float(np.mean([refitted_sigma(each) ** 2 for each in responses.designs]))
    return GroupSelection(
        name=name, responses=responses, groups=read, pi0=pi0, k=1.0 if k is None else as_number(k, "k")
    )


def _wide_slab(prior: GroupSelection) -> float:
    """Where Monte Carlo EM starts. From a narrow slab it can settle on many groups that each do a little."""
    design = prior.responses.first
    signal = np.mean(prior.responses.stacked("y_spread") ** 2) / prior.noise.scale
    return max(float(min(signal, 100.0) / design.mean_squares.mean()), prior.narrowest_slab)


def _build(prior: GroupSelection) -> pm.Model:
    if prior.responses.names is None:
        return build(prior.responses.first, prior, noise_scale=prior.k)
    return build_responses(prior.responses, prior, prior.k, prior.add_coefficients)


def _distinct(values: Floats) -> list[float]:
    return values[: 1 if np.ptp(values) == 0 else None].tolist()
