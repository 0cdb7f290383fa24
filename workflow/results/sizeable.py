"""The probability that a group holds a sizeable effect, after the data and before them.

An effect is sizeable beyond ``SIZEABLE`` per standard deviation of its feature, in units of sigma where the
family has one. Both probabilities are of the members that the result still has.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy import special

from shrinkzoo.models.columns.groups import NO_GROUPS
from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.distributions.mixture import ROOT_2, GammaRatio
from shrinkzoo.models.families.parameters import LOG_SPREAD_SD
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.terms.scale_mixture import Weights
from shrinkzoo.models.terms.scales import SIZEABLE, log_size_tail, size_factors
from shrinkzoo.results.stored import read_fitted_membership
from shrinkzoo.results.view import View

STRATA = 1000
"""The prior's weights are averaged over a Latin hypercube of this many points, for an error below 0.01."""


class Chances(NamedTuple):
    """By group."""

    posterior: Floats
    prior: Floats


def sizeable_chances(view: View) -> Chances | None:
    """None for a mode, a point mass, a file of format 1, or a result that has lost its sigma."""
    if view.fit is not None or view.record.mixture is None or "size_scale" not in view.by_feature:
        return None
    noise = _noise(view)
    if noise is None:
        return None
    return Chances(_posterior(view, noise), _prior(view, view.record.mixture))


def _noise(view: View) -> Floats | None:
    """By draw: sigma, a term's unit, or 1 in a family that has neither."""
    if "sigma" in view.variables:
        return view.flat("sigma")
    if not view.family.has_noise_scale:
        return np.ones(len(view.beta))
    held = (view.record.held or {}).get("sigma") if view.family.own else view.record.spread
    return None if held is None else np.full(len(view.beta), held)


def _posterior(view: View, noise: Floats) -> Floats:
    features = np.arange(view.beta.p)
    sizeable = [
        scipy.sparse.csc_array(
            np.abs(view.beta.of(features[at])) * view.by_feature["sd"][at] > SIZEABLE * noise[:, None]
        )
        for at in blocks(view.beta.p, len(view.beta))
    ]
    counts = scipy.sparse.hstack(sizeable, dtype=float) @ view.groups.membership.T
    return counts.sign().sum(axis=0) / len(view.beta)


def _prior(view: View, mixture: dict[str, Any]) -> Floats:
    """Given the weights and sigma the effects are independent, so only those need averaging over."""
    rng = np.random.default_rng(0)
    levels = (np.arange(STRATA) + 0.5) / STRATA

    def strata(values: Floats, count: int) -> Floats:
        return rng.permuted(np.tile(values, (count, 1)), axis=1)

    assert view.layout is not None
    holders = read_fitted_membership(view.layout).T.tocsr()[view.places]  # A dropped group still acts.
    shared_weight = np.zeros((1, STRATA))
    group_weight = np.zeros((holders.shape[1], STRATA))
    for each in mixture["weights"]:
        quantiles = Weights(groups=NO_GROUPS, **each).quantile(levels)
        if each["scalar"]:
            shared_weight += strata(quantiles, 1)
        else:
            group_weight += strata(quantiles, len(group_weight))
    log_noise = np.zeros((1, STRATA))
    if "sigma" in view.variables and not (mixture["follows_noise"] and view.family.is_quadratic):
        log_noise = strata(LOG_SPREAD_SD * special.ndtri(levels), 1)

    log_sizes, tail = log_size_tail(size_factors(GammaRatio(**mixture["law"])))
    members = view.groups.membership.tocsc()
    log_none = np.zeros((len(view.groups), STRATA))
    for at in blocks(view.beta.p, STRATA):
        total = view.by_feature["weight_floor"][at, None] + shared_weight + holders[at] @ group_weight
        with np.errstate(divide="ignore"):
            log_scale = np.log(ROOT_2 * view.by_feature["size_scale"][at, None])
            log_scale = log_scale + mixture["exponent"] / 2 * np.log(total) - log_noise
            chance = np.interp(np.log(SIZEABLE) - log_scale, log_sizes, tail)
            log_none += members[:, at] @ np.log1p(-np.minimum(chance, 1))
    return -np.expm1(log_none).mean(axis=1)
