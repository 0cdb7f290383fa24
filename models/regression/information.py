"""How much a response can say about the coefficients, which is what default priors are scaled to."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import optimize

from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.pilot.noise import refitted_sigma, refitted_spread


def attainable_gain(design: Design) -> float:
    """The log likelihood of a perfect fit less that of the intercept alone: half the null deviance."""
    if design.likelihood.spread is None or design.family.own or not design.family.has_intercept:
        return design.sample_size / 2  # What it comes to once the dispersion is estimated under the null.
    if not design.columns.are_individuals:  # Their y is centred.
        return float(design.observed.y @ design.observed.y / (2 * design.likelihood.spread**2))
    family = design.family
    eta = pt.dvector()
    total = family.logp(
        pt.as_tensor(design.observed.y), eta, design.likelihood.spread, pt.as_tensor(design.observed.beside)
    ).sum()
    log_likelihood = pytensor.function([eta], total, mode="FAST_COMPILE")
    null = -log_likelihood(design.offset)
    if design.columns.has_intercept:
        bracket = (design.likelihood.level, design.likelihood.level + 0.1 * design.likelihood.reach)
        null = optimize.minimize_scalar(lambda level: -log_likelihood(design.offset + level), bracket).fun
    return float(log_likelihood(family.link(design.observed.y / design.observed.beside)) + null)


def null_information(design: Design) -> float:
    """The mean Fisher information of a row about its linear predictor under the null, in units of sigma."""
    family = design.family
    if family.own:
        noise = _robust_noise(design) if family.has_noise_scale else 1.0
        return family.information(design.observed.y, design.observed.beside) / noise**2
    if family.has_noise_scale:
        return 1.0
    eta = np.clip(design.observed.null_level(design.offset) + design.offset, -100, 100)
    mean = family.mean(eta)
    if family.has_trials:
        step = 1e-5
        slope = (family.mean(eta + step) - family.mean(eta - step)) / (2 * step)
        weight = design.observed.beside * slope**2 / np.maximum(mean * (1 - mean), 1e-12)
        return max(float(weight.mean()), 1e-12)
    if family.spread_name is None:
        return float(mean.mean())
    dispersion = design.likelihood.spread or refitted_spread(design)
    return 1 / dispersion if family.phi_power else float(np.mean(mean / (1 + dispersion * mean)))


def _robust_noise(design: Design) -> float:
    """A heavy-tailed sigma, over the response's spread, to which the prior is scaled instead."""
    held = design.likelihood.parameters.held.get("sigma")
    return (
        float(refitted_sigma(design) if held is None else held / design.likelihood.unit)
        / design.likelihood.reach
    )


def link_variance(design: Design) -> float:
    """Of a family with no sigma: a liability's, or an observation's by the delta method."""
    family = design.family
    return family.latent_variance if family.has_trials or family.has_levels else 1 / null_information(design)
