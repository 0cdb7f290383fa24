"""The joint-distribution test of one move at a time. In a whole sweep the others would hide a wrong one.

The sweep runs as Python, with every other move switched off. The move itself runs compiled.
"""

from functools import cache

import numpy as np
import pytest

import shrinkzoo as sz
from helpers.proofs import Z_LIMIT, joint_z_scores
from shrinkzoo.samplers import group_selection, point_mass, scale_mixture
from shrinkzoo.samplers.kernels.groups import sweep as group_sweep
from shrinkzoo.samplers.kernels.mixture import sweep as mixture_sweep
from shrinkzoo.samplers.kernels.slab import sweep as slab_sweep

REPLICATES, REPEATS = 2_500, 6
SLAB = ["gibbs_pass", "swap_features", "flip_pairs", "draw_included", "_update_scales", "_update_couplings"]
GROUP = ["flip_groups", "flip_pairs", "draw_hyperparameters", "collapsed_moves"]
SPARSE = [*GROUP, "flip_features", "swap_features"]
GAUSSIAN = ["gaussian_sites", "gaussian_pairs", "swap_effects", "draw_block", "collapsed_sigma"]
SCALES = ["update_weights", "update_spread"]
COUNTS = ["random_walk_sites", "exact_sites"]
MIXTURE = [*GAUSSIAN, *SCALES, *COUNTS, "stretch"]
SAMPLERS = {
    "slab": (point_mass, slab_sweep, SLAB),
    "groups": (group_selection, group_sweep, SPARSE),
    "mixture": (scale_mixture, mixture_sweep, MIXTURE),
}
NEEDS = {"collapsed_moves": "draw_hyperparameters", "collapsed_sigma": "draw_block"}
"""The exact draws that a collapsed move cannot do without."""
CASES = [
    *[("slab", "ising", move) for move in SLAB],
    *[("groups", "group", move) for move in GROUP],
    *[("groups", "sparse", move) for move in SPARSE],
    *[("mixture", "gaussian", move) for move in GAUSSIAN + SCALES],
    *[("mixture", "poisson", move) for move in [*COUNTS, "draw_block"]],
    ("mixture", "binomial", "stretch"),
]


@cache
def small_model(kind):
    """Features 0 to 2 are linked, one of them negatively. The proposals between neighbours are lopsided."""
    rng, n = np.random.default_rng(0), 7
    X = rng.normal(size=(n, 5))
    X[:, 1:4] = X[:, [0]] * [1, -1, 1] + X[:, 1:4] * [0.3, 0.5, 1.5]
    groups, shared = ["u", "v", "u", "w", "u"], {"unshrunk_sd": 0.5}
    if kind == "ising":
        graph = [(0, 1, 1.5), (1, 3, 1.0), (2, 3, 0.5), (2, 4, 1.0)]
        options = {"graph": graph, "log_odds": np.linspace(-1, 1, 5), "expected_size": 1.5}
        return sz.models.ising_spike_slab(X, rng.normal(size=n), **options, **shared)
    if kind == "group":
        return sz.models.group_spike_slab(X, rng.normal(size=(n, 2)), groups=groups, lam=3.0, k=1, **shared)
    if kind == "sparse":
        y = rng.normal(size=(n, 2))
        return sz.models.sparse_group_spike_slab(X, y, groups=groups, t=0.2, k=1, **shared)
    pathways = {"u": [0, 2], "v": [2, 3]}
    return sz.models.neg_group(X, np.arange(n) % 2, groups=pathways, a=2, g=0.3, family=kind, **shared)


def isolate(monkeypatch, sampler, name):
    caller, sweep, moves = SAMPLERS[sampler]
    move = getattr(sweep, name)
    monkeypatch.setattr(caller, "advance", sweep.advance.py_func)
    for other in set(moves) - {name, NEEDS.get(name)}:
        monkeypatch.setattr(sweep, other, lambda *_: None)
    if name not in NEEDS:
        monkeypatch.setattr(sweep, name, lambda *arguments: [move(*arguments) for _ in range(REPEATS)])
    if sampler == "groups" and name not in NEEDS:  # The block draw stands down before a singular matrix.
        monkeypatch.setattr(sweep, "decompose", lambda *_: (None, np.nan, None))


def largest_z(kind, name):
    sweeps = REPEATS // 2 if name in NEEDS else 1
    return np.abs(joint_z_scores(small_model(kind), REPLICATES, sweeps=sweeps, moves_everything=False)).max()


@pytest.mark.heavy
@pytest.mark.parametrize(("sampler", "kind", "name"), CASES)
def test_a_move_alone_keeps_the_joint_distribution(sampler, kind, name, monkeypatch):
    isolate(monkeypatch, sampler, name)
    assert largest_z(kind, name) < Z_LIMIT
