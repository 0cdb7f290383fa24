"""Section 4.2 of Ročková and Lesaffre (2014) as printed, with a switch for each way to depart from it.

It is the Laplace form under the inverse link, with alpha = gamma = c = d = 1 and the paper's start. Of the
library it uses only the weighted lasso.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from shrinkzoo.em.steps.lasso import solve_lasso
from shrinkzoo.models.numerics.arrays import Floats

LEAST_WEIGHT = 1e-10
"""The paper's "zero boundary"."""
TOLERANCE = 1e-5
"""Section 7's, of the summed absolute changes in the coefficients and weights."""
LOG_NODES = np.linspace(-12, 4, 81)
"""For the trapezium rule in log t, which is then good to about ten digits."""


@dataclass(frozen=True)
class Variant:
    """The defaults are the paper's text."""

    corrects_moments: bool = False
    """Take E[lambda**r] from Appendix C. Equation 6 leaves out its gamma function and its 1 / p(beta)."""
    corrects_sigma: bool = False
    """Supply the 2 that the update of sigma lacks."""
    most_iterations: int = 2000
    """The text has no limit. Section 8 reports 20 to 40 iterations, and 26 on average."""
    solves_lasso: bool = True
    """If not, coordinate descent stops once it moves nothing by a hundredth of a standard error."""
    weight_updates: int = 200
    """The most in one M-step. The text maximises, and the library takes five."""
    standardises: bool = True
    """Centre y and standardise X, as in section 2."""


class Fit(NamedTuple):
    beta: Floats
    weights: Floats
    """The baseline's, and then the groups'."""
    sigma: float
    iterations: int


def fit(X: Floats, y: Floats, Z: Floats, variant: Variant, a: float = 1.0, g: float = 1.0) -> Fit:
    """``Z`` is (p, groups), of zeros and ones."""
    n, p = X.shape
    if variant.standardises:
        X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
        y = y - y.mean()
    Z = np.c_[np.ones(p), Z]
    columns = np.ascontiguousarray(X.T)
    count = n + p + 4
    beta = np.ones(p)
    weights = np.ones(Z.shape[1])
    sigma = 1.0
    iterations = 0
    change = np.inf
    while change >= TOLERANCE and iterations < variant.most_iterations:
        first, second = moments(np.abs(beta), 1 / (g * Z @ weights), sigma, a, variant.corrects_moments)

        new_beta = beta.copy()
        slope = np.sqrt(2) * sigma * first
        tolerance = 1e-7 if variant.solves_lasso else 0.01 * sigma
        solve_lasso(columns, np.ones(n), y - X @ new_beta, new_beta, slope, np.zeros(p), tolerance)

        pull = np.sqrt(2) * first @ np.abs(new_beta)
        residual = np.sum((y - X @ new_beta) ** 2) + 2
        sigma = (pull + np.sqrt(pull**2 + 4 * residual * count)) / count
        if variant.corrects_sigma:
            sigma /= 2

        new_weights = _best_weights(weights, Z, g * second, a, variant.weight_updates)
        change = np.abs(new_beta - beta).sum() + np.abs(new_weights - weights).sum()
        beta = new_beta
        weights = new_weights
        iterations += 1
    return Fit(beta, weights, float(sigma), iterations)


def moments(size: Floats, h: Floats, sigma: float, a: float, corrected: bool) -> list[Floats]:
    """E[lambda] and E[lambda**2], given |beta| and the gamma's scale h."""
    z = size * np.sqrt(h) / sigma
    v = 2 * a + 1
    if corrected:
        return [(h / 2) ** (r / 2) * _integral(v + r, z) / _integral(v, z) for r in (1, 2)]
    constants = [sigma * special.gamma(a) * 2 ** (a + r / 2) * special.gamma(v + r) for r in (1, 2)]
    return [h ** ((r + 1) / 2) * _integral(v + r, z) / constants[r - 1] for r in (1, 2)]


def _integral(v: float, z: Floats) -> Floats:
    """Gamma(v) exp(z**2 / 4) D_-v(z), which is the integral of t**(v - 1) exp(-z t - t**2 / 2) over t > 0."""
    distinct, places = np.unique(z, return_inverse=True)
    t = np.exp(LOG_NODES) / (1 + distinct[:, None])
    terms = t**v * np.exp(-distinct[:, None] * t - t**2 / 2)
    return terms.sum(axis=1)[places] * (LOG_NODES[1] - LOG_NODES[0])


def _best_weights(weights: Floats, Z: Floats, second: Floats, a: float, updates: int) -> Floats:
    """Maximise Q2 = sum(a log(Z b) - second * Z b) - sum(b) over the box, by a multiplicative update."""
    rate = Z.T @ second + 1
    for _ in range(updates):
        before = weights
        weights = np.maximum(weights * a * (Z.T @ (1 / (Z @ weights))) / rate, LEAST_WEIGHT)
        if np.abs(weights - before).sum() < 1e-9:
            break
    return weights
