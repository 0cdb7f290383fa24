"""Which groups hold an effect: the probabilities, the tests, and what they select."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import shrinkzoo as sz
from helpers.data import any_problem
from shrinkzoo.models.compat import from_groups, groups_of

DISJOINT = {"one": [0], "few": [1, 2, 3], "many": list(range(4, 30))}
OVERLAPPING = DISJOINT | {"across": [0, 1, 4, 5, 6]}
PATHWAYS = {"sparse": range(12), "shares": [0, *range(12, 20)], "null": range(20, 35), "huge": range(35, 200)}
PRIOR_DRAWS = 3000


def prior_as_posterior(model):
    """A result whose draws are PyMC's own from the prior."""
    names = [variable.name for variable in model.free_RVs]
    drawn = pm.sample_prior_predictive(
        PRIOR_DRAWS, model, var_names=names, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    groups = groups_of(drawn)
    return from_groups({"posterior": groups["prior"], "constant_data": groups["constant_data"]})


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("prior", "family", "options"),
    [
        ("neg_group", "gaussian", {"groups": OVERLAPPING, "standardize": False, "intercept": False}),
        ("neg_group", "student_t", {"groups": OVERLAPPING, "link": "identity", "a": 3}),
        ("hierarchical_cauchy", "gaussian", {"groups": DISJOINT}),
        ("hierarchical_de", "gamma", {"groups": DISJOINT}),
        ("hierarchical_de", "gaussian", {"groups": DISJOINT, "s": np.linspace(20, 60, 40), "sigma": 0.7}),
    ],
)
def test_both_probabilities_match_draws_from_the_prior(prior, family, options):
    X, y, _ = any_problem(family, p=40)
    X = (X + 1) * np.geomspace(0.3, 3, 40)
    result = prior_as_posterior(getattr(sz.models, prior)(X, 5 * y, family=family, **options))
    draws = result.posterior
    sigma = draws["sigma"].values[0, :, None] if "sigma" in draws else options.get("sigma", 1.0)
    sizeable = np.abs(draws["beta"].values[0]) * X.std(axis=0, ddof=1) / sigma > 0.5
    expected = np.array([sizeable[:, members].any(axis=1).mean() for members in options["groups"].values()])
    assert np.any((expected > 0.1) & (expected < 0.9))

    table = sz.summary_groups(result)
    np.testing.assert_allclose(table["sizeable"], expected)
    error = np.sqrt(expected * (1 - expected) / PRIOR_DRAWS)
    assert np.all(np.abs(table["prior_sizeable"] - expected) < 3.5 * error + 0.002)
    assert not table["selected"].any()  # Though the largest group probably holds one.


def sparse_pathways(seed, effect, **options):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 200))
    return sz.models.neg_group(X, effect * X[:, 0] + rng.normal(size=80), groups=PATHWAYS, **options)


@pytest.mark.filterwarnings("ignore::shrinkzoo.ConvergenceWarning")
def test_one_gene_selects_its_pathways_from_a_mode_and_from_a_posterior(tmp_path):
    model = sparse_pathways(0, 1.0, active_share=1)
    fit = sz.fit_map(model)
    assert fit.group_weight.max() < 1e-6
    posterior = sz.sample(model, 150, tune=50, chains=2, cores=1, random_seed=0, quiet=True)
    for result in fit, posterior:
        table = sz.summary_groups(result)
        assert table.index[table["selected"]].tolist() == ["sparse", "shares"]
        assert sz.select(result, hierarchical=True) == [0]
        shown = [label.get_text() for label in sz.plots.group_weights(result).get_yticklabels()]
        assert set(shown[:2]) == {"sparse", "shares"}
        sz.save(result, path := tmp_path / f"{type(result).__name__}.nc")
        pd.testing.assert_frame_equal(sz.summary_groups(sz.load(path)), table, check_index_type=False)
    assert table.loc["huge", "prior_sizeable"] > 0.8


def test_a_mode_selects_next_to_nothing_from_noise():
    selected = [sz.summary_groups(sz.fit_map(sparse_pathways(seed, 0.0)))["selected"] for seed in range(10)]
    assert np.sum(selected) <= 1


def test_noise_features_that_prop_each_other_up_select_no_group():
    """Neither passes alone. Beside the other, one passes Bonferroni's test and one does not."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(np.c_[np.ones(60), rng.normal(size=(60, 3))])[0][:, 1:]
    y = basis[:, 0]
    X = rng.normal(size=(60, 200))
    X -= basis @ (basis.T @ X)
    X[:, 0] = basis @ [0.44, np.sqrt(1 - 0.44**2), 0]
    X[:, 10] = basis @ [0.36, -0.26, np.sqrt(1 - 0.36**2 - 0.26**2)]
    fit = sz.fit_map(sz.models.neg_group(X, y, groups=np.arange(200) // 10, g=1.0))
    assert sz.select(fit) == [0, 10]
    alone = stats.pearsonr(X[:, 0], y).pvalue
    assert sz.summary_groups(fit)["q_value"].min() == pytest.approx(200 * alone)


def test_a_pathway_without_a_weight_does_not_let_an_overfitted_mode_through():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 300))
    groups = {"half": range(150), "rest": range(150, 300)}
    fit = sz.fit_map(
        sz.models.neg_group(X, 3 * X[:, 0] + rng.normal(size=60), groups=groups, g=1.0), noise="joint"
    )
    table = sz.summary_groups(fit)
    assert table["selected"].tolist() == [True, False]
    assert table.loc["half", "n_selected"] > 3
    assert sz.select(fit, hierarchical=True) == [0]
