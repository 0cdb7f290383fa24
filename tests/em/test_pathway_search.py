"""Pathways must help a mode where their effects are many and weak, and change nothing elsewhere."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import shrinkzoo as sz
from shrinkzoo.em.mixture.pathway_search import find_pathways
from shrinkzoo.em.mixture.variance_components import MixedModel
from shrinkzoo.models.regression.description import descriptions

N, P, SIZE = 120, 480, 12
LABELS = np.arange(P) // SIZE
DENSE = np.isin(LABELS, [3, 17])


def simulate(seed, effects):
    """X, its product with those effects under random signs, and unit noise."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P))
    return X, X @ (effects * rng.choice([-1, 1], P)), rng.normal(size=N)


def found_in(model):
    (description,) = descriptions(model)
    found = find_pathways(description.design, description.prior.groups)
    return [] if found is None else np.flatnonzero(found.effect_variance).tolist()


def test_the_ratios_maximise_the_penalised_restricted_likelihood():
    rng = np.random.default_rng(0)
    X, Z = rng.normal(size=(40, 14)), rng.normal(size=(40, 2))
    y = X[:, :10] @ rng.normal(size=10) + Z.sum(axis=1) + rng.normal(size=40)
    design = descriptions(sz.models.neg_group(X, y, covariates=Z))[0].design
    sets = [np.arange(6), np.arange(4, 10)]
    contrasts = linalg.null_space(design.columns[14:])

    def density(ratios, variance):
        blocks = [design.columns[members] @ contrasts for members in sets]
        shape = np.eye(37) + sum(ratio * rows.T @ rows for ratio, rows in zip(ratios, blocks, strict=True))
        signal = ratios @ [design.columns.mean_squares[members].sum() for members in sets]
        return stats.multivariate_normal(cov=variance * shape).logpdf(
            design.observed.y @ contrasts
        ) - np.log1p(signal)

    fit = MixedModel(design, design.observed.y).fit(sets, np.full(2, 0.01))
    reached = density(fit.ratios, fit.variance)
    best = optimize.minimize(lambda logs: -density(np.exp(logs[:2]), np.exp(logs[2])), np.zeros(3))
    assert fit.log_likelihood - 37 / 2 * np.log(2 * np.pi * np.e) == pytest.approx(reached)
    assert reached == pytest.approx(-best.fun, abs=0.02)


def test_perfect_groups_recover_the_60_weak_effects_of_table_7():
    rows = []
    for seed in range(6):
        data = sz.datasets.simulate_dense_blocks(30, random_seed=seed)
        fit = sz.fit_map(sz.models.neg_group(data.X, data.y, groups=data.groups))
        true = data.beta.values != 0
        assert fit.converged
        assert np.diff(fit.objective).min() > -1e-8
        rows.append([np.sum(true & ~fit.selected), np.sum(~true & fit.selected), fit.sigma / data.sigma])
    missed, false, sigma = np.mean(rows, axis=0)
    assert missed < 16
    assert false < 3
    assert sigma == pytest.approx(1, abs=0.2)


def test_overlapping_pathways_are_found_beside_lone_effects():
    effects = 0.5 * DENSE
    effects[[100, 300]] = 2
    X, signal, noise = simulate(1, effects)
    groups = {k: np.arange(k * SIZE, (k + 1) * SIZE).tolist() for k in range(P // SIZE)}
    groups |= {40 + k: list(range(k, P, 40)) for k in range(40)}
    model = sz.models.neg_group(X, signal + noise, groups=groups)
    fit = sz.fit_map(model)
    assert found_in(model) == [3, 17]
    assert np.sum(fit.selected != (effects != 0)) <= 3
    np.testing.assert_allclose(sz.fit_map(model, init=fit.beta).beta, fit.beta, atol=1e-4)
    assert sz.fit_map(model, n_starts=3, random_seed=0).selected[DENSE].sum() >= 21


@pytest.mark.parametrize("effect", [0.0, 0.8])
def test_groups_that_say_nothing_leave_the_mode_alone(effect):
    effects = np.zeros(P)
    effects[::100] = effect
    for seed in range(3):
        X, signal, noise = simulate(seed, effects)
        model = sz.models.neg_group(X, signal + noise, groups=LABELS)
        fit = sz.fit_map(model)
        assert found_in(model) == []
        assert np.sum(fit.selected != (effects != 0)) <= 2


def test_summary_statistics_find_the_same_pathways_and_sigma():
    X, signal, noise = simulate(2, 0.5 * DENSE)
    y = signal + noise
    correlations = np.corrcoef(X.T, y)
    r = correlations[-1, :-1]
    study = sz.SummaryStatistics(z=r * np.sqrt((N - 2) / (1 - r**2)), R=correlations[:-1, :-1], n=N)
    fit = sz.fit_map(sz.models.neg_group(study, groups=LABELS))
    expected = sz.fit_map(sz.models.neg_group(X, y, groups=LABELS))
    assert expected.selected[DENSE].sum() >= 21
    np.testing.assert_array_equal(fit.selected, expected.selected)
    assert fit.sigma == pytest.approx(expected.sigma / y.std(), rel=0.02)


@pytest.mark.heavy
@pytest.mark.parametrize("effects", [0.6 * DENSE, 2.0 * (np.arange(P) % 100 == 0)], ids=["dense", "lone"])
def test_a_learned_noise_scale_does_not_collapse(effects):
    X, signal, noise = simulate(3, effects)
    fit = sz.fit_map(sz.models.neg_group(X, signal + noise, groups=LABELS, family="student_t"), max_iter=100)
    assert fit.converged
    assert np.sum(fit.selected != (effects != 0)) <= 3


def test_the_default_prior_leaves_room_for_a_full_pathway():
    X, _, y = simulate(0, 0)

    def prior(rows=N, features=P, **options):
        options = {"groups": LABELS[:features]} | options
        made = descriptions(sz.models.neg_group(X[:rows, :features], y[:rows], **options))[0].prior
        return made.weights[-1].shape, made.base[0]

    shape, g = prior()
    even_shape, even_g = prior(active_share=1)
    assert even_shape == 1
    assert g == pytest.approx(1 / N, rel=0.02)
    assert shape * g == pytest.approx(even_g)
    assert prior(rows=20)[0] == pytest.approx(4 / 20, rel=0.06)
    assert prior(alpha=2, active_share=0.25)[0] == 0.5
    assert prior(alpha=2)[0] == 2
    assert prior(rows=12)[0] == 1
    for options in {"g": 0.1}, {"groups": None}, {"link": "identity"}, {"noise": "joint"}, {"features": 24}:
        assert prior(**options)[0] == 1
    with pytest.raises(ValueError, match="active_share must be at most 1"):
        prior(active_share=2)
