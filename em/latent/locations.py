"""The user's own intercepts and slopes follow a term, as a factory's covariates do.

Were they held, they would keep the effect of any feature that resembles them, and so hide it.
"""

import numpy as np

from shrinkzoo.em.latent.blocks import Blocks
from shrinkzoo.em.latent.following import Following
from shrinkzoo.em.latent.laplace import Laplace
from shrinkzoo.models.likelihoods.density import NUDGE, Density, signs
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.regression.description import Description

MOST_LOCATIONS = 256
"""They are one dense block. Beyond this, the largest arrays take turns with the term instead."""
STEADY = 0.3
"""A location's column changes by under this share when every row moves by its noise. A scale's doubles."""
HARMLESS = 0.05
"""Locations that explain less than this share of every feature are left as they are."""


def with_locations_following(description: Description, coef: Floats, candidates: Ints) -> Description:
    """Expanded about those working coefficients. ``candidates`` are the unconstrained entries of theta."""
    design = description.design
    density = design.density
    eta, theta = coef @ design.columns, density.names.start
    weight = density.local_weights(eta, theta)
    elsewhere = eta + signs(len(eta)) / np.sqrt(np.maximum(weight, weight.mean()))
    places = [k for k in candidates[:MOST_LOCATIONS] if _adds_a_column(density, eta, elsewhere, k)]
    if not places or density.linked(eta, theta, 1e-3 * (1 + np.abs(eta)))[: len(design.columns.rows)].any():
        return description
    following = Following.of(
        Laplace.at(density, Blocks(np.array([places]), np.zeros(len(eta), int)), eta, theta)
    )
    sharing = following.sharing
    explained = np.sum((design.columns @ (sharing.weight[:, None] * sharing.loadings)) ** 2, axis=1)
    is_harmless = (explained < HARMLESS * design.norms * sharing.weight.mean())[: design.p].all()
    return description if is_harmless else following.posed(description)


def _adds_a_column(density: Density, eta: Floats, elsewhere: Floats, k: int) -> bool:
    """Whether it acts on the rows' slopes as a fixed column added to eta would, there and elsewhere."""
    theta = density.names.start
    step = NUDGE * (1 + abs(theta[k])) * (np.arange(len(theta)) == k)

    def cross(rows: Floats) -> Floats:
        return density.in_eta(rows, theta - step)[1] - density.in_eta(rows, theta + step)[1]

    probe = NUDGE * (1 + np.abs(eta))
    here = cross(eta) * density.fall(elsewhere, theta, probe) / probe
    there = cross(elsewhere) * density.fall(eta, theta, probe) / probe
    return bool(np.linalg.norm(here - there) < STEADY * np.linalg.norm(here))
