"""Group and sparse-group spike-and-slab priors, for one response or several.

Liquet, B., Mengersen, K., Pettitt, A. N. and Sutton, M. (2017). Bayesian variable selection regression
of multivariate responses for group data. Bayesian Analysis 12(4), 1039-1067.

Overlapping groups follow Stingo, F. C., Chen, Y. A., Tadesse, M. G. and Vannucci, M. (2011). Incorporating
biological information into linear models: a Bayesian approach to the selection of pathways and genes.
Annals of Applied Statistics 5(3), 1978-2002.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.assembly.factory import conjugate_factory
from shrinkzoo.models.columns.groups import Groups, as_groups, with_singletons
from shrinkzoo.models.columns.kept import Kept
from shrinkzoo.models.distributions.covariance import half_log_det
from shrinkzoo.models.distributions.group_slabs import FeatureSlab, GroupSlab, Slab, SparseGroupSlab, Switch
from shrinkzoo.models.distributions.law import add_dimension, add_variable, along
from shrinkzoo.models.inputs.scalars import as_choice, as_number, as_probability
from shrinkzoo.models.inputs.tables import as_feature_vector
from shrinkzoo.models.numerics.arrays import Floats, Ints, Tensor
from shrinkzoo.models.record import SWITCH, Record
from shrinkzoo.models.terms.prior import Prior, Setting

RULES = ("global", "adaptive")
SHAPES = ("total", "Sigma")
NARROWEST = 4.0
"""A slab of fewer sampling variances than this is just the spike again: on pure noise it would leave every
inclusion probability near a half. The hyperpriors give such slabs 5%, and Monte Carlo EM stops there."""
TYPICAL = 4 * NARROWEST
"""q / lam**2 and t are each this many sampling variances over a chi-square with one degree of freedom."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupSelection(Prior):
    """What both priors share. A probability that is learned has a uniform prior."""

    name: str
    groups: Groups
    q: int
    sampling_variance: float
    held: Mapping[str, Any]
    """The hyperparameters that were given."""
    learned: list[str]
    slab_shape: Floats | None
    """With determinant 1, in working units. The slab's covariance is det(Sigma)**(1 / q) times this or, if
    it is None, Sigma itself."""
    noise_estimate: Floats | None = None
    adaptive: bool = False
    """Whether each group learns a lambda of its own."""

    joins_responses = True

    def width_for(self, slab: Any) -> dict[str, Any]:
        """The ``lam`` or ``t`` at which the slab's typical variance, over its covariance, is ``slab``."""
        raise NotImplementedError

    @property
    def held_slab(self) -> Floats | None:
        """The inverse of that for a given ``lam`` or ``t``, by group."""
        raise NotImplementedError

    @property
    def excess(self) -> Floats:
        """By group, the variance that a mode gives its effects, over the slab's typical one."""
        return np.ones(len(self.groups))

    def annotate(self, record: Record) -> Record:
        widths = {name: np.ravel(self.held[name]) for name in ("lam", "t") if name in self.held}
        distinct = {name: values if np.ptp(values) else values[:1] for name, values in widths.items()}
        notes = {name: " ".join(map(repr, values.tolist())) for name, values in distinct.items()}
        if self.q > 1:
            notes["slab_covariance"] = "Sigma" if self.slab_shape is None else "total"
        return replace(record, overlap="any" if self.overlaps else None, notes={**record.notes, **notes})

    @cached_property
    def overlaps(self) -> bool:
        return self.groups.overlap

    @cached_property
    def group_of(self) -> Ints:
        """Each feature's group or, if it has several, the smallest."""
        by_size = np.argsort(self.groups.sizes, kind="stable")
        holders = self.groups.membership[by_size].T.tocsr().sorted_indices()
        return by_size[holders.indices[holders.indptr[:-1]]]

    @property
    def narrowest_slab(self) -> float:
        return NARROWEST * self.sampling_variance

    @property
    def typical_slab(self) -> float:
        return TYPICAL * self.sampling_variance

    @property
    def reserved(self) -> list[str]:
        learned = [name for name in ("pi0", "pi1", "slab_variance") if name in self.learned]
        return ["Sigma", *learned, "included", "group_included", *[SWITCH] * self.overlaps]

    def given(self, **values: Any) -> Self:
        return replace(self, held={**self.held, **values})

    def _add_chances(self) -> dict[str, Tensor]:
        return {name: pm.Beta(name, 1, 1) for name in ("pi0", "pi1") if name in self.learned}

    def slab_covariance(self, noise: Floats) -> Floats:
        """From Sigma, in working units."""
        return noise if self.slab_shape is None else _size(noise) * self.slab_shape

    def _slab_tensor(self, setting: Setting, noise: Tensor) -> Tensor:
        """The same in original units, as a graph."""
        if not noise.ndim:
            return (noise**2).reshape((1, 1))
        if self.slab_shape is None:
            return noise
        units = np.array(setting.units)
        size = pt.exp(2 * (half_log_det(noise) - np.log(units).sum()) / self.q)
        return size * (self.slab_shape * np.outer(units, units))

    def _add_indicators(self, beta: Tensor, dims: tuple[str, ...], on: Tensor = 1) -> None:
        nonzero = pt.neq(beta, 0).reshape((-1, self.q)).any(axis=1).astype("int8")
        pm.Deterministic("included", nonzero, dims=dims[0])
        in_group = (on * _any_of(self.groups.membership, nonzero)).astype("int8")
        pm.Deterministic("group_included", in_group, dims=add_dimension("group", self.groups.names))


