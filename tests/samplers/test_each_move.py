"""The joint-distribution test of one move at a time. In a whole sweep the others would hide a wrong one.

The sweep runs as Python, with every other move switched off. The move itself runs compiled.
"""

import itertools
from collections import Counter
from functools import cache
from unittest import mock

import numpy as np
import pytest

import shrinkzoo as sz
from helpers.proofs import Z_LIMIT, joint_z_scores, mean_and_error, run_chain
from shrinkzoo.models.numerics import ising
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers.groups import collapsed
from shrinkzoo.samplers.groups import sweep as group_sweep
from shrinkzoo.samplers.groups import transition as group_selection
from shrinkzoo.samplers.groups.switches import Switches
from shrinkzoo.samplers.mixture import sweep as mixture_sweep
from shrinkzoo.samplers.mixture import transition as scale_mixture
from shrinkzoo.samplers.slab import sweep as slab_sweep
from shrinkzoo.samplers.slab import transition as point_mass

REPLICATES, REPEATS = 2_500, 12
SLAB = ["visit_features", "survey_features", "swap_features", "flip_pairs", "flip_paths", "redraw_locus"]
SLAB += ["redraw_active", "draw_unshrunk", "update_scales", "update_couplings"]
GROUP = ["flip_groups", "flip_pairs", "draw_hyperparameters", "collapsed_moves"]
SPARSE = [*GROUP, "flip_features", "swap_features"]
OVERLAP = [*SPARSE, "trade_groups"]
SIZEABLE = ["swap_effects", "births_and_deaths", "walk_effects", "stretch"]
GAUSSIAN = ["gaussian_sites", "redraw_block", "collapsed_sigma", *SIZEABLE]
SCALES = ["update_weights", "update_spread"]
COUNTS = ["random_walk_sites", "exact_sites", "small_sites", "redraw_pairs"]
MIXTURE = [*GAUSSIAN, *SCALES, *COUNTS, "update_ceiling"]
ACTIVE = ["redraw_active", "walk_active"]
SAMPLERS = {
    "slab": (point_mass, slab_sweep, [*SLAB, *ACTIVE]),
    "groups": (group_selection, group_sweep, [*OVERLAP, *ACTIVE]),
    "mixture": (scale_mixture, mixture_sweep, MIXTURE),
}
NEEDS = {"collapsed_moves": "draw_hyperparameters", "collapsed_sigma": "redraw_block"}
"""The exact draws that a collapsed move cannot do without."""
UNLESS_OPTIONAL = ("draw_unshrunk",)
"""It is made in a sweep that leaves an optional move out."""
CASES = [
    *[("slab", "learned" if "update" in move else "fixed", move) for move in SLAB],
    ("slab", "exchange", "update_couplings"),
    ("slab", "plain", "update_scales"),
    ("slab", "loopy", "flip_paths"),
    *[("mixture", kind, move) for kind in ("global scale", "normal") for move in SCALES],
    *[("groups", "group", move) for move in GROUP],
    *[("groups", "sparse", move) for move in SPARSE],
    *[("groups", "overlap", move) for move in OVERLAP],
    *[("mixture", "gaussian", move) for move in GAUSSIAN + SCALES],
    ("mixture", "strong", "redraw_pairs"),
    *[("mixture", "poisson", move) for move in [*COUNTS, "redraw_block"]],
    *[("mixture", "binomial", move) for move in ("stretch", "births_and_deaths")],
    *[
        ("mixture", "capped gaussian", move)
        for move in [*GAUSSIAN, *SCALES, "redraw_pairs", "update_ceiling"]
    ],
    *[("mixture", "capped poisson", move) for move in [*COUNTS, "redraw_block"]],
    ("mixture", "capped binomial", "stretch"),
    *[("groups", kind, "draw_hyperparameters") for kind in ("global", "adaptive", "learned t")],
    *[("slab", "skewed slab", move) for move in [*SLAB[:6], *ACTIVE, "update_scales"]],
    *[("groups", "skewed overlap", move) for move in SPARSE],
    *[("groups", "skewed group", move) for move in GROUP],
]


