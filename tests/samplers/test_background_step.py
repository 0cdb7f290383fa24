"""Each sampler under a background: the joint distribution, exact answers, and each new move alone."""

import numpy as np
import pytest
from scipy import special, stats

import shrinkzoo as sz
from helpers.data import correlated
from helpers.proofs import Z_LIMIT, importance_mean_and_error, joint_z_scores, mean_and_error, run_chain
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers import background
from shrinkzoo.samplers.forms import response_of
from shrinkzoo.samplers.kernels import completion, row_variances

GROUPS = ["u", "v", "u", None, "v"]
PRIORS = {
    "spike_slab": {},
    "ising_spike_slab": {"graph": [(0, 1), (1, 2), (3, 4)], "expected_size": 1.5},
    "horseshoe": {},
    "ridge": {},
    "hierarchical_de": {"groups": GROUPS, "a": 2.0, "group_prior": (2, 5)},
    "neg_group": {"groups": {"u": [0, 1, 2], "v": [2, 3]}, "g": 0.1},
    "group_spike_slab": {"groups": GROUPS, "lam": 2.0},
    "sparse_group_spike_slab": {"groups": GROUPS, "t": 0.4},
}
CASES = [
    *[(prior, "one", "matrix", 8) for prior in PRIORS],
    *[(prior, "one", "features", n) for prior in ("spike_slab", "horseshoe") for n in (5, 12)],
    ("spike_slab", "one", "batches", 9),
    *[(prior, kind, "matrix", 8) for prior in ("spike_slab", "horseshoe") for kind in ("binomial", "probit")],
    ("group_spike_slab", "binomial", "features", 12),
    ("sparse_group_spike_slab", "probit", "batches", 9),
    *[(prior, kind, "matrix", 7) for prior in list(PRIORS)[-2:] for kind in ("several", "gaps")],
]


def small_model(prior, kind, source, n):
    """With n = 12 the features span less than half of the rows, and three batches span less still."""
    rng = np.random.default_rng(0)
    X = 2 * correlated(rng, n, len(GROUPS)) + 1
    options = {"covariates": rng.normal(size=n), "offset": rng.normal(0, 0.2, n), "unshrunk_sd": 0.8}
    if kind in ("binomial", "probit"):
        y = np.arange(n) % 2
        options |= {"family": kind, "trials": 1 + np.arange(n) % 2}
    else:
        y = 3 * rng.normal(size=n) if kind == "one" else rng.normal(size=(n, 2)) * [5, 0.2]
        options |= {"k": 0.7} if prior.endswith("group_spike_slab") else {}
    if kind == "gaps":
        y[[0, 1, 2], [0, 1, 1]] = np.nan
    batch = np.arange(n) % 3
    sources = {
        "features": True,
        "matrix": np.cov(correlated(rng, n, n + 2)),
        "batches": batch[:, None] == batch,
    }
    return getattr(sz.models, prior)(X, y, background=sources[source], **options, **PRIORS[prior])


