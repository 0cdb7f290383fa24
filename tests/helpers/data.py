"""Small regression problems, and each family written again in SciPy as an independent oracle."""

import numpy as np
from scipy import special, stats

FAMILIES = ["gaussian", "binomial", "probit", "poisson", "negative_binomial", "gamma"]
SPREAD_NAMES = {"gaussian": "sigma", "negative_binomial": "dispersion", "gamma": "dispersion"}


def response(family, eta, spread=0.5, trials=1):
    """The frozen SciPy distribution of y."""
    mean = np.exp(np.clip(eta, -200, 200))
    match family:
        case "gaussian":
            return stats.norm(eta, spread)
        case "binomial":
            return stats.binom(trials, special.expit(eta))
        case "probit":
            return stats.binom(trials, special.ndtr(eta))
        case "poisson":
            return stats.poisson(mean)
        case "negative_binomial":
            return stats.nbinom(1 / spread, 1 / (1 + spread * mean))
        case "gamma":
            return stats.gamma(1 / spread, scale=spread * mean)


def log_likelihood(family, y, eta, spread=0.5, trials=1):
    law = response(family, eta, spread, trials)
    return law.logpdf(y) if family in ("gaussian", "gamma") else law.logpmf(y)


def correlated(rng, n, p, rho=0.6):
    return np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, p))


def problem(family="gaussian", n=60, p=6, seed=0, effects=(1.0, -0.7), intercept=0.3, rho=0.2, trials=1):
    rng = np.random.default_rng(seed)
    X = correlated(rng, n, p, rho)
    eta = intercept + X[:, : len(effects)] @ np.array(effects)
    return X, response(family, eta, trials=trials).rvs(random_state=rng).astype(float)


OTHER_FAMILIES = ["student_t", "ordinal", "cox"]


def any_problem(family, n=60, p=6, seed=0, effects=(1.0, -0.7)):
    """X, y, and the factory's arguments, for a GLM family or another."""
    if family not in OTHER_FAMILIES:
        return *problem(family, n, p, seed, effects), {"family": family}
    rng = np.random.default_rng(seed)
    X = 1 + correlated(rng, n, p, 0.2)
    eta = (X[:, : len(effects)] - 1) @ np.array(effects)
    if family == "student_t":
        return X, 3 + eta + 0.5 * rng.standard_t(4, n), {"family": family}
    if family == "ordinal":
        return X, 1 + np.digitize(eta + rng.logistic(size=n), [-1.0, 0.0, 1.5]), {"family": family}
    time, end = 10 * rng.weibull(1.5, n) * np.exp(-eta / 1.5), rng.exponential(25, n)
    return X, np.minimum(time, end), {"family": family, "event": time < end}