@cache
def small_model(kind):
    """Feature 0 is linked to all the others, and they hardly to each other, so proposals are lopsided."""
    rng, n = np.random.default_rng(0), 7
    basis = np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=(n, 5))]))[0][:, 1:]
    X = basis @ [
        [1, 1, -1, 1, 1],
        [0, 0.7, 0.7, 0, 0],
        [0, 0, 0, 0.7, -0.7],
        [0, 0.1, 0, 0, 0],
        [0, 0, 0, 0.1, 0],
    ]
    groups, shared = ["u", "v", "u", "w", "u"], {"unshrunk_sd": 0.5}
    if kind.endswith("overlap"):
        groups = {"u": [0, 2, 4], "v": [0, 1], "w": [3], "x": [0, 1, 2, 3]}
    if kind in ("fixed", "learned"):
        graph = [(0, 1, 2.5), (0, 3, 0.2), (2, 3, 0.5), (2, 4, 2.5)]
        # A narrow slab lets moves be accepted often, which gives the test its power.
        options = {"a": -1.0, "b": 0.8, "alpha": 1.5} if kind == "fixed" else {"expected_size": 1.5}
        log_odds = np.linspace(-0.5, 0.5, 5)
        return sz.models.ising_spike_slab(
            X, rng.normal(size=n), graph=graph, log_odds=log_odds, **options, **shared
        )
    if kind.startswith("skewed"):  # No Gaussian is near this likelihood, so the correction matters.
        y, shared = np.arange(n) % 3 + 1, shared | {"family": "gamma"}
        if kind == "skewed slab":
            graph = [(0, 1, 2.5), (0, 3, 0.2), (2, 3, 0.5), (2, 4, 2.5)]
            return sz.models.ising_spike_slab(
                X, y, graph=graph, a=-1.0, b=0.8, log_odds=np.linspace(-0.5, 0.5, 5), **shared
            )
        if kind == "skewed group":
            return sz.models.group_spike_slab(X, y, groups=groups, lam=2.0, **shared)
        return sz.models.sparse_group_spike_slab(X, y, groups=groups, t=0.3, **shared)
    if kind == "plain":
        return sz.models.spike_slab(X, rng.normal(size=n), **shared)
    if kind == "loopy":
        graph = [(0, 1, 1.0), (1, 2, 0.5), (0, 2, 1.0), (2, 3, 1.5), (3, 4, 1.0)]
        return sz.models.ising_spike_slab(X, rng.normal(size=n), graph=graph, a=-1, b=1, alpha=1.0, **shared)
    if kind == "global scale":
        return sz.models.laplace(X, rng.normal(size=n), **shared)
    if kind == "normal":  # With no local variance, a centred coefficient bears on its weight directly.
        return sz.models.ridge(X, np.arange(n) % 3 + 1, family="gamma", **shared)
    if kind == "exchange":
        with mock.patch.object(ising, "MOST_WORK", 0):
            return sz.models.ising_spike_slab(X, rng.normal(size=n), graph=np.ones((5, 5)), **shared)
    if kind == "group":
        return sz.models.group_spike_slab(X, rng.normal(size=(n, 2)), groups=groups, lam=3.0, k=1, **shared)
    if kind in ("global", "adaptive"):
        return sz.models.group_spike_slab(X, rng.normal(size=(n, 2)), groups=groups, lam=kind, k=1, **shared)
    if kind in ("sparse", "learned t"):
        y, t = rng.normal(size=(n, 2)), 0.2 if kind == "sparse" else None
        return sz.models.sparse_group_spike_slab(X, y, groups=groups, t=t, k=1, **shared)
    if kind == "overlap":
        options = {"t": 0.2, "k": 1, "slab_covariance": "total"}
        return sz.models.sparse_group_spike_slab(
            X, rng.normal(size=(n, 2)), groups=groups, **options, **shared
        )
    if kind.startswith("capped"):  # The ceiling is low, so that it binds.
        options = {"family": kind.split()[1], "expected_size": 3.5, "slab_scale": 0.7}
        return sz.models.regularized_horseshoe(X, np.arange(n) % 2, **options, **shared)
    if kind == "strong":  # Heavy tails give hints, and make the guided proposal unlike the prior.
        return sz.models.neg(X, rng.normal(size=n), shape=0.2, scale=0.1, **shared)
    pathways = {"u": [0, 2], "v": [2, 3]}
    return sz.models.neg_group(X, np.arange(n) % 2, groups=pathways, a=2, g=1.0, family=kind, **shared)


