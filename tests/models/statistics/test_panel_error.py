"""What a reference panel's error costs, and telling it from a wrong sample size."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import shrinkzoo as sz
from helpers.association import genotypes
from shrinkzoo.models.statistics.panel import NOVELTIES, RATES, Panel
from shrinkzoo.models.statistics.spectrum import Spectrum

pytestmark = pytest.mark.filterwarnings("ignore:The z of")
BIOBANK = 200_000


def decaying(rho, p=100):
    return rho ** np.abs(np.subtract.outer(range(p), range(p)))


def panel_of(z, R):
    spectrum = Spectrum.of(R, pd.RangeIndex(len(z)))
    return Panel(z, spectrum.values, spectrum.vectors, BIOBANK)


def drawn(R, size, rng):
    return rng.multivariate_normal(np.zeros(len(R)), R, size, method="cholesky")


def test_the_evidence_is_that_of_the_dense_normal_model():
    rng = np.random.default_rng(0)
    truth = decaying(0.8, 12)
    z = 20 * truth[2] - 15 * truth[9] + drawn(truth, None, rng)
    R = np.corrcoef(drawn(truth, 200, rng).T)
    error = panel_of(z, R).error()
    assert sorted(error.effects) == [2, 9]

    values, vectors = np.linalg.eigh(R)
    of_effects = (1 + np.max(z**2)) * R[:, [2, 9]] @ R[[2, 9]]
    densities = []
    for rate in RATES:
        for novelty in NOVELTIES:
            shape = values * (1 + rate * (12 - stats.rankdata(values))) ** 2 + rate * novelty
            covariance = (error.unexplained + rate * error.signal) * (vectors * shape) @ vectors.T
            densities.append(stats.multivariate_normal.logpdf(z, cov=covariance + of_effects))
    assert error.log_evidence == pytest.approx(
        special.logsumexp(densities) + 6 * np.log(2 * np.pi) - 2 * np.log(12)
    )


@pytest.mark.parametrize("size", [150, 1500])
def test_the_rate_is_one_over_the_size_of_a_panel_of_normal_rows(size):
    rng = np.random.default_rng(size)
    truth = decaying(0.9, 60)
    rates = []
    for _ in range(10):
        z = 40 * truth[10] + 30 * truth[45] + drawn(truth, None, rng)
        rates.append(panel_of(z, np.corrcoef(drawn(truth, size, rng).T)).error().rate)
    assert 0.6 < np.median(rates) * size < 1.4


@pytest.mark.parametrize(("size", "strength"), [(100, 8), (300, 30)])
def test_a_variant_with_no_effect_has_no_more_evidence_than_chance_gives(size, strength):
    """Its score, given the true effects, should be standard normal. Each variant has a copy, as is usual."""
    scores = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rows = np.tile(genotypes(1000 + size, 60, seed, rho=0.98), 2)
        study = stats.zscore(rows[size:]) / np.sqrt(1000)
        b = np.zeros(120)
        b[[5, 30, 55]] = strength * rng.choice([-1, 1], 3)
        z = study.T @ (study @ b + rng.normal(size=1000))
        reduction = sz.SummaryStatistics(z, np.corrcoef(rows[:size].T), BIOBANK).reduction
        residual = np.sqrt(BIOBANK - 1) * reduction.target - reduction.root @ b
        scores.append(residual @ reduction.root / np.linalg.norm(reduction.root, axis=0))
    assert 0.3 < np.median(np.mean(np.square(scores), axis=1)) < 1.1


def test_copies_of_variants_do_not_make_a_panel_pass_for_the_study():
    rng = np.random.default_rng(0)
    truth = decaying(0.9, 60)
    z = np.tile(30 * truth[20] + drawn(truth, None, rng), 2)
    assert sz.SummaryStatistics(z, np.tile(truth, (2, 2)), BIOBANK).in_sample
    assert not sz.SummaryStatistics(z, np.corrcoef(np.tile(drawn(truth, 200, rng), 2).T), BIOBANK).in_sample


@pytest.mark.parametrize(("rho", "panel"), [(0.5, None), (0.9, None), (0.99, None), (0.9, 2000)])
def test_a_sample_size_too_small_for_the_z_is_refused(rho, panel):
    rng = np.random.default_rng(0)
    truth = decaying(rho)
    z = 16 * truth[30] + 12 * truth[70] + drawn(truth, None, rng)
    R = truth if panel is None else np.corrcoef(drawn(truth, panel, rng).T)
    with pytest.raises(ValueError, match="n = 100 is too small"):
        sz.SummaryStatistics(z, R, n=100)
    assert sz.SummaryStatistics(z, R, n=5000).effective_n > 2500


def nearly_noiseless(n, seed):
    """The rows, and the z of three effects that explain about 99% of the trait."""
    rows = genotypes(n, 60, seed, rho=0.95)
    y = rows.iloc[:, [5, 30, 55]].sum(axis=1) + 0.12 * np.random.default_rng(seed).normal(size=n)
    r = rows.corrwith(y)
    return rows, r * np.sqrt((n - 2) / (1 - r**2))


def test_effects_that_explain_nearly_all_are_not_refused_with_more_variants_than_rows():
    for seed in range(5):
        rows, z = nearly_noiseless(40, seed)
        assert sz.SummaryStatistics(z, rows.corr(), 40).in_sample
        assert sz.SummaryStatistics(z, rows.corr().round(2), 40).n == 40


@pytest.mark.parametrize(("size", "rho"), [(50, 0.95), (500, 0.95), (500, 0.9)])
def test_nor_are_they_where_a_panel_makes_them_explain_more_than_all(size, rho):
    explained = []
    for seed in range(8):
        _, z = nearly_noiseless(300, seed)
        R = genotypes(size, 60, 100 + seed, rho).corr()
        assert sz.SummaryStatistics(z, R, 300).effective_n < 300
        r = (z / np.sqrt(z**2 + 298)).iloc[[5, 30, 55]]
        explained.append(r @ np.linalg.solve(R.loc[r.index, r.index], r))
    assert max(explained) > 1