def _any_of(sets: Any, flags: Tensor) -> Tensor:
    """For each row of a sparse 0/1 matrix, whether any of its columns is flagged."""
    row, column = sets.nonzero()
    return pt.inc_subtensor(pt.zeros(sets.shape[0])[row], flags[column]) > 0


class WholeGroups(GroupSelection):
    point_mass = "group"

    def width_for(self, slab: Any) -> dict[str, Any]:
        lam = np.sqrt(self.q / slab)
        return {"lam": np.full(len(self.groups), lam) if self.adaptive else lam}

    @property
    def held_slab(self) -> Floats | None:
        return self.q / self.held["lam"] ** 2 if "lam" in self.held else None

    @property
    def excess(self) -> Floats:
        return 1 + 1 / (self.groups.sizes * self.q)

    def add_to_model(self, setting: Setting, dims: tuple[str, ...], noise: Tensor) -> dict[str, Tensor]:
        variables = self._add_chances()
        if "lam" in self.learned:
            each = add_dimension("group", self.groups.names) if self.adaptive else None
            scale = np.sqrt(self.q / self.typical_slab)
            variables["lam"] = pm.HalfNormal(_free_name("lam"), scale, **along(each))
        values = {**self.held, **variables}
        law = GroupSlab(setting.column_scale, self.q, len(dims) == 1, self.group_of)
        rate = np.sqrt(self.groups.sizes) * values["lam"]
        beta = add_variable("beta", law, self._slab_tensor(setting, noise), values["pi0"], rate, dims=dims)
        self._add_indicators(beta, dims)
        return variables | {"beta": beta}


class SparseGroups(GroupSelection):
    point_mass = "feature"

    def width_for(self, slab: Any) -> dict[str, Any]:
        return {"t": slab}

    @property
    def held_slab(self) -> Floats | None:
        return np.full(len(self.groups), self.held["t"]) if "t" in self.held else None

    def add_to_model(self, setting: Setting, dims: tuple[str, ...], noise: Tensor) -> dict[str, Tensor]:
        variables = self._add_chances()
        if "t" in self.learned:
            variables["t"] = pm.InverseGamma(_free_name("t"), 0.5, self.typical_slab / 2)
        values = {**self.held, **variables}
        slab = variables["slab_variance"] = pm.InverseGamma("slab_variance", 1, values["t"])
        form = (setting.column_scale, self.q, len(dims) == 1)
        law: Slab
        if self.overlaps:  # Then the switches cannot be summed out.
            each = add_dimension("group", self.groups.names)
            on = variables[SWITCH] = add_variable(SWITCH, Switch(), values["pi0"], dims=each)
            law, admission = FeatureSlab(*form), _any_of(self.groups.membership.T, on)
        else:
            law, admission = SparseGroupSlab(*form, self.group_of), values["pi0"]
        covariance = self._slab_tensor(setting, noise)
        beta = add_variable("beta", law, covariance, admission, values["pi1"], slab, dims=dims)
        self._add_indicators(beta, dims, variables.get(SWITCH, 1))
        return variables | {"beta": beta}


