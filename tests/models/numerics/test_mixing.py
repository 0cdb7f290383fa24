import arviz as az
import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from shrinkzoo.models.numerics.mixing import effective_draws
from shrinkzoo.results.mixing import FINE, SKIPPED, Effort, mixing


def autoregressions(seed, rho, chains=4):
    values = np.random.default_rng(seed).normal(size=(chains, 500, 6))
    for draw in range(1, 500):
        values[:, draw] = rho * values[:, draw - 1] + np.sqrt(1 - rho**2) * values[:, draw]
    return values


@given(st.integers(0, 1000), st.floats(0.3, 0.98), st.booleans())
def test_the_quick_estimate_is_arvizs(seed, rho, with_zeros):
    values = autoregressions(seed, rho)
    values = np.maximum(values, 0) if with_zeros else values
    expected = az.ess(xr.Dataset({"x": (("chain", "draw", "j"), values)}))["x"]
    np.testing.assert_allclose(effective_draws(values), expected, rtol=0.05)


def test_a_constant_has_no_effective_draws():
    assert np.isnan(effective_draws(np.tile([0.0, 3.0, np.inf], (2, 20, 1)))).all()


@given(
    st.integers(0, 1000), st.floats(0, 0.97), st.floats(0, 1.5), st.floats(1, 4), st.sampled_from([2, 4, 32])
)
def test_screening_hides_no_alarm(seed, rho, shift, stretch, chains):
    values = autoregressions(seed, rho, chains)
    values[::4, :, :2] += shift
    values[1, :, 2:4] *= stretch
    full, screened = (mixing(values, Effort(screened=way))["status"] for way in (False, True))
    assert screened.replace(SKIPPED, FINE).equals(full)
