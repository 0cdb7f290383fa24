"""The reference for Ročková and Lesaffre's algorithm, and the joint mode beside it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import shrinkzoo as sz
from reproductions import rockova_printed


@pytest.mark.parametrize("a", [0.5, 1, 3])
def test_the_moments_are_equation_6_and_its_correction(a):
    size, h, sigma = np.array([0, 0.3, 2.0]), np.array([0.5, 4.0, 2.0]), 0.8
    z = size * np.sqrt(h) / sigma
    v = 2 * a + 1
    printed, corrected = (rockova_printed.moments(size, h, sigma, a, each) for each in (False, True))
    for r in 1, 2:
        cylinder = special.pbdv(-v - r, z)[0]
        factor = h ** ((r + 1) / 2) / (sigma * special.gamma(a) * 2 ** (a + r / 2))
        np.testing.assert_allclose(printed[r - 1], factor * np.exp(z**2 / 4) * cylinder, rtol=1e-5)
        expected = (h / 2) ** (r / 2) * special.poch(v, r) * cylinder / special.pbdv(-v, z)[0]
        np.testing.assert_allclose(corrected[r - 1], expected, rtol=1e-5)


def joint_mode(data):
    model = sz.models.neg_group(data.X, data.y, groups=data.groups, g=1.0, standardize=False, intercept=False)
    return sz.fit_map(model, init=1.0, init_sigma=1.0, noise="joint", tol=1e-4)


def test_once_corrected_it_finds_the_joint_mode():
    data = sz.datasets.simulate_group_sizes(n=500, random_seed=0)
    variant = rockova_printed.Variant(corrects_moments=True, corrects_sigma=True, standardises=False)
    found = rockova_printed.fit(data.X.values, data.y.values, pd.get_dummies(data.groups).values, variant)
    mode = joint_mode(data)
    np.testing.assert_allclose(found.beta, mode.beta, atol=1e-3)
    np.testing.assert_allclose(found.weights[1:], mode.group_weight, atol=1e-3)
    assert found.sigma == pytest.approx(mode.sigma, rel=1e-4)


@pytest.mark.heavy
def test_the_joint_mode_misses_no_more_than_in_table_7():
    studies = [sz.datasets.simulate_dense_blocks(30, random_seed=seed) for seed in range(8)]
    missed = [np.sum((data.beta.values != 0) & ~joint_mode(data).selected) for data in studies]
    assert np.mean(missed) < 10.6
