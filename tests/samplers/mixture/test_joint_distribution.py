"""Every move together, against the PyMC model's own prior draws."""

import numpy as np
import pytest

import shrinkzoo as sz
from helpers.data import FAMILIES, problem
from helpers.proofs import Z_LIMIT, joint_z_scores

GROUPS = ["u", "u", "v", None, "v", "u"]
PRIORS = {
    "cauchy": ("hierarchical_cauchy", {"groups": GROUPS, "group_prior": (3, 0.5)}),
    "de": ("hierarchical_de", {"groups": GROUPS, "a": 2.0, "group_prior": (2, 5)}),
    "t": ("hierarchical_cauchy", {"groups": GROUPS, "nu": 4.0, "a": 1.5, "group_prior": (2, 0.3)}),
    "de-default-a": ("hierarchical_de", {"groups": GROUPS, "group_prior": (1, 20)}),
    "normal-given-s": (
        "hierarchical_cauchy",
        {"groups": GROUPS, "nu": np.inf, "a": 0.3, "group_prior": (2, 1)},
    ),
    "fixed-b": ("hierarchical_cauchy", {"b": 3.0}),
    "fixed-s-t": ("hierarchical_cauchy", {"s": 0.4, "nu": 3.0}),
    "lasso": ("hierarchical_de", {"s": 2.0}),
    "ridge": ("hierarchical_cauchy", {"s": 0.7, "nu": np.inf}),
}
PATHWAYS = {"u": [0, 1, 2], "v": [2, 3], "w": [0, 3, 4]}
SCALED_PRIORS = {
    "neg": ("neg", {"shape": 1.5, "scale": 0.4}),
    "normal-gamma": ("normal_gamma", {"shape": 0.2, "scale": 0.5}),
    "student-t": ("student_t", {"shape": 3.0, "scale": 0.3}),
    "learned-laplace": ("laplace", {}),
    "learned-ridge": ("ridge", {}),
    "fixed-ridge": ("ridge", {"scale": 0.5}),
    "horseshoe": ("horseshoe", {}),
    "regularised": ("regularized_horseshoe", {"expected_size": 3, "slab_scale": 0.5}),
    "pathways": ("neg_group", {"groups": PATHWAYS, "g": 0.1}),
    "pathways-identity": ("neg_group", {"groups": PATHWAYS, "link": "identity", "a": 2, "alpha": 2, "g": 2}),
}
CASES = [
    *[(family, prior, n, 1) for family in FAMILIES for prior, n in (("cauchy", 5), ("de", 12))],
    *[("gaussian", prior, 7, 1) for prior in list(PRIORS)[2:]],
    *[(family, "t", 9, trials) for family in ("binomial", "probit") for trials in (3, 60)],
    *[("gaussian", prior, 6, 1) for prior in SCALED_PRIORS],
    ("probit", "neg", 5, 1),
    ("binomial", "horseshoe", 8, 1),
    ("binomial", "regularised", 5, 1),
    ("poisson", "normal-gamma", 8, 1),
    ("binomial", "pathways", 6, 1),
]


def small_model(family, prior, n, trials):
    """With n = 5 the block is drawn in n-space; with 60 trials the likelihood is not augmented."""
    X, y = problem(family, n, len(GROUPS), rho=0.6, trials=trials)
    y[:2] = (0, 1) if family in ("binomial", "probit") else (1, 2)
    rng = np.random.default_rng(1)
    factory, options = (PRIORS | SCALED_PRIORS)[prior]
    return getattr(sz.models, factory)(
        3 * X + 1,
        y,
        family=family,
        covariates=rng.normal(5, 2, size=n),
        offset=rng.normal(0, 0.3, size=n),
        trials=trials if trials > 1 else None,
        unshrunk_sd=0.8,
        **options,
    )


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("replicates", [5_000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("family", "prior", "n", "trials"), CASES)
def test_the_step_keeps_the_joint_distribution(family, prior, n, trials, replicates):
    z = joint_z_scores(small_model(family, prior, n, trials), replicates)
    assert np.abs(z).max() < Z_LIMIT


def wrong_group_prior(transition):
    transition.prior = transition.prior._replace(weight_shape=transition.prior.weight_shape + 0.5)


def wrong_local_law(transition):
    transition.prior = transition.prior._replace(tail=transition.prior.tail + 0.25)


def forgotten_sigma(transition):
    transition.prior = transition.prior._replace(scales_with_sigma=False)


def wrong_ceiling(transition):
    transition.prior = transition.prior._replace(ceiling_rate=1.3 * transition.prior.ceiling_rate)


def wrong_intercept_prior(transition):
    transition.problem = transition.problem._replace(
        unshrunk_log_variance=transition.problem.unshrunk_log_variance + 0.7
    )


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("family", "prior", "sabotage"),
    [
        ("poisson", "cauchy", wrong_group_prior),
        ("gaussian", "cauchy", wrong_local_law),
        ("gaussian", "regularised", wrong_ceiling),
        ("binomial", "cauchy", wrong_intercept_prior),
        ("gaussian", "pathways", forgotten_sigma),
    ],
)
def test_a_wrong_conditional_is_caught(family, prior, sabotage):
    z = joint_z_scores(small_model(family, prior, 5, 1), 5_000, sabotage=sabotage)
    assert np.abs(z).max() > Z_LIMIT
