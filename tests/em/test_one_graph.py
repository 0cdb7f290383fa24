"""Every way to a mode, under every family, against the log density of the model's own graph.

What each is compared with is in the table of docs/modes.md.
"""

import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special, stats

import shrinkzoo as sz
from helpers import zoo
from helpers.data import FAMILIES, OTHER_FAMILIES, any_problem
from shrinkzoo.models.likelihoods.density import WORST_RESIDUAL
from shrinkzoo.models.regression.description import describe

N, P = 80, 4
HELD = {
    "group_spike_slab": {"lam": 1.5, "pi0": 0.6},
    "sparse_group_spike_slab": {"t": 0.4, "pi0": 0.6, "pi1": 0.3},
}


class Graph:
    """The model's factors at any point, and with any shift of the linear predictor."""

    def __init__(self, model):
        self.model = plain = remove_value_transforms(model)
        self.names = [rv.name for rv in plain.basic_RVs]
        self.inputs = [each.name for each in plain.value_vars]
        self.function = pm.pytensorf.compile(plain.value_vars, plain.logp(sum=False), mode="FAST_COMPILE")

    def __call__(self, point, shift=0.0):
        self.model["offset"].set_value(np.full(N, shift))
        return dict(zip(self.names, self.function(*(point[name] for name in self.inputs)), strict=True))

    def total(self, point, without=()):
        return sum(np.sum(value) for name, value in self(point).items() if name not in without)

    def expansion(self, point, step=1e-3):
        """Each row's score and weight."""
        low, middle, high = (self(point, shift)["y"] for shift in (-step, 0.0, step))
        score, weight = (high - low) / (2 * step), (2 * middle - low - high) / step**2
        design = self.design
        is_compiled = not design.family.has_latent_normal
        return score, np.maximum(weight, (score / WORST_RESIDUAL) ** 2) if is_compiled else weight


def fitted(model, **options):
    with warnings.catch_warnings(action="ignore", category=sz.ConvergenceWarning):
        return sz.fit_map(model, **options)


def of_the_model(model, graph, fit):
    """A pole is capped: inside the resolution, the log density goes on along its tangent."""
    prior, design = describe(model).prior, graph.design
    beta = fit.point["beta"]
    if not prior.law.has_pole:
        return fit.logp
    unit = (
        fit.sigma if design.likelihood.is_quadratic else design.likelihood.reach * design.likelihood.unit
    ) / design.columns.scale[:P]
    least = prior.law.resolution * prior.scale * np.sqrt(prior.base) * unit
    size = np.maximum(np.abs(beta), least)
    at, beyond = (graph(fit.point | {"beta": size * factor})["beta"] for factor in (1, 1 + 1e-6))
    return graph.total(fit.point, ["beta"]) + np.sum(
        at + (at - beyond) / (1e-6 * size) * (size - np.abs(beta))
    )


