import numpy as np
import pytest

import shrinkzoo as sz
from helpers.data import problem
from helpers.proofs import run_chain
from helpers.zoo import draw
from shrinkzoo.fitting import refit


def test_vague_weights_do_not_hide_an_effect_from_every_chain():
    X, y = problem(n=40, effects=(2.0,))
    pathways = {"u": [0, 1], "v": [2, 3], "w": [0, 4], "z": [0, 5]}
    model = sz.models.neg_group(X, y, groups=pathways, link="identity", alpha=0.001, gamma=0.001, g=1.0)
    result = refit.fit(model, "mcmc", 0, {"draws": 100, "tune": 50, "chains": 4})
    assert np.abs(result.posterior["beta"][1::2, :, 0].mean("draw") - 2).max() < 0.4


def test_a_prior_that_floats_cannot_hold_is_named():
    model = sz.models.hierarchical_de(*problem(), groups=[0, 0, 0, 1, 1, 1], a=0.01, group_prior=(0.001, 1))
    with pytest.warns(UserWarning, match="a=0.01 and a weight prior of shape 0.001"):
        draw(model, 5)


@pytest.mark.parametrize("shape", [0.1, 0.01])
def test_effects_that_vanish_and_return_are_judged_by_the_data(shape):
    X, y = problem(n=200, p=8, effects=(0.0,))
    model = sz.models.hierarchical_de(X, y, groups=np.arange(8) // 4, a=2.0, group_prior=(shape, shape))
    assert np.abs(run_chain(model, 5_000, sweeps=1)["beta"]).max() < 10 * y.std() / np.sqrt(200)
