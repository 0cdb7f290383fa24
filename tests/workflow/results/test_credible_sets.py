import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from helpers.zoo import build, draw
from shrinkzoo.models.compat import FINDINGS_GROUP
from shrinkzoo.models.record import ABOUT, HIDDEN
from shrinkzoo.results.view import view_of


def linked(seed, effects=(0.8, -0.8)):
    """Ten blocks of four nearly identical columns, with effects on columns 1 and 22."""
    rng = np.random.default_rng(seed)
    X = np.repeat(rng.normal(size=(120, 10)), 4, axis=1) + 0.12 * rng.normal(size=(120, 40))
    return X * rng.choice([-1, 1], 40), rng.normal(size=120), np.array(effects)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", ["spike_slab", "ising_spike_slab", "sparse_group_spike_slab", "neg"])
def test_each_signal_gets_one_set_whose_figures_are_true(prior):
    X, noise, effects = linked(0)
    result = draw(build(prior, X, X[:, [1, 22]] @ effects + noise), 500)
    sets = sz.credible_sets(result)
    assert sorted({j // 4 for j in members}.pop() for members in sets["features"]) == [0, 5]
    for row in sets.itertuples():
        assert row.coverage >= 0.95
        assert row.purity == pytest.approx(np.abs(np.corrcoef(X[:, row.features].T)).min(), abs=1e-5)
    pd.testing.assert_frame_equal(sz.credible_sets(result, X=X), sets, atol=1e-5)


@pytest.mark.heavy
def test_sets_are_calibrated():
    hits = []
    for seed in range(25):
        X, noise, effects = linked(seed)
        result = draw(sz.models.spike_slab(X, X[:, [1, 22]] @ effects + noise), 300, seed)
        included = view_of(result).beta.of(np.arange(40)) != 0
        for row in sz.credible_sets(result).itertuples():
            hits.append(bool({1, 22} & set(row.features)))
            assert included[:, row.features].any(axis=1).mean() == pytest.approx(row.coverage)
    assert len(hits) >= 48
    assert np.mean(hits) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 50)


def test_noise_has_none_and_modes_are_refused():
    X, noise, _ = linked(0)
    model = sz.models.spike_slab(X, noise)
    result = draw(model)
    assert sz.credible_sets(result).empty
    assert {"features", "coverage", "purity"} <= set(sz.credible_sets(result).columns)
    with pytest.raises(ValueError, match="need a posterior"):
        sz.credible_sets(sz.fit_map(model))
    del result[FINDINGS_GROUP]["shrinkzoo_correlation_factor"]
    with pytest.raises(ValueError, match="Pass X="):
        sz.credible_sets(result)


@pytest.mark.parametrize("prior", ["ridge", "laplace", "hierarchical_de"])
def test_collinearity_is_not_an_effect(prior):
    found = []
    for seed in range(4):
        X, noise, effects = linked(seed)
        sets = sz.credible_sets(draw(build(prior, X, X[:, [1, 22]] @ effects + noise), seed=seed))
        found += [bool({1, 22} & set(members)) for members in sets["features"]]
    assert sum(found) >= 7
    assert len(found) - sum(found) <= 1


@pytest.mark.heavy
def test_a_light_tailed_prior_that_is_sure_of_every_neighbour_is_not_believed():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 400))
    X[:, 1:4] = X[:, [0]] + 0.3 * X[:, 1:4]
    result = draw(sz.models.ridge(X, 4 * X[:, 0] + rng.normal(size=300)))
    assert (sz.summary(result)["lfsr"][:4] == 0).all()
    assert sz.select(result, fdr=0.01) == [0]
    assert sz.credible_sets(result, 0.99)["features"].tolist() == [(0,)]


def test_a_group_prior_s_signal_is_a_group_or_the_groups_that_are_linked():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 20))
    X[:, 8:12] = X[:, 4:8] + 0.01 * X[:, 8:12]
    y = 2 * X[:, 2] + X[:, 5] + rng.normal(size=100)
    result = draw(sz.models.group_spike_slab(X, y, groups=np.arange(20) // 4), 500)
    sets = sz.credible_sets(result)
    assert sorted(map(sorted, sets["features"])) == [[0, 1, 2, 3], list(range(4, 12))]
    assert sets["lead"].min() == 2
    with pytest.warns(sz.ErrorRateWarning, match="whole groups"):
        sz.select(result, fdr=0.1)


def test_two_groups_that_share_a_null_column_are_two_signals():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 40))
    X[:, 4] = X[:, 3]
    model = sz.models.group_spike_slab(X, X[:, 0] + X[:, 7] + rng.normal(size=300), groups=np.arange(40) // 4)
    assert sorted(sz.credible_sets(draw(model))["lead"]) == [0, 7]


def test_a_continuous_posterior_with_no_record_needs_only_x():
    X, noise, effects = linked(0)
    result = draw(sz.models.neg(X, X[:, [1, 22]] @ effects + noise))
    for group in result.constant_data, result[FINDINGS_GROUP]:
        for key in [key for key in group.data_vars if key != ABOUT + HIDDEN]:
            del group[key]
    assert sorted(sz.credible_sets(result, X=X)["lead"] // 4) == [0, 5]
    with pytest.warns(sz.ErrorRateWarning, match="no prior-free tests"):
        sz.select(result, fdr=0.1)