def with_local_scales(model, graph, fit):
    """Yi and Ma keep log s and log b in the mode, and give the dispersion a rule of their own."""
    prior, design = describe(model).prior, graph.design
    beta, s = fit.point["beta"] / design.unit[:P], fit.local_scale.to_numpy()
    local = s if prior.nu is None else s**2
    of_beta = stats.laplace(0, 1 / s) if prior.nu is None else stats.cauchy(0, s)
    b = fit.group_weight.to_numpy()[np.arange(P) // 2]
    augmented = of_beta.logpdf(beta) + stats.gamma(prior.a, scale=1 / b).logpdf(local) + np.log(local)
    without = ["beta", "group_weight", design.family.spread_name]
    return (
        graph.total(fit.point, without)
        + augmented.sum()
        + graph(fit.point)["group_weight"].sum()
        + np.log(fit.group_weight).sum()
    )


def of_the_pattern(model, graph, fit):
    """The coefficients integrated out by Laplace's method, under a normal slab of the typical variance."""
    prior, design = describe(model).prior, graph.design
    on = fit.selected
    unit = (
        design.likelihood.reach * design.likelihood.unit
        if design.likelihood.spread is None or design.family.own
        else design.likelihood.spread * design.likelihood.unit
    )
    slab = np.sqrt(prior.held_slab * prior.excess)[prior.group_of][on] * unit / design.columns.scale[:P][on]
    sd = np.r_[
        slab * design.columns.scale[:P][on], [design.conjugate_sd * unit] * design.columns.has_intercept
    ]
    columns = design.columns[np.r_[np.flatnonzero(on), P : len(design.columns)]] * sd[:, None]
    information = (columns * graph.expansion(fit.point)[1]) @ columns.T
    total = (
        graph.total(fit.point, ["beta", "slab_variance"]) - np.sum((fit.point["beta"][on] / slab) ** 2) / 2
    )
    groups = on.reshape(-1, 2).any(axis=1)
    total += stats.bernoulli(0.4).logpmf(groups).sum()
    if prior.point_mass == "feature":
        total += stats.bernoulli(0.7).logpmf(on.reshape(-1, 2)[groups]).sum()
    return total - np.linalg.slogdet(np.eye(len(sd)) + information)[1] / 2


def assert_conditional_medians(X, graph, fit):
    """Under the likelihood's expansion about the fit, which is exact for a Gaussian response."""
    score, weight = graph.expansion(fit.point)
    for j, x in enumerate((X - X.mean(axis=0)).T):

        def log_prior(value, j=j):
            beta = np.where(np.arange(P) == j, value, fit.point["beta"])
            factors = graph(fit.point | {"beta": beta, "included": (beta != 0).astype("int8")})
            return factors["beta"].sum() + factors["included"].sum()

        grid = np.linspace(-5, 5, 200_000)
        change = np.r_[grid, 0.0] - fit.point["beta"][j]
        density = change * (x @ score) - change**2 * (weight @ x**2) / 2
        at_one = log_prior(1.0)  # The slab's log density is linear on either side of zero.
        density += np.r_[
            at_one + (log_prior(-2.0) - at_one) * (np.abs(grid) - 1) + np.log(grid[1] - grid[0]),
            log_prior(0.0),
        ]
        mass = special.softmax(density)
        assert float(fit.pip[j]) == pytest.approx(1 - mass[-1], abs=1e-4)
        below = np.cumsum(mass[:-1]) + mass[-1] * (grid > 0)
        assert float(fit.beta[j]) == pytest.approx(grid[np.searchsorted(below, 0.5)], abs=2e-4)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", zoo.PRIORS)
@pytest.mark.parametrize("family", FAMILIES + OTHER_FAMILIES)
def test_a_mode_follows_the_models_own_density(prior, family):
    X, y, arguments = any_problem(family, N, P, effects=(1.0, 0.0, 0.25))
    arguments |= HELD.get(prior, {}) | (
        {"group_prior": (2.0, 2.0), "unshrunk_sd": 3.0} if "hierarchical" in prior else {}
    )
    arguments |= {"sigma": 0.6} if prior in HELD and family == "gaussian" else {}
    with pm.Model() as model:
        zoo.build(prior, X, y, offset=pm.Data("offset", np.zeros(N)), **arguments)
    graph = Graph(model)
    graph.design = describe(model).design
    last = fitted(model)
    assert last.converged
    assert last.logp == pytest.approx(graph.total(last.point), abs=1e-8)
    if last.pip is not None:
        return assert_conditional_medians(X, graph, last)
    early = fitted(model, init=[0.0, 0.0, 0.5, 0.5] if prior in HELD else 0.3, max_iter=1)
    density = (
        of_the_pattern if prior in HELD else with_local_scales if "hierarchical" in prior else of_the_model
    )
    change = last.objective[-1] - early.objective[-1]
    assert abs(change) > 1e-3 or prior == "ridge"  # Which one step can solve.
    assert change == pytest.approx(
        float(density(model, graph, last) - density(model, graph, early)), abs=1e-4
    )