def isolate(monkeypatch, sampler, name):
    caller, sweep, moves = SAMPLERS[sampler]
    move = getattr(sweep, name)
    monkeypatch.setattr(caller, "advance", sweep.advance.py_func)
    for other in set(moves) - {name, NEEDS.get(name)}:
        monkeypatch.setattr(sweep, other, lambda *arguments: arguments[-1])
    monkeypatch.setattr(sweep, "note", lambda *_: None)
    monkeypatch.setattr(sweep, "rounds", lambda *_: int(name not in UNLESS_OPTIONAL))
    if sampler == "mixture":
        monkeypatch.setattr(sweep, "move_sizeable", sweep.move_sizeable.py_func)
    if name not in NEEDS:
        monkeypatch.setattr(sweep, name, lambda *arguments: [move(*arguments) for _ in range(REPEATS)][-1])
    if sampler == "groups" and name not in NEEDS:
        monkeypatch.setattr(sweep, "_draw_all", lambda *_: None)


def largest_z(kind, name):
    sweeps = REPEATS // 4 if name in NEEDS else 1
    # A move on a pair changes few of the effects, and an error in it shows faintly.
    replicates = 4 * REPLICATES if (kind, name) == ("fixed", "flip_pairs") else REPLICATES
    return np.abs(joint_z_scores(small_model(kind), replicates, sweeps=sweeps, one_move=True)).max()


@pytest.mark.heavy
@pytest.mark.parametrize(("sampler", "kind", "name"), CASES)
def test_a_move_alone_keeps_the_joint_distribution(sampler, kind, name, monkeypatch):
    isolate(monkeypatch, sampler, name)
    assert largest_z(kind, name) < Z_LIMIT


def test_each_proposal_on_groups_reports_its_own_ratio():
    """Adds, drops and swaps share one move, where they could hide each other. Here they are counted."""
    transition = group_selection.GroupTransition(describe(small_model("group")), 1)
    prior, hyper, rng = transition.prior, np.array([0.7, 0.5, 1.0, 1.0]), np.random.default_rng(0)
    counts, ratios, group_of = Counter(), {}, transition.model.group_of
    for old in itertools.product([0, 1], repeat=3):
        for _ in range(3_000):
            trial = np.array(old, dtype=float)[group_of]
            switches = Switches(np.array(old), trial.astype(int), group_of)
            ratio = collapsed.propose_groups(rng, prior, hyper, transition.groups, switches, trial)
            if not np.isnan(ratio):
                new = tuple(np.sign(np.bincount(group_of, trial)))
                counts[old, new] += 1
                ratios[old, new] = ratio
    common = [(old, new) for old, new in counts if min(counts[old, new], counts[new, old]) > 50]
    assert any(sum(old) == sum(new) for old, new in common)
    for old, new in common:
        forth, back = counts[old, new], counts[new, old]
        expected = (sum(new) - sum(old)) * np.log(0.3 / 0.7) + np.log(back / forth)
        assert abs(ratios[old, new] - expected) < Z_LIMIT * np.sqrt(1 / forth + 1 / back)


@pytest.mark.heavy
def test_a_pair_with_strong_hints_has_its_exact_posterior(monkeypatch):
    """Data from the prior seldom hint at both effects. These always do, so every proposal density counts."""
    isolate(monkeypatch, "mixture", "redraw_pairs")
    X, a, b = np.array([[4.0, 5.4], [0.0, 2.6], [0.0, 0.0]]), 1.0, 0.05
    y = X @ [2.4, -1.5]
    model = sz.models.hierarchical_de(X, y, a=a, b=b, sigma=1.0, standardize=False, intercept=False)
    # The prior is a generalised double Pareto, so the posterior can be summed on a grid.
    axis = np.arange(-6, 6, 0.01) + 0.005
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    log_prior = -(a + 1) * np.log1p(np.abs(grid) / b).sum(axis=1)
    density = np.exp(log_prior - 0.5 * np.sum((y - grid @ X.T) ** 2, axis=1))
    exact = np.average(np.abs(grid), axis=0, weights=density)
    mean, error = mean_and_error(np.abs(run_chain(model, 2_000, sweeps=1)["beta"]))
    assert error.max() < 0.03
    assert np.abs((mean - exact) / error).max() < Z_LIMIT
