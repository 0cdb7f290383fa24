"""Spike-and-slab priors with a Laplace slab, and independent or Ising indicators.

Pungpapong, V., Zhang, M. and Zhang, D. (2013). Empirical Bayes variable selection using iterated
conditional modes/medians.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable
from scipy import optimize, special

from shrinkzoo.models.assembly.factory import factory
from shrinkzoo.models.columns.graph import kept_graph
from shrinkzoo.models.columns.groups import NO_GROUPS, Groups
from shrinkzoo.models.distributions.ising import Couplings, Ising
from shrinkzoo.models.distributions.law import Stream, add_variable, along
from shrinkzoo.models.distributions.refusals import refuse_gradient
from shrinkzoo.models.distributions.sparsity import Sparsity
from shrinkzoo.models.inputs.offsets import is_random
from shrinkzoo.models.inputs.scalars import as_number, as_probability, as_real
from shrinkzoo.models.numerics import ising, perfect, runaway
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.terms.prior import Prior, Setting
from shrinkzoo.models.terms.scales import EXPECTED_SIZE

ALPHA_RATE = 5.0
"""alpha ~ Exponential(this). It keeps the slab wider than the sampling error: a narrower slab is just
the spike again, and on pure noise would leave inclusion to the prior."""
USUAL_SD = 0.6
DOUBT = 0.05
WIDE_SD = 2.0
"""The log odds of inclusion are usually within about ``USUAL_SD`` of those that expect one effect. With
probability ``DOUBT`` they are instead within ``WIDE_SD`` of those that expect ``EXPECTED_SIZE``.

Among nearly identical features, one effect fits no better than the same effect split among twenty, so only
the prior can keep it whole. Data that need many effects pay for the wide part once, whatever their number."""
WIDE_SD_BESIDE_BACKGROUND = 0.7
"""It is nothing to effects that stand out, but keeps a crowd of them from passing for the background."""
MOST_PER_ROW = 0.5
MOST_SHARE = 0.25
"""Neighbours may take the expected size to this for each row, or to this share of the features if less."""
GIVEN_SIZE_SD = 0.5
"""Of a, about the value that ``expected_size`` implies."""
B_REACH = 4.0
"""In units of its scale, b's prior has next to no mass beyond this."""


@dataclass(frozen=True)
class Indicator:
    """1 with those log odds. PyMC would give its own Bernoulli a step of its own."""

    name = "Bernoulli"

    def logp(self, value: Tensor, log_odds: Tensor) -> Tensor:
        of_either = -pt.softplus(pt.switch(value > 0, -log_odds, log_odds))
        return pt.switch(pt.eq(value, 0) | pt.eq(value, 1), of_either, -np.inf)

    def draw(self, stream: Stream, log_odds: Tensor) -> Tensor:
        return (stream.uniform() < pt.sigmoid(log_odds)).astype("int8")

    def start(self, log_odds: Tensor) -> Tensor:
        return pt.zeros_like(log_odds)


@dataclass(frozen=True)
class LaplaceOrZero:
    """Zero where ``included`` is 0. It refuses a gradient, since a gradient sampler could not change that."""

    name = "LaplaceOrZero"
    has_point_mass = True

    def logp(self, value: Tensor, included: Tensor, rate: Tensor) -> Tensor:
        slab = pt.log(rate / 2) - rate * pt.abs(refuse_gradient(value))
        return pt.switch(included > 0, slab, pt.switch(pt.eq(value, 0), 0.0, -np.inf))

    def draw(self, stream: Stream, included: Tensor, rate: Tensor) -> Tensor:
        return included * pt.sign(stream.normal()) * pt.exp(stream.log_gamma(1.0)) / rate

    def start(self, included: Tensor, rate: Tensor) -> Tensor:
        return included / rate


