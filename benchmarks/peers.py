"""The same models, written as a PyMC user would write them for PyMC's own steps and for nutpie.

Each takes one of our models and reads its standardised data and hyperparameters, so both sides sample one
posterior. Every scale is non-centred.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.families.parameters import LOG_SPREAD_SD
from shrinkzoo.models.priors.pungpapong import ALPHA_RATE
from shrinkzoo.models.regression.description import describe


def spike_slab(ours: pm.Model) -> pm.Model:
    design = describe(ours).design
    with pm.Model() as model:
        sigma, alpha = pm.LogNormal("sigma", 0, LOG_SPREAD_SD), pm.Exponential("alpha", ALPHA_RATE)
        omega = describe(ours).prior.sparsity.add_probability("omega")
        included = pm.Bernoulli("included", omega, shape=design.p)
        slab = pm.Laplace("slab", 0, 1, shape=design.p) * sigma / (alpha * np.sqrt(design.n - 1))
        beta = pm.Deterministic("beta", included * slab)
        level = pm.Normal("intercept", design.likelihood.level, design.family.unshrunk_sd)
        pm.Normal("y", level + beta @ design.columns[: design.p], sigma, observed=design.observed.y)
    return model


def groups(ours: pm.Model) -> pm.Model:
    """For a model that leaves ``lam`` or ``t`` to be learned."""
    prior = describe(ours).prior
    responses = describe(ours).responses
    design = responses.first
    q = responses.q
    sizes = prior.groups.sizes
    with pm.Model() as model:
        # Bartlett's factor A of a Wishart, so that Sigma = root' root with root = A^-1 U, for a scale U'U.
        factor = pt.diag(pt.sqrt(pm.ChiSquared("diagonal", q + 2 - np.arange(q))))
        below = pm.Normal("below", shape=q * (q - 1) // 2)
        factor = factor[np.tril_indices(q, -1)].set(below)
        root = pt.linalg.solve_triangular(factor, np.linalg.cholesky(responses.noise.scale).T, lower=True)
        on = pm.Bernoulli("group_on", 1 - pm.Beta("pi0", 1, 1), shape=len(sizes))[prior.group_of]
        slab = prior.typical_slab / pm.ChiSquared("narrowness", 1)
        if prior.point_mass == "feature":
            on *= pm.Bernoulli("feature_on", 1 - pm.Beta("pi1", 1, 1), shape=design.p)
            tau = pm.HalfNormal("tau", 1, shape=design.p) * pt.sqrt(slab * pm.InverseGamma("s2", 1, 1))
        else:
            tau = pt.sqrt(slab * pm.Gamma("tau2", (sizes * q + 1) / 2, sizes * q / 2))[prior.group_of]
        beta = pm.Deterministic("beta", (on * tau)[:, None] * pm.Normal("z", shape=(design.p, q)) @ root)
        level = responses.level + pm.Normal("level", 0, design.conjugate_sd, shape=q) @ root
        white = (responses.y.T - level - design.columns[: design.p].T @ beta) @ factor
        pm.Potential("y", design.n * pt.log(pt.diag(factor)).sum() - (white**2).sum() / 2)
    return model


def hierarchical_cauchy(ours: pm.Model) -> pm.Model:
    description = describe(ours)
    design, prior = description.design, description.prior
    with pm.Model() as model:
        weight = pm.Gamma(
            "group_weight", prior.weights[0].shape, prior.weights[0].rate, shape=len(prior.groups)
        )
        s2 = pm.Gamma("s2", prior.a, 1, shape=design.p) / (prior.floor + weight @ prior.membership.toarray())
        tau2 = s2 * pm.InverseGamma("tau2", 0.5, 0.5, shape=design.p)
        beta = pm.Deterministic("beta", pm.Normal("z", shape=design.p) * pt.sqrt(tau2))
        level = pm.Normal("intercept", design.likelihood.level, design.family.unshrunk_sd)
        pm.Bernoulli("y", logit_p=level + beta @ design.columns[: design.p], observed=design.observed.y)
    return model


def probit_neg(ours: pm.Model) -> pm.Model:
    description = describe(ours)
    design, prior = description.design, description.prior
    with pm.Model() as model:
        psi = pm.Exponential("psi", 1, shape=design.p) / pm.Gamma("rate", prior.law.tail, 1, shape=design.p)
        beta = pm.Deterministic("beta", pm.Normal("z", shape=design.p) * pt.sqrt(psi) * prior.scale)
        eta = (
            pm.Normal("intercept", design.likelihood.level, design.family.unshrunk_sd)
            + beta @ design.columns[: design.p]
        )
        pm.Potential("y", design.family.log_success((2 * design.observed.y - 1) * eta).sum())
    return model
