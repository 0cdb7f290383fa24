"""Any hyperparameter may be a distribution or a tensor."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import shrinkzoo as sz
from shrinkzoo.models.distributions.free_shapes import for_variable
from shrinkzoo.models.distributions.mixture import ABSENT, GammaRatio
from shrinkzoo.models.numerics.following import followed
from shrinkzoo.models.regression.description import descriptions
from shrinkzoo.samplers.transition import transition_for

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 6))
y = 30 * (1 + X[:, 0] + 0.3 * X[:, 1] + rng.normal(size=40))
counts = rng.poisson(np.exp(1 + 0.5 * X[:, 0]))
GROUPS = {"groups": [0, 0, 0, 1, 1, 1]}
CHAIN = {"graph": sz.graphs.chain(6)}
RUN = {"progressbar": False, "random_seed": 0, "cores": 1, "chains": 2, "compute_convergence_checks": False}
CASES = [
    ("spike_slab", "omega", 0.3, {}),
    ("spike_slab", "expected_size", 2.0, {}),
    ("spike_slab", "alpha", 0.3, {}),
    ("spike_slab", "sigma", 20.0, {}),
    ("spike_slab", "sigma", 20.0, {"background": True}),
    ("spike_slab", "omega", 0.3, {"varying": np.arange(40) % 4}),
    ("spike_slab", "unshrunk_sd", 0.2, {}),
    ("spike_slab", "df", 3.0, {"family": "student_t"}),
    ("ising_spike_slab", "a", -1.0, CHAIN | {"b": 0.5}),
    ("ising_spike_slab", "b", 1.0, CHAIN | {"a": -1.0}),
    ("ising_spike_slab", "log_odds", np.linspace(-1, 1, 6), CHAIN | {"a": -1.0, "b": 0.5}),
    ("horseshoe", "scale", 0.2, {}),
    ("horseshoe", "dispersion", 0.2, {"family": "negative_binomial", "scale": 0.2}),
    ("neg", "shape", 0.8, {"scale": 0.2}),
    ("normal_gamma", "shape", 0.4, {"scale": 0.2}),
    ("student_t", "shape", 3.0, {"scale": 0.2}),
    ("regularized_horseshoe", "slab_scale", 0.5, {}),
    ("regularized_horseshoe", "slab_df", 6.0, {}),
    ("hierarchical_cauchy", "nu", 3.0, {"b": 2.0}),
    ("hierarchical_cauchy", "a", 0.8, {"b": 2.0}),
    ("hierarchical_cauchy", "s", 0.3, {}),
    ("hierarchical_de", "a", 0.8, {"b": 2.0}),
    ("hierarchical_de", "b", np.linspace(1, 2, 6), {}),
    ("hierarchical_de", "group_prior", np.array([2.0, 3.0]), GROUPS),
    *[("neg_group", name, 1.4, GROUPS | {"g": 0.1}) for name in ("a", "alpha", "gamma", "g")],
    ("group_spike_slab", "pi0", 0.4, GROUPS),
    ("group_spike_slab", "lam", 2.0, GROUPS),
    ("group_spike_slab", "k", 0.5, GROUPS),
    ("sparse_group_spike_slab", "pi1", 0.4, GROUPS),
    ("sparse_group_spike_slab", "t", 0.5, GROUPS),
]


def mean_and_error(draws):
    return float(draws.mean()), np.asarray(az.mcse(np.asarray(draws, dtype=float))).item()


@pytest.mark.parametrize(
    ("prior", "name", "value", "others"), CASES, ids=[f"{case[0]}-{case[1]}" for case in CASES]
)
def test_a_tensor_acts_as_the_number_that_it_now_holds(prior, name, value, others):
    factory = getattr(sz.models, prior)
    response = counts if "dispersion" in name else y
    plain = factory(X, response, **others | {name: value})
    with pm.Model() as held:
        factory(X, response, **others | {name: pm.Data("held", 1.5 * value)})
        pm.set_data({"held": value})

    (first,), (second,) = descriptions(plain), descriptions(held)
    start = transition_for(first).start(first, np.random.default_rng(0), 0.1)
    transitions = transition_for(first)(first, 2), transition_for(second)(second, 2).given({name: value})
    transitions[1].plan = transitions[0].plan  # Its proposals were measured at the earlier value.
    expected, found = (each(np.random.default_rng(1), start) for each in transitions)
    if not (name == "sigma" and "background" in others):  # It whitens at the likeliest ratio when it is made.
        for key in expected:
            np.testing.assert_allclose(found[key], expected[key], rtol=1e-5, err_msg=key)

    densities = []
    for model in plain, held:
        untransformed = pm.model.transform.conditioning.remove_value_transforms(model)
        point = {key: np.asarray(expected[key], rv.dtype) for key, rv in first.variables.items()}
        densities.append(untransformed.compile_logp(mode="FAST_COMPILE")(point))
    assert densities[1] == pytest.approx(densities[0], abs=1e-5)


@pytest.mark.parametrize(
    ("peak", "tail"), [(1.0, 0.05), (1.0, 8.0), (0.05, ABSENT), (6.0, ABSENT), (ABSENT, 1.5), (0.2, 0.3)]
)
def test_a_free_shape_has_the_tabulated_density(peak, tail):
    values = pt.as_tensor(np.geomspace(1e-12, 30, 40))
    law, shapes = for_variable(
        GammaRatio(*(v if v == ABSENT else pt.constant(v, dtype=float) for v in (peak, tail)))
    )
    found, expected = (
        law.logp(values, 1.3, *map(pt.as_tensor, shapes)),
        GammaRatio(peak, tail).logp(values, pt.constant(1.3)),
    )
    np.testing.assert_allclose(found.eval(mode="FAST_COMPILE"), expected.eval(mode="FAST_COMPILE"), atol=2e-3)


@given(st.floats(-25, 12), st.floats(-3, 3))
def test_following_can_be_undone_and_knows_its_jacobian(log_size, change):
    effects = -np.exp([log_size])
    moved, log_jacobian = followed(effects, 0.7, change)
    back, reverse = followed(moved, 0.7, -change)
    np.testing.assert_allclose(back, effects, rtol=1e-9)
    assert reverse == pytest.approx(-log_jacobian, abs=1e-8)
    slope = (followed(effects * (1 + 1e-6), 0.7, change)[0] - moved) / (1e-6 * effects)
    assert np.log(slope[0]) == pytest.approx(log_jacobian, abs=1e-4)


@pytest.mark.heavy
def test_a_beta_prior_on_omega_gives_what_reweighting_does():
    result = sz.sample(sz.models.spike_slab(X, y, omega=pm.Beta.dist(1, 4)), 2000, **RUN)
    size = (
        sz.sample(sz.models.spike_slab(X, y, omega=0.3), 20_000, **RUN).posterior["included"].sum("feature")
    )
    weight = np.exp(special.betaln(1 + size, 10 - size) - size * np.log(0.3) - (6 - size) * np.log(0.7))
    mean, error = mean_and_error(result.posterior["omega"])
    assert mean == pytest.approx(float((weight * (1 + size) / 11).sum() / weight.sum()), abs=4 * error)


@pytest.mark.heavy
def test_two_terms_that_share_a_scale_are_one_term():
    wide = rng.normal(size=(60, 200))
    response = wide[:, [0, 150]] @ [2.0, -1.5] + rng.normal(size=60)
    whole = sz.models.horseshoe(wide, response, sigma=1.0)
    with pm.Model() as parts:
        scale = pm.HalfCauchy("tau", descriptions(whole)[0].prior.scale)
        halves = [
            sz.terms.horseshoe(half, scale=scale, unit=1.0, name=name)
            for name, half in zip("ab", np.hsplit(wide, 2), strict=True)
        ]
        pm.Normal("y", pm.Normal("level", 0, 10) + sum(halves), 1.0, observed=response)
    expected, error = mean_and_error(np.log(sz.sample(whole, **RUN).posterior["scale"]))
    draws = np.log(sz.sample(parts, **RUN).posterior["tau"])
    found, own_error = mean_and_error(draws)
    assert found == pytest.approx(expected, abs=4 * np.hypot(error, own_error))
    assert az.ess(draws.to_numpy()) > 100


@pytest.mark.heavy
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_unit_that_is_a_variable_has_nuts_posterior(family):
    with pm.Model() as model:
        unit = pm.LogNormal("unit", np.log(30 if family == "gaussian" else 1), 0.7)
        eta = pm.Normal("level", 0, 50) + sz.terms.hierarchical_cauchy(X, s=0.5, nu=8.0, unit=unit)
        if family == "gaussian":
            pm.Normal("y", eta, unit, observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y > 30)
        reference = pm.sample(2000, step=pm.NUTS(), **RUN).posterior
    posterior = sz.sample(model, 2000, **RUN).posterior
    for pick in (lambda draws: np.log(draws["unit"])), (lambda draws: draws["beta"][..., 0]):
        (found, error), (expected, other) = (mean_and_error(pick(each)) for each in (posterior, reference))
        assert found == pytest.approx(expected, abs=4 * np.hypot(error, other))


def test_one_distribution_serves_two_models_and_a_mode_holds_it_at_its_middle():
    omega = pm.Beta.dist(1, 4)
    first, second = (sz.models.spike_slab(X, y, omega=omega) for _ in range(2))
    assert first["omega"] is not second["omega"]
    fit, fixed = sz.fit_map(first), sz.fit_map(sz.models.spike_slab(X, y, omega=0.2))
    np.testing.assert_allclose(fit.beta, fixed.beta)
    assert fit.logp == pytest.approx(fixed.logp + stats.beta.logpdf(0.2, 1, 4))


def test_what_cannot_be_a_variable_is_refused_by_name():
    with pytest.raises(TypeError, match="'expected_size' must be a number"):
        sz.models.neg(X, y, expected_size=pm.Gamma.dist(2, 1))
    with pytest.raises(ValueError, match="omega must be between 0 and 1"):
        sz.models.spike_slab(X, y, omega=pm.Gamma.dist(5, 1))


@pytest.mark.heavy
def test_a_learned_slab_keeps_its_prior_beside_a_variable_unit():
    with pm.Model() as model:
        term = sz.terms.regularized_horseshoe(X, unit=pm.LogNormal("u", 0, 1), scale=5.0, slab_scale=1.0)
        pm.Normal("y", term, 1e6, observed=y)
    posterior = sz.sample(model, 1500, tune=200, **RUN).posterior
    for name, expected in {"u": 0.0, "slab_variance": np.log(2) - special.digamma(2)}.items():
        mean, error = mean_and_error(np.log(posterior[name]))
        assert abs(mean - expected) < 4 * error < 0.5


def test_a_tensor_that_is_one_changes_no_default():
    wide = np.random.default_rng(1).normal(size=(60, 300))
    plain = sz.models.neg_group(wide, wide[:, 0], groups=np.arange(300) // 10)
    with pm.Model() as held:
        sz.models.neg_group(wide, wide[:, 0], groups=np.arange(300) // 10, alpha=pm.Data("held", 1.0))
    first, second = (descriptions(each)[0].prior.weights[0].shape for each in (plain, held))
    assert first == second < 1

    with pm.Model() as raw:
        sz.terms.hierarchical_de(X, s=2.0, standardize=False, unit=pm.Data("unit", 1.0))
    (term,) = descriptions(raw)
    np.testing.assert_array_equal(term.given({"unit": 9.0}).prior.base, term.prior.base)


def test_fixing_sigma_in_a_copy_overrules_the_variable_behind_it():
    with pm.Model() as model:
        sz.models.spike_slab(X, y, sigma=pm.HalfNormal("s", 50))
    (copy,) = descriptions(pm.do(model, {"sigma": 7.0}))
    assert copy.hyperparameters["sigma"].eval(mode="FAST_COMPILE") == 7


def test_a_copy_reads_its_own_variables_through_an_expression():
    with pm.Model() as model:
        sz.models.horseshoe(X, y, scale=2 * pm.HalfNormal("s", 1))
    copy = pm.do(model, {"sigma": 7.0})
    assert copy["s"] in set(ancestors([descriptions(copy)[0].hyperparameters["scale"]]))
