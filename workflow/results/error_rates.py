"""False discovery rates: for each feature, the least rate at which it is selected."""

import warnings

import numpy as np
from scipy import special

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.inference.significance import benjamini_hochberg
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.results.linkage import RIVALLED, recorded
from shrinkzoo.results.view import View


class ErrorRateWarning(UserWarning):
    """A list of features may hold more false ones than was asked for."""


def q_values(view: View) -> Floats:
    """Ties enter together."""
    warn_of_misfit(view, stacklevel=5)
    if view.fit is not None:
        if view.fit.conditional_p_value is None:
            return _of_mode_without_tests(view.fit)
        return benjamini_hochberg(view.fit.conditional_p_value.to_numpy())
    if view.pip is None:
        if recorded(view, RIVALLED) is None:
            _warn(
                "This posterior holds no prior-free tests, so mere neighbours of a true "
                "effect may push the rate above fdr. shrinkzoo's sample adds them for a factory's model, "
                "unless offset is a tensor."
            )
        return adjusted(view, feature_p_values(view))
    if view.record.point_mass == "group" and view.groups.sizes.max() > 1:
        _warn(
            f"{view.record.prior} selects whole groups, so fdr limits the share of features that lie in a "
            "group with no effect. For a rate among the features themselves, use sparse_group_spike_slab."
        )
    return _running_mean(1 - view.pip)


def warn_of_misfit(view: View, stacklevel: int) -> None:
    if view.misfit:
        warnings.warn(view.misfit, ErrorRateWarning, stacklevel=stacklevel)


def local_q_values(view: View) -> Floats:
    """Equation 17 of Pungpapong et al. (2015)."""
    if view.fit is None or view.pip is None:
        raise ValueError('rule="local" needs ICM/M: fit_map on spike_slab or ising_spike_slab.')
    _warn(
        "ICM/M's probabilities take all the other estimates as known, so the true rate may be well above "
        'fdr. Leave out rule="local", or use sample.'
    )
    return _running_mean(1 - view.pip)


def adjusted(view: View, p_values: Floats) -> Floats:
    """Benjamini and Hochberg's rule. Dropped features still count: the data may have chosen them."""
    dropped = np.ones(view.fitted_p - len(p_values))
    return benjamini_hochberg(np.r_[p_values, dropped])[: len(p_values)]


def feature_p_values(view: View) -> Floats:
    """For a posterior without point masses: the greater of its own tail and a prior-free test.

    A light-tailed prior shares one effect among linked features, and can then be sure of every one's sign.
    """
    tails = view.beta.each(two_sided_tail).reshape(view.beta.p, view.beta.q)
    tails = np.minimum(view.beta.q * tails.min(axis=1), 1.0)  # Bonferroni's, for any response.
    tests = recorded(view, RIVALLED)
    return tails if tests is None else np.maximum(tails, tests)


def false_sign_rate(draws: Floats) -> Floats:
    return np.minimum((draws <= 0).mean(axis=0), (draws >= 0).mean(axis=0))


def two_sided_tail(draws: Floats) -> Floats:
    """Twice the false sign rate, which behaves like a p-value where the prior has no point mass.

    When every draw has one sign, the count says only that the rate is below about 1 / draws. A normal
    tail, fitted to the side of the draws that faces zero, then says how far below.
    """
    rate = false_sign_rate(draws)
    near, median = np.quantile(np.abs(draws), [special.ndtr(-1), 0.5], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        normal = special.ndtr(-median / (median - near))
    return np.minimum(2 * np.where(rate > 0, rate, np.fmin(normal, 1 / len(draws))), 1.0)


def _of_mode_without_tests(fit: MapFit) -> Floats:
    """For a mode in a file of format 1, or whose likelihood links its rows."""
    cause, remedy = (
        ("has a likelihood that links its rows, so it is", "Use sample")
        if fit.point
        else ("was saved", "Fit it again with fit_map")
    )
    if fit.pip is None and fit.p_value is None:
        raise ValueError(f"This mode {cause} without the tests that fdr uses. {remedy}.")
    _warn(
        f"This mode {cause} without tests that allow for its selection, so the true rate may be well above "
        f"fdr. {remedy}."
    )
    if fit.pip is None:
        return benjamini_hochberg(np.asarray(fit.p_value))
    return _running_mean(1 - fit.pip.to_numpy())


def _running_mean(error: Floats) -> Floats:
    """The mean chance of error in the list that ends with each feature."""
    levels, which, counts = np.unique(error, return_inverse=True, return_counts=True)
    return (np.cumsum(levels * counts) / np.cumsum(counts))[which]


def _warn(message: str) -> None:
    warnings.warn(message, ErrorRateWarning, stacklevel=5)