@conjugate_factory
def group_spike_slab(
    setting: Setting,
    *,
    groups: Any = None,
    lam: Any = None,
    pi0: float | None = None,
    slab_covariance: str | None = None,
) -> WholeGroups:
    """Whole groups are in or out (MBGL-SS; BGL-SS for one response).

    A group's coefficients are zero with probability ``pi0``. Otherwise each row is Normal(0, tau**2 V),
    with tau**2 ~ Gamma((m q + 1) / 2, m lam**2 / 2) for m features and q responses. V is the slab's
    covariance, which for one response is sigma**2.

    Parameters
    ----------
    X
        An (n, p) array, DataFrame or DataArray.
    y
        One response of any family, or a table of Gaussian ones, which may have gaps.
    groups
        One label per column, a Series indexed by feature, or a mapping from group to members.
        A feature in no group forms its own.
    lam
        A number, or one for each group. Left out or "global", one is learned, under a half-normal prior that
        keeps the slab wider than the sampling error. "adaptive" learns one for each group.
        ``em.monte_carlo_em`` gives the paper's point estimate.
    pi0
        Left out, it has a uniform prior.
    slab_covariance
        V, for several responses. "Sigma" is the paper's, under which effects that point the same way inflate
        Sigma. "total" is the responses' total covariance, scaled to Sigma's determinant, and leaves Sigma to
        the noise. It is the default if the responses clearly hold signal and the slab's width, ``lam`` or
        ``t``, is learned.
    k
        Sigma ~ InvWishart(q + 2, k I), whose mean is k I. Left out, the scale matrix is q times the
        residual covariance after stepwise regressions on features and groups.
    **shared
        The arguments of every factory: see ``shrinkzoo.models``.
    """
    adaptive = isinstance(lam, str) and as_choice(lam, "lam, if not a number,", RULES) == "adaptive"
    lam = None if lam is None or isinstance(lam, str) else _as_lam(lam, groups, setting.kept)
    read = as_groups(groups, setting.kept.given)
    shared = _shared(setting, read, pi0=_as_chance(pi0, "pi0"), lam=lam)
    shared |= _for_responses(setting, shared["groups"], slab_covariance, lam)
    return WholeGroups(name="group_spike_slab", adaptive=adaptive, **shared)


@conjugate_factory
def sparse_group_spike_slab(
    setting: Setting,
    *,
    groups: Any = None,
    t: float | None = None,
    pi0: float | None = None,
    pi1: float | None = None,
    slab_covariance: str | None = None,
) -> SparseGroups:
    """Groups are in or out, and so is each feature of a group that is in (MBSGS-SS and BSGS-SS).

    Such a feature is zero with probability ``pi1``, which is uniform if left out. Otherwise its row is
    Normal(0, tau**2 V), with tau ~ HalfNormal(s) and ``slab_variance`` s**2 ~ InvGamma(1, ``t``).
    Left out, ``t`` is learned, as ``lam`` is. Other arguments are as in ``group_spike_slab``.

    ``groups`` may overlap, as pathways do. A feature may then enter if any of its groups is on, and the
    variable ``group_on`` says which are.
    """
    chances = {"pi0": _as_chance(pi0, "pi0"), "pi1": _as_chance(pi1, "pi1")}
    t = None if t is None else as_number(t, "t")
    read = as_groups(groups, setting.kept.given, allow_overlap=True, strict_if_disjoint=True)
    shared = _shared(setting, read, **chances, t=t, slab_variance=None)
    shared |= _for_responses(setting, shared["groups"], slab_covariance, t)
    return SparseGroups(name="sparse_group_spike_slab", **shared)


def _for_responses(
    setting: Setting, groups: Groups, slab_covariance: str | None, width: Any
) -> dict[str, Any]:
    """The slab's shape, and an estimate of the noise.

    A shape that is taken from pure noise would fit it for nothing, where Sigma pays for q (q + 1) / 2
    parameters. So the evidence of signal must exceed that. A width that is given is in the paper's units.
    """
    if slab_covariance is not None:
        as_choice(slab_covariance, "slab_covariance", SHAPES)
    if setting.first_fit is None:
        return {"slab_shape": np.eye(1)}
    total, noise, evidence = setting.first_fit(groups)
    default = "total" if width is None and evidence > setting.q * (setting.q + 1) / 2 else "Sigma"
    shape = total / _size(total) if (slab_covariance or default) == "total" else None
    return {"slab_shape": shape, "noise_estimate": noise}


def _size(covariance: Floats) -> float:
    """The geometric mean of its eigenvalues."""
    return float(np.exp(np.linalg.slogdet(covariance)[1] / len(covariance)))


def _shared(setting: Setting, groups: Groups, **hyperparameters: Any) -> dict[str, Any]:
    kept = setting.kept
    return {
        "groups": with_singletons(groups.among(kept.positions), kept.names),
        "q": setting.q,
        "sampling_variance": setting.sampling_variance,
        "held": {name: value for name, value in hyperparameters.items() if value is not None},
        "learned": [name for name, value in hyperparameters.items() if value is None],
    }


def _as_chance(value: float | None, name: str) -> float | None:
    return None if value is None else as_probability(value, name)


def _as_lam(lam: Any, groups: Any, kept: Kept) -> Floats:
    given = with_singletons(as_groups(groups, kept.given), kept.given)
    values = as_feature_vector(lam, "lam", given.names, "group", given.holding(kept.positions))
    for extreme in (values.min(), values.max()):
        as_number(extreme, "lam")
    return values


def _free_name(name: str) -> str:
    """A user's model may well have a variable with a name as short as these."""
    model = pm.modelcontext(None)
    taken = model.name_for(name) in model.named_vars or name in model.coords
    return f"slab_{name}" if taken else name
