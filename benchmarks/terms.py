"""Terms under plain ``pm.sample``, beside the same model on PyMC's own steps. Name cases, or run them all.

The figure is the least bulk ESS, over the scalar variables and the effects that are not zero in 5% of draws,
for each second of one core. It counts warm-up, but not the cost of a run of one draw, which is compilation.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from convergence import least_mixing, scalars_of
from timing import cpu_timed

import shrinkzoo as sz
from shrinkzoo.models.priors.pungpapong import ALPHA_RATE
from shrinkzoo.models.regression.description import describe

N, P = 200, 1000
EFFECTS = np.array([0.8, -0.7, 0.6, -0.5, 0.4])
OUR_RUN = {"draws": 1000, "tune": 500, "chains": 4}
PEER_RUN = {"draws": 500, "tune": 250, "chains": 2}


def _data() -> tuple[Any, dict[str, Any]]:
    """Neighbouring columns have correlation 0.5."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, P))
    for j in range(1, P):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    eta = 1 + X[:, :: P // len(EFFECTS)] @ EFFECTS
    return X, {"student": eta + rng.standard_t(4, N), "zip": rng.poisson(np.exp(eta)) * (rng.random(N) < 0.7)}


def _model(term: Callable[[], Any], likelihood: str, y: Any) -> pm.Model:
    with pm.Model() as model:
        eta = pm.Normal("level", 0, 5) + term()
        if likelihood == "student":
            pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=eta, sigma=pm.HalfNormal("sigma", 2), observed=y)
        else:
            pm.ZeroInflatedPoisson("y", psi=pm.Beta("psi", 2, 2), mu=pm.math.exp(eta), observed=y)
    return model


def _by_hand(prior: Any, X: Any) -> Any:
    """The same prior as a PyMC user would write it, with every scale non-centred."""
    if prior.point_mass:
        included = pm.Bernoulli("included", prior.sparsity.add_probability("omega"), shape=P)
        beta = (
            included
            * pm.Laplace("slab", 0, 1, shape=P)
            / (pm.Exponential("alpha", ALPHA_RATE) * prior.root_n)
        )
    else:
        beta = (
            pm.Normal("z", shape=P) * pm.HalfCauchy("local", 1, shape=P) * pm.HalfCauchy("scale", prior.scale)
        )
    return pm.math.dot(X, pm.Deterministic("beta", beta))


def _rate(label: str, model: pm.Model, run: dict[str, int]) -> float:
    sample = partial(
        pm.sample, model=model, cores=1, quiet=True, compute_convergence_checks=False, random_seed=0
    )
    sample = partial(sample, nuts_sampler="pymc")
    first, again = (cpu_timed(partial(sample, 1, tune=0, chains=1))[0] for _ in range(2))
    seconds, result = cpu_timed(partial(sample, **run))
    beta = result.posterior["beta"].to_numpy()
    scalars = scalars_of(result, ["level", "nu", "sigma", "psi", "omega", "alpha", "scale"])
    ess, r_hat = least_mixing(np.dstack([scalars, beta[..., (beta != 0).mean(axis=(0, 1)) >= 0.05]]))
    seconds -= again
    print(f"  {label}: {seconds:.1f} s, ESS {ess:.0f}, R-hat {r_hat:.3f}, set-up {first:.0f} s", flush=True)
    return ess / seconds


def measure(case: str) -> None:
    prior, likelihood = case.split("+")
    X, responses = _data()
    print(case, flush=True)
    model = _model(partial(getattr(sz.terms, prior), X), likelihood, responses[likelihood])
    ours = _rate("ours", model, OUR_RUN)
    peer = _model(partial(_by_hand, describe(model).prior, X), likelihood, responses[likelihood])
    print(f"  {ours / _rate('peer', peer, PEER_RUN):.0f} x", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = [f"{prior}+{each}" for prior in ("spike_slab", "horseshoe") for each in ("student", "zip")]
    for case in sys.argv[1:] or cases:
        measure(case)