@pytest.mark.heavy
@pytest.mark.parametrize("replicates", [2_500, pytest.param(40_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("prior", "kind", "source", "n"), CASES)
def test_the_step_keeps_the_joint_distribution(prior, kind, source, n, replicates):
    sweeps = 8 if kind in ("one", "several") else 3
    z = joint_z_scores(small_model(prior, kind, source, n), replicates, sweeps=sweeps)
    assert np.abs(z).max() < Z_LIMIT


def wrong_ratio_prior(monkeypatch):
    monkeypatch.setattr(background, "RATIO_SHAPE", 2.6)


def timid_coefficients(monkeypatch):
    right = background.Rotated.conditional

    def wrong(*arguments):
        mean, variance = right(*arguments)
        return mean, 0.75 * variance

    monkeypatch.setattr(background.Rotated, "conditional", wrong)


def uncorrelated_gaps(monkeypatch):
    def wrong(rng, target, mean, root):
        return completion.filled(rng, target, mean, 0.5 * np.diag(np.linalg.norm(root, axis=0)))

    monkeypatch.setattr(background, "filled", wrong)


def overconfident_stand_in(monkeypatch):
    def wrong(*arguments):
        target, variance = completion.stand_in(*arguments)
        return target, 0.6 * variance

    monkeypatch.setattr(background, "stand_in", wrong)


def stretch_under_another_prior(monkeypatch):
    monkeypatch.setattr(background, "stretched", lambda *given: completion.stretched(*given[:-1], 3.0))


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("prior", "kind", "breaks"),
    [
        ("spike_slab", "one", wrong_ratio_prior),
        ("spike_slab", "one", timid_coefficients),
        ("group_spike_slab", "gaps", uncorrelated_gaps),
        ("spike_slab", "probit", overconfident_stand_in),
        ("spike_slab", "binomial", stretch_under_another_prior),
    ],
)
def test_a_wrong_move_is_caught(prior, kind, breaks, monkeypatch):
    breaks(monkeypatch)
    z = joint_z_scores(small_model(prior, kind, "matrix", 8), 6_000, sweeps=4)
    assert np.abs(z).max() > Z_LIMIT


def lomax_mean_of_log(log_likelihood):
    """By quadrature, under the prior 2 / (1 + ratio)^3."""
    grid = np.linspace(-25, 25, 5001)
    log_density = np.array([log_likelihood(np.exp(each)) for each in grid]) + grid - 3 * np.logaddexp(0, grid)
    return special.softmax(log_density) @ grid


def assert_mean_is(draws, exact, most_error):
    mean, error = mean_and_error(draws)
    assert error.max() < most_error
    assert np.abs((mean - exact) / error).max() < Z_LIMIT


def test_the_ratios_move_alone_has_its_exact_conditional():
    rng = np.random.default_rng(0)
    own, shared = rng.uniform(0.5, 2, 37), rng.exponential(1, 37)
    residual = rng.normal(size=(2, 37)) * np.sqrt(own + 1.5 * shared)
    ratio = np.ones(20_001)
    rows = row_variances.RowVariances(own, shared, 1 / (own + shared), ratio, 2.0, 1.0)
    for draw in range(20_000):
        row_variances.move_ratio(rng, rows, np.sum(residual**2, axis=0), 2, draw)
    exact = lomax_mean_of_log(lambda r: stats.norm.logpdf(residual, 0, np.sqrt(own + r * shared)).sum())
    assert_mean_is(np.log(ratio), exact, 0.01)
    np.testing.assert_allclose(rows.weight, 1 / (own + ratio[-1] * shared))


def binary_response(family, y, trials=None):
    X = np.arange(len(y))[:, None]
    design = describe(sz.models.ridge(X, y, family=family, trials=trials)).design
    return response_of(design, design.observed.y, design.offset)


@pytest.mark.heavy
def test_the_stretch_alone_has_its_exact_conditional():
    rng = np.random.default_rng(0)
    unit, known = rng.normal(size=(2, 30))
    y = rng.random(30) < special.expit(known + 1.5 * unit)
    data = binary_response("binomial", y)
    ratios = [1.0]
    for _ in range(20_000):
        factor = completion.stretched(rng, data, known, np.sqrt(ratios[-1]) * unit, ratios[-1], 2.0)
        ratios.append(ratios[-1] * factor**2)
    exact = lomax_mean_of_log(lambda r: special.log_expit((2 * y - 1) * (known + np.sqrt(r) * unit)).sum())
    assert_mean_is(np.log(ratios), exact, 0.03)


@pytest.mark.heavy
@pytest.mark.parametrize(("family", "link"), [("binomial", special.expit), ("probit", special.ndtr)])
def test_the_stand_in_alone_gives_each_row_its_exact_posterior(family, link):
    """Each row has a standard normal linear predictor. Their latent precisions differ with their trials."""
    rng = np.random.default_rng(0)
    y, trials = np.array([0, 1, 4]), np.array([1, 3, 4])
    data = binary_response(family, y, trials)
    draws = [np.zeros(3)]
    for _ in range(30_000):
        target, variance = completion.stand_in(rng, data, draws[-1])
        draws.append(rng.normal(target / (1 + variance), np.sqrt(variance / (1 + variance))))
    grid = np.linspace(-6, 6, 1201)[:, None]
    weight = special.softmax(stats.binom.logpmf(y, trials, link(grid)) - grid**2 / 2, axis=0)
    exact = np.r_[np.sum(weight * grid, axis=0), np.sum(weight * grid**2, axis=0)]
    assert_mean_is(np.hstack([draws, np.square(draws)]), exact, 0.03)


def test_gaps_are_drawn_given_the_rest_of_their_row():
    covariance = np.array([[1.0, 0.6, -0.3], [0.6, 2.0, 0.5], [-0.3, 0.5, 1.5]])
    count = 40_000
    mean = np.tile([[1.0], [2.0], [3.0]], count)
    target = np.tile([[np.nan], [0.5], [np.nan]], count)
    whole = completion.filled(np.random.default_rng(0), target, mean, np.linalg.cholesky(covariance).T)
    slope = covariance[:, 1] / covariance[1, 1]
    left = covariance - np.outer(slope, covariance[1])
    error = np.sqrt(2 / count) * left.max()
    np.testing.assert_allclose(whole.mean(axis=1), mean[:, 0] + slope * (0.5 - 2), atol=Z_LIMIT * error)
    np.testing.assert_allclose(np.cov(whole), left, atol=Z_LIMIT * error)


@pytest.mark.heavy
def test_a_point_mass_with_a_background_has_its_exact_posterior():
    """The oracle is the model as the manual states it, with no eigendecomposition."""
    rng = np.random.default_rng(0)
    n, count, omega, alpha = 10, 400_000, 0.4, 0.5
    X = stats.zscore(correlated(rng, n, 3), ddof=1)
    family = np.arange(n) // 2
    K = 3 * (np.eye(n) + (family[:, None] == family))
    y = 0.8 * X[:, 0] + rng.normal(size=5)[family] + 0.7 * rng.normal(size=n)
    model = sz.models.spike_slab(X, y, background=K, omega=omega, alpha=alpha, sigma=1.0, intercept=False)

    beta = (rng.random((count, 3)) < omega) * rng.laplace(0, 1 / (alpha * np.sqrt(n - 1)), (count, 3))
    share = rng.beta(1, 2, count)
    ratio = share / (1 - share)
    unit = K / (np.trace(K) / n - K.mean())
    covariance = np.eye(n) + ratio[:, None, None] * unit
    residual = y - beta @ X.T
    pull = np.linalg.solve(covariance, residual[..., None])[..., 0]
    log_weight = -(np.sum(residual * pull, axis=1) + np.linalg.slogdet(covariance)[1]) / 2
    effect = ratio[:, None] * pull @ unit
    exact, doubt = importance_mean_and_error(np.c_[beta, beta != 0, share, effect], log_weight)

    draws = run_chain(model, 30_000)
    effect = describe(model).design.background.on_rows(draws["background_raw"])
    ratio = draws["background_ratio"]
    mean, error = mean_and_error(np.c_[draws["beta"], draws["beta"] != 0, ratio / (1 + ratio), effect])
    assert error.max() < 0.01
    assert np.abs((mean - exact) / np.hypot(error, doubt)).max() < Z_LIMIT
