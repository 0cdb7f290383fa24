"""The quick way to a low-rank R's eigenvectors gives what the slow one does."""

import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.models.statistics import spectrum


def study(digits):
    X, y = problem(n=80, p=300, rho=0.9, effects=(1.5,))
    r = np.corrcoef(X.T, y)
    return r[-1, :-1] * np.sqrt(78 / (1 - r[-1, :-1] ** 2)), r[:-1, :-1].round(digits)


@pytest.mark.parametrize(("digits", "is_quick"), [(16, True), (6, True), (2, False)])
def test_either_way_finds_the_same(digits, is_quick, monkeypatch):
    z, R = study(digits)
    assert (spectrum._leading((R + R.T) / 2) is not None) == is_quick
    quick = sz.SummaryStatistics(z, R, 80)
    monkeypatch.setattr(spectrum, "NARROW", 0)
    slow = sz.SummaryStatistics(z, R, 80)
    assert (quick.in_sample, quick.effective_n) == (slow.in_sample, slow.effective_n)
    np.testing.assert_allclose(*(each.factor @ each.factor.T for each in (quick, slow)), atol=1e-5)


def test_rotating_keeps_products_and_is_undone():
    z, R = study(16)
    found = spectrum.Spectrum.of(R, pd.RangeIndex(300))
    np.testing.assert_allclose(found.of_variants([3, 7]) @ found.rotate(z + 1), z[[3, 7]] + 1)
    np.testing.assert_allclose(found.back(found.of_effects([5]).T)[:, 0], R[5], atol=1e-10)
    weight = 1 / (found.all_values + 0.1)
    np.testing.assert_allclose(found.diagonal(weight), np.diag(np.linalg.inv(R + 0.1 * np.eye(300))))
