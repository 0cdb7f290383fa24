"""Whether a response looks polygenic: beyond its clear effects, similar rows still have similar responses.

It is the score test for a variance component along K = ZZ', with Satterthwaite's approximation, and Haseman
and Elston's (1972) estimate of that component. Random probes give K's traces, so K is never formed.
"""

import numpy as np
from scipy import linalg, special

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design

LEAST_SIZE = 50
"""With fewer rows or features, many small effects are no different from a few."""
MOST_CLEAR = 40
CLEAR_LEVEL = 0.05
"""An effect is clear if it passes a Bonferroni-corrected test at this level."""
PROBES = 16
LEVEL = 1e-3
LEAST_SHARE = 0.02
"""A background is worth a word if it is significant at that level, and takes this share of the variance.
The share is low because, among relatives, the clear effects have already stood in for most of it."""


def polygenic_share(description: Description) -> float | None:
    """The least that a background would explain of the most polygenic response, or None if none looks it."""
    design = description.design
    if design.normal_terms or description.prior.is_polygenic or not design.family.has_latent_normal:
        return None
    if min(design.n, design.p) < LEAST_SIZE or not design.columns.are_individuals:
        return None
    share = max(map(_share, description.responses.designs))
    return share if share >= LEAST_SHARE else None


def _share(design: Design) -> float:
    y = design.observed.crude_eta - design.offset
    y = np.nan_to_num(y - design.likelihood.level)
    basis, residual, total = _without_clear_effects(design, y)
    df = design.n - len(basis)
    if df < LEAST_SIZE / 2 or not residual @ residual > 1e-12 * total:
        return 0.0

    def outside(rows: Floats) -> Floats:
        return rows - rows @ basis.T @ basis

    probes = outside(np.random.default_rng(0).standard_normal((PROBES, design.n)))
    vectors = np.vstack([residual, probes])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    products = (design.columns @ vectors.T).T
    products[:, design.p :] = 0.0
    observed = products[0] @ products[0]
    in_basis = np.sum((design.columns @ basis.T)[: design.p] ** 2)
    mean = (design.norms[: design.p].sum() - in_basis) / df
    # The variance of K's eigenvalues, outside the basis.
    spread = np.sum((outside(products[1:] @ design.columns) - mean * vectors[1:]) ** 2) / PROBES
    variance = 2 * spread / (df + 2)
    if not (
        mean > 0
        and variance > 0
        and special.gammaincc(mean**2 / variance, observed * mean / variance) < LEVEL
    ):
        return 0.0
    return float(min((observed - mean) * mean / spread, 1.0) * (residual @ residual) / total)


def _without_clear_effects(design: Design, y: Floats) -> tuple[Floats, Floats, float]:
    """By forward selection: an orthonormal basis, the residual, and the sum of squares before any feature."""
    fixed = design.columns[design.p :]
    basis = linalg.orth(fixed.T).T if len(fixed) else fixed
    residual = y - basis @ y @ basis
    total = float(residual @ residual)
    threshold = special.ndtri(CLEAR_LEVEL / (2 * design.p)) ** 2
    for _ in range(min(MOST_CLEAR, design.n // 4)):
        gain = ((design.columns @ residual) ** 2 / design.norms)[: design.p]
        column = design.columns[int(gain.argmax())]
        column = column - basis @ column @ basis
        column /= max(float(np.linalg.norm(column)), 1e-300)
        if not (column @ residual) ** 2 * (design.n - len(basis)) > threshold * (residual @ residual):
            break
        basis = np.vstack([basis, column])
        residual = residual - (column @ residual) * column
    return basis, residual, total