@dataclass(frozen=True, eq=False, kw_only=True)
class SpikeSlab(Prior):
    """In working units. ``alpha``, ``a`` and ``b`` are None where they are learned.

    Without a graph, a is logit(omega) and b is 0.
    """

    name: str
    couplings: Couplings
    log_odds: Floats
    alpha: float | None
    a: float | None
    b: float | None
    sparsity: Sparsity
    """The prior of a."""
    b_scale: float = 1.0
    """Of b's half-normal prior."""
    groups: Groups = NO_GROUPS
    has_graph: bool
    root_n: float
    """The slab's rate is alpha times this, over sigma."""
    point_mass = "feature"

    @property
    def reserved(self) -> list[str]:
        values = {"alpha": self.alpha, "a" if self.has_graph else "omega": self.a, "b": self.b}
        return ["included", *(name for name, value in values.items() if value is None)]

    def given(self, **values: Any) -> Self:
        of_graph = [values[name] for name in ("a", "b", "log_odds") if isinstance(values.get(name), Variable)]
        if not self.couplings.lattice.exact and any(map(is_random, of_graph)):
            raise ValueError(
                "This graph has too many cycles for the Ising normaliser to be computed, so a, b and "
                "log_odds cannot be variables of your own. Give numbers, or leave a and b out to learn them."
            )
        changes: dict[str, Any] = {name: values.pop(name) for name in ("alpha", "a", "b") if name in values}
        if (log_odds := values.pop("log_odds", None)) is not None:
            changes["log_odds"] = log_odds * np.ones(len(self.log_odds))
        if "expected_size" in values and not self.has_graph:
            values["omega"] = values.pop("expected_size") / len(self.log_odds)
        if (omega := values.pop("omega", None)) is not None:
            changes["a"] = np.log(omega) - np.log1p(-omega)
        return replace(super().given(**values), **changes)

    def add_to_model(self, setting: Setting, dims: tuple[str, ...], noise: Tensor) -> dict[str, Tensor]:
        across = dims[1:] or None
        variables = (
            {"alpha": pm.Exponential("alpha", ALPHA_RATE, **along(across))} if self.alpha is None else {}
        )
        a = self.a
        if a is None and self.has_graph:
            a = variables["a"] = self.sparsity.add_log_odds("a", across)
        elif a is None:
            variables["omega"] = self.sparsity.add_probability("omega", across)
            a = pm.math.logit(variables["omega"])
        a = pt.as_tensor(a)
        if self.b is None:
            variables["b"] = self._add_b(a, across)
        # A graph joins the features, so they come last.
        if self.has_graph:
            b = variables.get("b", self.b)
            included = Ising("included", self.couplings, a, b, log_odds=self.log_odds, **along(dims[::-1]))
        else:
            included = add_variable("included", Indicator(), a[..., None], dims=dims[::-1])
        alpha: Tensor = variables.get("alpha", self.alpha)
        over_noise = alpha * self.root_n / noise
        rate = (over_noise[..., None] * setting.column_scale).T
        beta = add_variable("beta", LaplaceOrZero(), included.T, rate, dims=dims)
        return variables | {"included": included, "beta": beta}

    def _add_b(self, a: Tensor, dims: tuple[str, ...] | None) -> Tensor:
        region = self.couplings.region or perfect.Region()
        limit = pt.as_tensor(region.highest_b)[pt.lt(region.knots, a[..., None]).sum(axis=-1)]
        log = pm.distributions.transforms.log
        return pm.TruncatedNormal(
            "b", 0, self.b_scale, lower=0, upper=limit, default_transform=log, **along(dims)
        )


@factory
def spike_slab(
    setting: Setting,
    *,
    omega: float | None = None,
    expected_size: float | None = None,
    alpha: float | None = None,
) -> SpikeSlab:
    """Each beta_j is zero or, with probability ``omega``, Laplace with rate alpha sqrt(n - 1) / sigma.

    Parameters
    ----------
    X, y
        An (n, p) array, DataFrame or DataArray, and the n responses.
    omega, expected_size
        Fix the probability of inclusion, directly or as a number of features. Left out, it is learned.
    alpha
        Left out, MCMC learns it, and ``fit_map`` follows its option ``estimate_alpha``.
    **shared
        The arguments of every factory: see ``shrinkzoo.models``.
    """
    if expected_size is not None:
        if omega is not None:
            raise ValueError("omega and expected_size each set the sparsity. Give only one.")
        omega = _as_size(expected_size, setting) / setting.p
    prior = _prior("spike_slab", setting, scipy.sparse.csr_array((setting.p, setting.p)), alpha, 0.0)
    a = None if omega is None else special.logit(as_probability(omega, "omega"))
    sparsity = prior.sparsity._replace(highest=_highest_a(prior, setting.n) if a is None else math.inf)
    return replace(prior, has_graph=False, a=a, b=0.0, sparsity=sparsity)


