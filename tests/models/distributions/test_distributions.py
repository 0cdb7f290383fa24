"""The public NEG and normal-gamma distributions, against mpmath."""

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import shrinkzoo as sz
from shrinkzoo.models.distributions.derivatives import in_size
from shrinkzoo.models.distributions.mixture import GammaRatio

SHAPES = [0.01, 0.1, 0.5, 1.0, 2.7, 15.0, 100.0]
SIZES = np.r_[0, 1e-12, 1e-5, np.geomspace(0.01, 300, 14), 1e4, 1e6, 1e8]


def neg(z, lam):
    """Equation 10 and the corrected slope of Table 1, at unit scale."""
    z, lam = mpmath.mpf(z), mpmath.mpf(lam)
    cylinder = mpmath.pcfd(-2 * lam - 1, z)
    constant = lam * 2**lam * mpmath.gamma(lam + 0.5) / mpmath.sqrt(mpmath.pi)
    return mpmath.log(constant * cylinder) + z**2 / 4, (2 * lam + 1) * mpmath.pcfd(-2 * lam - 2, z) / cylinder


def normal_gamma(z, lam):
    """Equation 8 and its slope."""
    z, order = mpmath.mpf(z), mpmath.mpf(lam) - 0.5
    density = z**order * mpmath.besselk(order, z) / (mpmath.sqrt(mpmath.pi) * 2**order * mpmath.gamma(lam))
    return mpmath.log(density), mpmath.besselk(order - 1, z) / mpmath.besselk(order, z)


def exact(formula, sizes, lam):
    with mpmath.workdps(50):
        return np.array([formula(z, lam) for z in sizes], dtype=float).T


def compiled(distribution, mode):
    x, (lam, scale) = pt.dvector(), pt.dscalars(2)
    logp = pm.logp(distribution.dist(lam, scale), x)
    return pytensor.function([x, lam, scale], [logp, *pt.grad(logp.sum(), [x, lam, scale])], mode=mode)


@pytest.mark.heavy
@pytest.mark.parametrize("mode", [None, "NUMBA"], ids=["default", "as-nutpie-compiles"])
def test_neg_density_and_slope(mode):
    function, sizes = compiled(sz.NEG, mode), np.maximum(SIZES, 1e-300)
    for lam in SHAPES:
        density, slope = exact(neg, SIZES, lam)
        found, gradient, _, _ = function(-0.3 * sizes, lam, 0.3)
        np.testing.assert_allclose(found, density - np.log(0.3), rtol=0, atol=1e-8)
        np.testing.assert_allclose(gradient, slope / 0.3, rtol=1e-8)
        at_zero, gradient, _, _ = function([0.0], lam, 1.0)
        assert at_zero == pytest.approx(density[0], abs=1e-8)
        assert np.isfinite(gradient).all()


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("lam", SHAPES)
def test_the_factories_table_is_as_accurate(lam):
    density, slope = exact(neg, SIZES, lam)
    found, found_slope = in_size(GammaRatio(1.0, lam))(np.maximum(SIZES, 1e-30), np.ones(len(SIZES)))
    np.testing.assert_allclose(found, density, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found_slope, slope, rtol=1e-8)


@pytest.mark.heavy
def test_normal_gamma_density_and_slope():
    function, sizes = compiled(sz.NormalGamma, None), SIZES[1:-1]
    for lam in SHAPES:
        density, slope = exact(normal_gamma, sizes, lam)
        found, gradient, _, _ = function(2 * sizes, lam, 2.0)
        np.testing.assert_allclose(found, density - np.log(2), rtol=1e-10, atol=1e-8)
        np.testing.assert_allclose(gradient, -slope / 2, rtol=1e-6)


@pytest.mark.parametrize(("distribution", "formula"), [(sz.NEG, neg), (sz.NormalGamma, normal_gamma)])
def test_gradients_in_the_parameters(distribution, formula):
    function = compiled(distribution, "FAST_COMPILE")
    for x, lam, scale in (0.4, 0.3, 2.0), (7.0, 4.0, 0.5):
        with mpmath.workdps(30):
            expected = [
                mpmath.diff(lambda v, x=x, scale=scale: formula(x / scale, v)[0], lam),
                mpmath.diff(lambda v, x=x, lam=lam: formula(x / v, lam)[0] - mpmath.log(v), scale),
            ]
        np.testing.assert_allclose(function([x], lam, scale)[2:], np.array(expected, dtype=float), rtol=1e-7)
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        function([1.0], -0.2, 1.0)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("distribution", "variance"),
    [
        (sz.NEG, lambda rng, lam: rng.exponential(1 / rng.gamma(lam, 1 / 9))),
        (sz.NormalGamma, lambda rng, lam: rng.gamma(lam, 18)),
    ],
)
def test_draws_follow_the_definition(distribution, variance):
    lam, rng = np.array([0.05, 3.0]), np.random.default_rng(0)
    draws = pm.draw(distribution.dist(lam, 3.0, shape=(5000, 2)), random_seed=1)
    expected = rng.normal(0, np.sqrt(variance(rng, np.tile(lam, (5000, 1)))))
    assert stats.ks_2samp(draws, expected).pvalue.min() > 1e-4


@pytest.mark.heavy
def test_nutpie_learns_the_parameters_in_a_users_model():
    data = pm.draw(sz.NEG.dist(1.0, 2.0, shape=150), random_seed=0, mode="FAST_COMPILE")
    with pm.Model():
        sz.NEG("x", pm.LogNormal("lam"), pm.LogNormal("scale"), observed=data)
        result = pm.sample(200, tune=200, chains=1, nuts_sampler="nutpie", random_seed=0, progressbar=False)
    for name, truth in ("lam", 1.0), ("scale", 2.0):
        draws = np.log(result.posterior[name])
        assert abs(draws.mean() - np.log(truth)) < 4 * draws.std() < 1.6
