"""Which groups are selected, and which features hierarchical selection lets through."""

from typing import NamedTuple

import numpy as np

from shrinkzoo.em.mixture.e_step import WEIGHT_RANGE
from shrinkzoo.em.result import MapFit
from shrinkzoo.models.columns.groups import Groups
from shrinkzoo.models.inference.significance import benjamini_hochberg
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.results.error_rates import feature_p_values
from shrinkzoo.results.sizeable import Chances, sizeable_chances
from shrinkzoo.results.view import View

ERROR_RATE = 0.05
"""Of the tests for a clear effect: among a mode's groups, and among all of a posterior's features."""
BAYES_FACTOR = 3.0
"""The data must raise the odds of a sizeable effect this much, the usual bar for positive evidence."""
SUREST = 0.99
"""A few hundred effective draws cannot tell a greater probability from this one."""
OFF_THE_EDGE = 1e4
"""A mode keeps a weight that is this factor short of the end of its range."""


class GroupChoice(NamedTuple):
    selected: Bools
    """By group."""
    admitted: Bools
    """By feature: whether hierarchical selection may keep it."""
    evidence: dict[str, Floats]
    """By group: the columns that ``summary_groups`` shows for the choice."""


def choose_groups(view: View, features: Bools) -> GroupChoice:
    """``features`` are those that are selected without regard to groups."""
    view.need_groups()
    if view.record.point_mass:
        whole = view.group_pip if view.record.point_mass == "group" else None
        selected = (view.groups_included.sum(axis=0) / len(view.beta) if whole is None else whole) > 0.5
        return GroupChoice(selected, _members(view, selected), {})
    return _of_posterior(view) if view.fit is None else _of_mode(view, view.fit, features)


def _of_mode(view: View, fit: MapFit, features: Bools) -> GroupChoice:
    """The paper's rule, that a pathway keeps a weight, finds dense ones only. Tests find the sparse ones."""
    has_pathway_weights = view.record.notable_weight is not None
    dense = _holds(view, features) & (_keeps_weight(view) if has_pathway_weights else True)
    if fit.unrivalled_p_value is None:
        return GroupChoice(dense, _members(view, dense), {})
    p_values = np.where(features, fit.unrivalled_p_value, 1.0)
    q_values, _ = _test_groups(view.groups, p_values)
    significant = q_values <= ERROR_RATE
    if not has_pathway_weights:
        return GroupChoice(significant, _members(view, significant), {"q_value": q_values})
    # A pathway that has lost its weight says nothing for its other members, which may be fitting noise.
    # They are tested without the dense pathways' effects, which would lower the bar for them.
    in_dense = _members(view, dense)
    _, is_clear = _test_groups(view.groups, np.where(in_dense, 1.0, p_values))
    return GroupChoice(dense | significant, in_dense | is_clear, {"q_value": q_values})


def _test_groups(groups: Groups, p_values: Floats) -> tuple[Floats, Bools]:
    """Bonferroni's rule within each group, and Benjamini and Hochberg's between them.

    Returns each group's q-value, and which features would have got one of their groups selected alone.
    """
    members = groups.membership.indices
    within = np.minimum(p_values[members] * np.repeat(groups.sizes, groups.sizes), 1.0)
    q_values = benjamini_hochberg(np.minimum.reduceat(within, groups.membership.indptr[:-1]))
    cut_off = ERROR_RATE * np.mean(q_values <= ERROR_RATE)
    return q_values, np.isin(np.arange(len(p_values)), members[within <= cut_off])


def _of_posterior(view: View) -> GroupChoice:
    """A clear effect counts too: it may be small, or in a group that was sure to hold a sizeable one."""
    selected = _holds(view, view.fitted_p * feature_p_values(view) < ERROR_RATE)
    notable = view.record.notable_weight
    if notable is not None and view.group_weight is not None:
        weight = np.median(view.group_weight, axis=(0, 1))
        selected |= weight < notable if view.record.large_weights_shrink else weight > notable
    evidence = {}
    if (chances := sizeable_chances(view)) is not None:
        selected |= _is_supported(chances)
        evidence = {"sizeable": chances.posterior, "prior_sizeable": chances.prior}
    return GroupChoice(selected, _members(view, selected), evidence)


def _is_supported(chances: Chances) -> Bools:
    """Whether a sizeable effect is more likely than not, and the data have made it so."""
    posterior = np.minimum(chances.posterior, SUREST)
    has_risen = posterior * (1 - chances.prior) > BAYES_FACTOR * chances.prior * (1 - posterior)
    return (posterior > 0.5) & has_risen


def _keeps_weight(view: View) -> Bools:
    weight = view.flat("group_weight")[0]
    least, most = WEIGHT_RANGE
    return weight < most / OFF_THE_EDGE if view.record.large_weights_shrink else weight > least * OFF_THE_EDGE


def _holds(view: View, features: Bools) -> Bools:
    return view.groups.membership @ features > 0


def _members(view: View, groups: Bools) -> Bools:
    return groups @ view.groups.membership > 0
