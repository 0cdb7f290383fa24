"""How much a response can say about the coefficients, which is what default priors are scaled to."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import optimize

from shrinkzoo.models.data.design import Design
from shrinkzoo.models.data.noise import refitted_sigma, refitted_spread
from shrinkzoo.models.data.offsets import level_for_mean


def attainable_gain(design: Design) -> float:
    """The log likelihood of a perfect fit less that of the intercept alone: half the null deviance."""
    if design.spread is None or design.family.own or not design.family.has_intercept:
        return design.sample_size / 2  # What it comes to once the dispersion is estimated under the null.
    if design.statistics is not None:  # Their y is centred.
        return float(design.y @ design.y / (2 * design.spread**2))
    family = design.family
    eta = pt.dvector()
    total = family.logp(pt.as_tensor(design.y), eta, design.spread, pt.as_tensor(design.trials)).sum()
    log_likelihood = pytensor.function([eta], total, mode="FAST_COMPILE")
    null = -log_likelihood(design.offset)
    if design.has_intercept:
        bracket = (design.null_eta, design.null_eta + 0.1 * design.y_spread)
        null = optimize.minimize_scalar(lambda level: -log_likelihood(design.offset + level), bracket).fun
    return float(log_likelihood(family.link(design.y / design.trials)) + null)


def null_level(design: Design) -> float:
    """The intercept at which, with the offset and nothing else, the fitted total is the observed one."""
    mean = design.y.sum() / design.trials.sum()
    if not mean > 0 or (design.family.has_trials and mean == 1):
        return design.null_eta
    return level_for_mean(design.family, mean, design.trials, design.offset)


def null_information(design: Design) -> float:
    """The mean Fisher information of a row about its linear predictor under the null, in units of sigma."""
    family = design.family
    if family.own:
        noise = _robust_noise(design) if family.has_noise_scale else 1.0
        return family.information(design.y, design.trials) / noise**2
    if family.has_noise_scale:
        return 1.0
    eta = np.clip(null_level(design) + design.offset, -100, 100)
    mean = family.mean(eta)
    if family.has_trials:
        step = 1e-5
        slope = (family.mean(eta + step) - family.mean(eta - step)) / (2 * step)
        weight = design.trials * slope**2 / np.maximum(mean * (1 - mean), 1e-12)
        return max(float(weight.mean()), 1e-12)
    if family.spread_name is None:
        return float(mean.mean())
    dispersion = design.spread or refitted_spread(design)
    return 1 / dispersion if family.phi_power else float(np.mean(mean / (1 + dispersion * mean)))


def _robust_noise(design: Design) -> float:
    """A heavy-tailed sigma, over the response's spread, to which the prior is scaled instead."""
    held = design.parameters.held.get("sigma")
    return float(refitted_sigma(design) if held is None else held / design.y_scale) / design.y_spread