@factory
def ising_spike_slab(
    setting: Setting,
    *,
    graph: Any,
    a: float | None = None,
    b: float | None = None,
    expected_size: float | None = None,
    log_odds: Any = 0.0,
    alpha: float | None = None,
) -> SpikeSlab:
    """As ``spike_slab``, but neighbours on a graph tend to be in together.

    Feature j's prior log odds are a + log_odds_j + b * (the weight of its edges to included features).

    Parameters
    ----------
    graph
        An edge list of names or positions, with optional weights; a SciPy sparse adjacency matrix; or a
        NetworkX graph. ``shrinkzoo.graphs`` builds common ones.
    a, b
        Left out, they are learned. Their prior is cut off before the values at which neighbours can hold
        each other in without any help from the data.
    expected_size
        In place of ``a``. With ``b`` given, it fixes a so that this many features are expected.
        Otherwise it centres a's prior, tightly, where it would be for b = 0.
    log_odds
        What is known beforehand about each feature.
    """
    prior = _prior("ising_spike_slab", setting, kept_graph(graph, setting.kept), alpha, log_odds)
    prior = replace(prior, a=None if a is None else as_real(a, "a"), b=None if b is None else as_real(b, "b"))
    lattice = prior.couplings.lattice
    most = min(MOST_PER_ROW * setting.n, MOST_SHARE * setting.p)
    sparsity = prior.sparsity._replace(highest=_highest_a(prior, MOST_PER_ROW * setting.n) - ising.LEAST_GAIN)
    if expected_size is not None:
        if a is not None:
            raise ValueError("a and expected_size each set the sparsity. Give only one.")
        size = _as_size(expected_size, setting)
        normal = (_a_for_size(prior, size, 0.0), GIVEN_SIZE_SD)
        sparsity = Sparsity(normal, normal, DOUBT)
        prior = prior if prior.b is None else replace(prior, a=_a_for_size(prior, size, prior.b))
    if prior.a is not None:
        sparsity = sparsity._replace(highest=math.inf)
    if prior.a is not None and prior.b is not None:
        _warn_if_all_switch_on(lattice, prior.a + prior.log_odds, prior.b)
    elif len(lattice.column):
        region = _region(prior, sparsity, most)
        sparsity = sparsity._replace(highest=min(sparsity.highest, region.highest_a))
        prior = replace(prior, couplings=replace(prior.couplings, region=region))
    return replace(prior, sparsity=sparsity)


def _highest_a(prior: SpikeSlab, most: float) -> float:
    """Beyond ``most`` effects the data say nothing of any one. Beyond half the features, one would be
    selected with no evidence of its own."""
    return _a_for_size(prior, min(most, len(prior.log_odds) / 2), 0.0)


def _region(prior: SpikeSlab, sparsity: Sparsity, most: float) -> perfect.Region:
    lattice = prior.couplings.lattice
    limits = runaway if lattice.exact else perfect
    if prior.b is None:
        return limits.region_for_b(lattice, prior.log_odds, B_REACH * prior.b_scale, most)
    region = limits.region_for_a(lattice, prior.log_odds, prior.b, most)
    mean, sd = sparsity.usual
    if region.highest_a < mean - sd and not lattice.exact:
        warnings.warn(
            f"On this graph b = {prior.b:.3g} is so strong that MCMC can learn a only below "
            f"{region.highest_a:.3g}, where few features will enter. Leave b out, weaken it, or give a too.",
            stacklevel=4,
        )
    return region


def _prior(
    name: str, setting: Setting, graph: scipy.sparse.csr_array, alpha: float | None, log_odds: Any
) -> SpikeSlab:
    log_odds = setting.kept.vector(log_odds, "log_odds")
    if not np.isfinite(log_odds).all():
        raise ValueError("log_odds must be finite. To keep a feature in for certain, pass it in covariates.")
    degree = np.abs(graph).sum(axis=1)
    one_effect = -float(special.logsumexp(log_odds))
    wide_sd = WIDE_SD_BESIDE_BACKGROUND if setting.has_background else WIDE_SD
    return SpikeSlab(
        name=name,
        has_graph=True,
        root_n=float(np.sqrt(setting.n - 1)),
        couplings=Couplings.of(graph),
        log_odds=log_odds,
        alpha=None if alpha is None else as_number(alpha, "alpha"),
        a=None,
        b=None,
        sparsity=Sparsity((one_effect, USUAL_SD), (one_effect + math.log(EXPECTED_SIZE), wide_sd), DOUBT),
        b_scale=6 / float(degree[degree > 0].mean()) if degree.any() else 1.0,
    )


def _as_size(value: float, setting: Setting) -> float:
    if as_number(value, "expected_size") >= setting.p:
        raise ValueError(f"expected_size must be below the number of features, {setting.p}, not {value}.")
    return float(value)


def _a_for_size(prior: SpikeSlab, size: float, b: float) -> float:
    def excess(a: float) -> float:
        field = a + prior.log_odds
        return (
            ising.expected_size(prior.couplings.lattice, field, b) if b else special.expit(field).sum()
        ) - size

    reach = 50 + np.abs(prior.log_odds).max() + abs(b) * np.abs(prior.couplings.graph).sum(axis=1).max()
    return float(
        optimize.brentq(excess, -reach, reach, xtol=1e-8 if prior.couplings.lattice.exact or not b else 1e-2)
    )


def _warn_if_all_switch_on(lattice: ising.Lattice, field: Floats, b: float) -> None:
    size = ising.expected_size(lattice, field, b)
    if size > max(len(field) / 2, 3 * special.expit(field).sum()):
        warnings.warn(
            f"With these a and b the prior expects {size:.0f} of {len(field)} features to be included: "
            "on this graph, neighbours switch each other on. Lower b or a, or give expected_size.",
            stacklevel=4,
        )
