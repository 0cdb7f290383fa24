"""Refuse a sample size that is too small for the z scores."""

from dataclasses import replace

import numpy as np

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.statistics.panel import Panel, PanelError
from shrinkzoo.models.data.statistics.study import as_z

DECISIVE = 10.0
"""The log of the Bayes factor for a far larger n at which the given one is refused."""


def refuse_small_n(panel: Panel, error: PanelError) -> None:
    """Effects that explain more than all of y may yet be a panel's doing, so the two causes are weighed.

    The panel must have erred by the excess. A wrong n also bends the largest z out of proportion with R.
    """
    excess = error.signal - (panel.n - 1)
    if excess <= 0:
        return
    larger = replace(panel, z=as_z(panel.z, panel.n), n=np.inf).error()
    as_given = error.log_evidence + _log_jacobian(panel) - excess**2 / (2 * _signal_variance(panel, error))
    if larger.log_evidence - as_given > DECISIVE:
        raise ValueError(
            f"n = {panel.n} is too small for these z: their effects would explain "
            f"{error.signal / (panel.n - 1):.0%} of the trait's variance. Give as n the number of "
            "individuals in the study, and check that R is for these variants."
        )


def _signal_variance(panel: Panel, error: PanelError) -> float:
    """Of b'R b, over panels of normal rows. The diagonal of R has no error."""
    rows = panel.vectors[error.effects]
    R = rows * panel.values @ rows.T
    b = error.coef
    product = (np.outer(b, b) - np.diag(b * (R @ b))) @ R
    return max(2 * error.rate * float(np.sum(product * product.T)), 1.0)


def _log_jacobian(panel: Panel) -> float:
    """Of the scores that n gives, in the z that they came from, along the eigenvectors."""
    slopes: Floats = np.maximum(1 - panel.z**2 / (panel.n - 1), 1 / panel.n) ** 1.5
    return float(np.linalg.slogdet(panel.vectors.T * slopes @ panel.vectors)[1])
