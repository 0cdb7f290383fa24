"""A joint draw of coefficients that have normal priors, under a Gaussian likelihood."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, kernel
from shrinkzoo.models.numerics.linalg import ridge
from shrinkzoo.models.numerics.packed import Matrix, column

LOG_LIMIT = 600.0
"""Variances are used between exp(-LOG_LIMIT) and exp(LOG_LIMIT), so that their squares stay finite."""


@kernel
def variance_of(log_variance: float) -> float:
    return math.exp(min(max(log_variance, -LOG_LIMIT), LOG_LIMIT))


@kernel
def scaled_columns(
    columns: Matrix, log_variance: Floats, block: Ints, root_weight: Floats
) -> tuple[Floats, Floats]:
    """Phi, the model matrix for coefficients with unit prior variance and rows with unit noise."""
    sd = np.empty(len(block))
    phi = np.empty((len(block), len(root_weight)))
    for k in range(len(block)):
        factor = math.sqrt(variance_of(log_variance[block[k]]))
        source = column(columns, block[k])
        target = phi[k]
        sd[k] = factor
        for i in range(len(root_weight)):
            target[i] = factor * root_weight[i] * source[i]
    return sd, phi


@kernel
def normals(rng: Generator, size: int) -> Floats:
    values = np.empty(size)
    for i in range(size):
        values[i] = rng.standard_normal()
    return values


@kernel
def predicted(phi: Floats, u: Floats) -> Floats:
    total = np.zeros(phi.shape[1])
    for k in range(len(u)):
        add_scaled(total, u[k], phi[k])
    return total


@kernel
def gaussian_draw(
    rng: Generator, phi: Floats, upper: Floats, root_weight: Floats, u: Floats, eta: Floats, score: Floats
) -> None:
    """Perturb the data and the prior mean with their own noise, and solve: that is a posterior draw."""
    target = normals(rng, len(eta))
    centre = normals(rng, len(u))
    for i in range(len(eta)):
        target[i] += score[i] / root_weight[i]
    add_scaled(centre, -1.0, u)
    change = ridge(phi, upper, target, centre)
    add_scaled(u, 1.0, change)
    shift = predicted(phi, change)
    for i in range(len(eta)):
        eta[i] += shift[i] / root_weight[i]
        score[i] -= shift[i] * root_weight[i]
