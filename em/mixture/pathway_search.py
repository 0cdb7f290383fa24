"""Find the pathways whose members matter together, before a mode is sought.

Effects too weak to stand out one by one pass for noise, and EM cannot recover from that: it zeroes them, and
the zeros take their pathway's weight away. So pathways and lone features first compete as variance
components, in a stepwise search on the marginal likelihood less a price for each. The winners give the mode
its sigma and its starting weights. If no pathway wins, the mode starts as it would without groups.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shrinkzoo.em.mixture.variance_components import Components, MixedModel
from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.models.columns.groups import Groups
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.memo import remembered
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.pilot.noise import clear_effects

ODDS_AGAINST = 3.0
"""The prior odds against a component are this many times the number of its kind, pathways or features.
Its ratio is maximised rather than integrated out, which flatters it by about so much."""
SHORTLIST = 3
"""So many pathways, those with the largest scores, are tried at each step."""
PATIENCE = 3
"""While other pathways still pass for noise, none may be worth its price. So many steps may go downhill."""
MOST_FEATURES = 600
"""In all the components together. A step's cost grows with the cube of their number."""
MOST_STEPS = 40
START = 10.0
"""A new component's variance starts at so many sampling variances: effects of about three standard errors."""
NULL_STEPS = 5
"""Newton steps that fit the intercept and covariates. A rough fit will do."""
EXACT = 1e-8
"""Lone features that leave less than this share of the variance leave nothing to search for."""


class Found(NamedTuple):
    """In working units."""

    sigma: float
    effect_variance: Floats
    """Of the effects in each pathway. It is zero for those that were not found."""


@remembered
def find_pathways(design: Design, groups: Groups) -> Found | None:
    """None if lone features explain the response as well as any pathways do."""
    design = design if design.likelihood.is_quadratic else _linearised(design)
    model = MixedModel(design, design.observed.y - design.offset)
    search = _Search(model, groups)
    if not search.eligible.any() or not model.y.any():
        return None
    best = search.run(clear_effects(design))
    variances = np.zeros(len(groups) + design.p)
    variances[best.chosen] = best.fit.ratios * best.fit.variance
    of_pathways = variances[: len(groups)]
    return Found(float(np.sqrt(best.fit.variance)), of_pathways) if of_pathways.any() else None


def _linearised(design: Design) -> Design:
    """The Gaussian regression of a scoring step from the model with no features, at the rows' mean weight."""
    null = Iwls(design)
    for _ in range(NULL_STEPS):
        null.ridge_step(np.zeros(design.p))
    working = null.score / null.mean_weight
    return design.with_gaussian(working)


@dataclass(frozen=True, eq=False)
class _State:
    chosen: Ints
    """The components: k for the k-th of K pathways, and K + j for feature j alone."""
    fit: Components
    score: float


class _Search:
    """Stepwise search on the log likelihood less each component's price."""

    def __init__(self, model: MixedModel, groups: Groups) -> None:
        self.model = model
        self.groups = groups
        self.n_groups = len(groups)
        self.norms = model.design.norms[: model.design.p]
        # One with more members than there are rows cannot be told from noise, and one of one is a feature.
        self.eligible = (groups.sizes > 1) & (groups.sizes < min(model.df, MOST_FEATURES))
        self.pathway_price = float(np.log(ODDS_AGAINST * max(int(self.eligible.sum()), 1)))
        self.feature_price = np.log(ODDS_AGAINST * len(self.norms))

    def run(self, lone: Ints) -> _State:
        """From the features that stand out alone."""
        state = self._fitted(self.n_groups + lone, 1 / self.model.design.columns.mean_squares[lone])
        if state.fit.variance * self.model.df < EXACT * (self.model.y @ self.model.y):
            return state
        best = state = self._pruned(state, pathways_too=False)
        downhill = 0
        for _ in range(MOST_STEPS):
            larger = max(self._additions(state), key=lambda each: each.score, default=None)
            if larger is None:
                break
            state = self._pruned(larger, pathways_too=larger.score > best.score)
            is_better = state.score > best.score and set(state.chosen) != set(best.chosen)
            best = state if is_better else best
            downhill = 0 if is_better else downhill + 1
            if downhill == PATIENCE:
                break
        return best

    def _members(self, component: int) -> Ints:
        is_pathway = component < self.n_groups
        return self.groups.members(component) if is_pathway else np.array([component - self.n_groups])

    def _fitted(self, chosen: Ints, ratios: Floats) -> _State:
        fit = self.model.fit([self._members(each) for each in chosen], ratios)
        price = float(np.sum(np.where(chosen < self.n_groups, self.pathway_price, self.feature_price)))
        return _State(chosen, fit, fit.log_likelihood - price)

    def _additions(self, state: _State) -> Iterator[_State]:
        """With one more of the likeliest pathways, or with the likeliest feature if that pays."""
        design = self.model.design
        chosen = state.chosen
        residual = state.fit.residual
        lone = chosen[chosen >= self.n_groups] - self.n_groups
        squares = (design.columns @ residual)[: design.p] ** 2 / self.norms  # Squared z scores.
        squares *= self.model.df / (residual @ residual)
        room = MOST_FEATURES - len({j for each in chosen for j in self._members(each)})

        def adding(component: int, kept: Ints | slice = np.s_[:]) -> _State:
            ratio = START / self.norms[self._members(component)].mean()
            return self._fitted(np.r_[chosen[kept], component], np.r_[state.fit.ratios[kept], ratio])

        squares[lone] = 0
        if room > 0 and (with_feature := adding(self.n_groups + int(squares.argmax()))).score > state.score:
            yield with_feature

        squares[lone] = 2 * self.feature_price  # They count for their pathways as if just significant.
        excess = self.groups.membership @ (squares - 1) / np.sqrt(self.groups.sizes)
        is_open = self.eligible & (self.groups.sizes <= room) & ~np.isin(np.arange(self.n_groups), chosen)
        for k in np.flatnonzero(is_open)[np.argsort(-excess[is_open])[:SHORTLIST]]:
            yield adding(k)
            taken_over = np.isin(chosen, self.n_groups + self._members(k))
            if taken_over.any():
                yield adding(k, np.flatnonzero(~taken_over))

    def _pruned(self, state: _State, *, pathways_too: bool) -> _State:
        """Drop the weakest lone feature, and then the weakest pathway, for as long as that pays."""
        for of_pathways in [False, True] if pathways_too else [False]:
            while (among := np.flatnonzero((state.chosen < self.n_groups) == of_pathways)).size:
                weakest = among[state.fit.strength[among].argmin()]
                smaller = self._fitted(np.delete(state.chosen, weakest), np.delete(state.fit.ratios, weakest))
                if smaller.score < state.score:
                    break
                state = smaller
        return state
