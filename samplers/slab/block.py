"""Redraw coefficients whose features stay in: the unshrunk ones alone, and all of them in blocks."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.compiled import add_scaled, kernel, lean_kernel
from shrinkzoo.models.numerics.linalg import factorise
from shrinkzoo.samplers.kernels.gaussian import gaussian_draw, scaled_columns
from shrinkzoo.samplers.kernels.pairs import conditional_draw
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import inverse_gaussian
from shrinkzoo.samplers.slab.state import Fit, likelihood_of, set_coefficient

BLOCK = 32
"""Up to twice so many effects are drawn jointly, and more in blocks of this size. A block costs its cube."""


@lean_kernel
def draw_unshrunk(rng: Generator, problem: Problem, fit: Fit) -> None:
    """The intercept and each covariate's effect in turn."""
    p = len(fit.slot)
    for j in range(p, len(fit.coef)):
        information, pull = likelihood_of(problem.columns, fit, j)
        variance = math.exp(problem.unshrunk_log_variance[j - p])
        set_coefficient(problem.columns, fit, j, conditional_draw(rng, variance, information, pull))


@kernel
def draw_included(rng: Generator, problem: Problem, rate: float, fit: Fit) -> None:
    """The included and unshrunk coefficients in blocks, through the Laplace's normal mixture."""
    size = len(fit.coef)
    n = len(fit.residual)
    p = len(fit.slot)
    block = np.empty(size, dtype=np.int64)
    log_variance = np.empty(size)
    count = 0
    for j in range(size):
        if j >= p:
            log_variance[j] = problem.unshrunk_log_variance[j - p]
        elif fit.coef[j] != 0.0:
            log_variance[j] = -math.log(inverse_gaussian(rng, abs(fit.coef[j]) * rate, 1.0)) - 2.0 * math.log(
                rate
            )
        else:
            continue
        block[count] = j
        count += 1
    root_weight = np.empty(n)
    score = np.empty(n)
    change = np.zeros(n)
    for i in range(n):
        root_weight[i] = math.sqrt(fit.weight[i])
        score[i] = fit.weight[i] * fit.residual[i]
    # Correlated features tend to be adjacent, and a random shift keeps any pair from always being parted.
    width = count if count <= 2 * BLOCK else BLOCK
    for first in range(0 if width == count else -int(rng.random() * width), count, max(width, 1)):
        part = block[max(first, 0) : min(first + width, count)]
        sd, phi = scaled_columns(problem.columns, log_variance, part, root_weight)
        upper, factorised = factorise(phi)
        if factorised:
            u = np.empty(len(part))
            for k in range(len(part)):
                u[k] = fit.coef[part[k]] / sd[k]
            gaussian_draw(rng, phi, upper, root_weight, u, change, score)
            for k in range(len(part)):
                fit.coef[part[k]] = u[k] * sd[k]
    add_scaled(fit.residual, -1.0, change)
