"""Refuse a sample size that is too small for the z scores.

With the study's own R, no variants explain more than all of y. A panel's error can make them seem to, so the
two causes are weighed. A wrong n also bends the largest scores out of proportion with R.
"""

from dataclasses import replace

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.statistics.panel import Panel, PanelError
from shrinkzoo.models.statistics.study import as_z

EVIDENCE = 15.0
"""The log Bayes factor that a far larger n must have. Errors are not normal, so a usual limit is too low."""
TAILS = 4
"""The degrees of freedom of a panel's error in a correlation. Rare variants make its tails heavy."""
SLIGHT = 0.25
"""A panel's error that adds less than this to the variance of z is as good as none."""
REACH = 3.0
"""A panel may add this many standard errors to the variance explained."""
REMAINING = 1 / 3
"""Of the mismatch. A larger n leaves more where the cause is a panel with weaker linkage than the study's."""
GROSS = 2.0
"""No such panel makes effects explain the variance this many times over."""


def refuse_small_n(panel: Panel, error: PanelError) -> None:
    z = panel.z[error.effects]
    rows = panel.vectors[error.effects]
    R = rows * panel.values @ rows.T
    b = np.linalg.lstsq(R, z)[0]
    explained = float(b @ z) / (panel.n - 1)
    if explained <= 1:
        return
    excess = (b @ z - (panel.n - 1)) / np.sqrt(max(error.rate * _variance_of_form(b, R), 1.0))
    as_given = error.log_evidence + _log_jacobian(panel) - (TAILS + 1) / 2 * np.log1p(excess**2 / TAILS)
    larger = replace(panel, z=as_z(panel.z, panel.n), n=np.inf).error()
    leaves_no_error = larger.rate * larger.signal < SLIGHT
    is_beyond_panel = excess > REACH and (larger.rate < REMAINING * error.rate or explained > GROSS)
    if larger.log_evidence > as_given + EVIDENCE and (leaves_no_error or is_beyond_panel):
        raise ValueError(
            f"n = {panel.n} is too small for these z: their effects would explain {explained:.0%} of the "
            "trait's variance. Give as n the number of individuals in the study."
        )


def _variance_of_form(b: Floats, R: Floats) -> float:
    """Of b'R b, times the number of normal rows that R comes from. Its diagonal has no error."""
    product = (np.outer(b, b) - np.diag(b * (R @ b))) @ R
    return 2 * float(np.sum(product * product.T))


def _log_jacobian(panel: Panel) -> float:
    """Of the scores that n gives, in the z that they came from, along the eigenvectors."""
    slopes = np.maximum(1 - panel.z**2 / (panel.n - 1), 1 / panel.n) ** 1.5
    return float(np.linalg.slogdet(panel.vectors.T * slopes @ panel.vectors)[1])
