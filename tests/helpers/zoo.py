"""Every factory, callable in one way."""

import numpy as np

import shrinkzoo as sz
from shrinkzoo.factories import PRIORS, takes
from shrinkzoo.fitting import refit

PRIORS = PRIORS
PROPER = [name for name in PRIORS if name != "normal_jeffreys"]
KINDS = [
    "hierarchical_de",
    "neg",
    "neg_group",
    "group_spike_slab",
    "sparse_group_spike_slab",
    "ising_spike_slab",
]
"""One prior for each algorithm."""


def build(prior, X, y, **arguments):
    """Pairs of columns are groups, and the graph is a chain."""
    p = X.shape[1]
    structure = {"groups": np.arange(p) // 2, "graph": [(j, j + 1) for j in range(p - 1)]}
    structure = {key: value for key, value in structure.items() if takes(prior, key)}
    return getattr(sz.models, prior)(X, y, **structure | arguments)


def draw(model, draws=200, seed=0):
    """A short run that skips the fixed costs of ``pm.sample``."""
    return refit.fit(
        model, "mcmc", seed, {"draws": draws, "tune": 30, "chains": 2, "sweeps": 2}, complete=True
    )
