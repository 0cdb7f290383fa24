"""BLAS threads spin on a busy machine, so repeated linear algebra runs on one, and then lets go."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

import shrinkzoo as sz
from helpers.association import summarise
from helpers.data import problem
from shrinkzoo.results.linkage import Linkage
from shrinkzoo.samplers.slab.transition import SpikeSlabTransition

X, y = problem(p=8)


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def sample(**options):
    return sz.sample(sz.models.spike_slab(X, y), 20, tune=10, chains=2, quiet=True, random_seed=0, **options)


def term():
    with pm.Model():
        sz.terms.ridge(X)


CALLS = {
    "factory": (scipy.linalg, "svd", lambda: sz.models.spike_slab(X, y, background=True)),
    "term": (pm.Model, "register_rv", term),
    "statistics": (scipy.linalg, "eigh", lambda: summarise(pd.DataFrame(X), y)),
    "chains": (SpikeSlabTransition, "advance", sample),
    "chains that keep only nonzero effects": (
        SpikeSlabTransition,
        "advance",
        lambda: sample(store="nonzero"),
    ),
    "findings": (scipy.linalg, "qr", sample),
    "credible sets": (Linkage, "correlations", lambda: sz.credible_sets(sample())),
    "a mode's intervals": (np.linalg, "solve", lambda: sz.fit_map(sz.models.ridge(X, y)).uncertainty),
}


@pytest.mark.parametrize("call", CALLS)
def test_blas_is_held_to_one_thread_and_then_let_go(call, monkeypatch):
    owner, name, run = CALLS[call]
    original, seen = getattr(owner, name), set()

    def watched(*arguments, **options):
        seen.update(threads())
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, watched)
    with threadpool_limits(2, "blas"):
        run()
        assert seen == {1}
        assert threads() == {2}
