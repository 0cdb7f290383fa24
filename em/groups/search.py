"""The most probable model under a group or sparse-group spike-and-slab prior.

The joint mode of section 2.1 of Liquet et al. (2017) drives Sigma to zero when p > n. This search
integrates the coefficients, Sigma and the inclusion rates out instead, with a normal slab of the typical
variance, and climbs by adding, dropping and swapping. If ``lam`` or ``t`` is learned, that variance is
maximised too, under its hyperprior. The coefficients reported are their conditional mode.

In the empty model Sigma holds all the signal, so with many strong effects no one group pays its way.
The search therefore also climbs from a rich model, in which Sigma is small.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shrinkzoo.em.algorithm import ALGORITHMS, Attempt
from shrinkzoo.em.groups.covering import LEAST_GAIN, Covering
from shrinkzoo.em.groups.evidence import Bounded, Complete, Fitted, Laplace
from shrinkzoo.em.groups.profiled import FixedShape, Gaps
from shrinkzoo.em.loop import Iteration
from shrinkzoo.em.result import MapFit, labelled
from shrinkzoo.models.columns.groups import Groups, one_each
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.priors.liquet import GroupSelection
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.responses import Responses

SHORTLIST = 12
"""How many of the excluded groups or features, those closest to the residual, are tried at each step."""
LONG_LIST = 100
"""How many are tried before the search gives up."""
REFITTED = 4
"""Where a move's worth can only be guessed without refitting, this many of the best are refitted."""
LEEWAY = 4.0
"""A move guessed to lose more than this is not refitted."""
SWAPS = 150
"""About how many swaps are tried, so a large model tries fewer for each of its members."""
RICH_SHARE = 0.7
RICHEST = 500
"""A rich model has features for that share of the rows, or this many. More would explain the noise too."""
PACE = 0.2
"""On the way to and from a rich model, each step changes its size by this share."""
ROUGH = 0.3
"""The tolerance of the fits on that way, which only choose a start."""
SLAB_GAIN = 1e-4
FAR = 2.0
"""If the slab's variance ends this factor from where it began, the rich model is tried again."""


@ALGORITHMS.register(GroupSelection)
def fit_groups(description: Description[GroupSelection], attempt: Attempt) -> tuple[float, MapFit]:
    """A start counts only through which of its coefficients are zero. Random ones hold a few groups."""
    start, rng, max_iter, tol = attempt
    prior = description.prior
    search = _Search(description, max_iter, tol)
    if rng is not None:
        included = _members(prior.groups, rng.integers(len(prior.groups), size=rng.integers(1, 5)))
    else:
        included = np.zeros(description.design.p, dtype=bool) if start is None else start != 0
    included = included | (search.evidence.least[: len(included)] != 0)
    if not search.is_sparse:
        included = np.isin(prior.group_of, prior.group_of[included])
    if included.sum() > search.rich_size:  # Dropping one at a time would take too long.
        full = search.visit(included, None, ROUGH)
        pruned = (search.prune(full, units) for units in search.units)
        included = max(pruned, key=lambda model: model.score).included

    best = search.climb(included)
    best = search.fit_slab(best if start is not None else search.or_richer(best))
    if start is None and search.slab_has_moved:
        best = search.fit_slab(search.or_richer(best))
    return best.model.score, search.report(best)


class _Model(NamedTuple):
    included: Bools
    fitted: Fitted
    score: float


class _Climb(Iteration):
    """From one model to better and better neighbours."""

    def __init__(self, search: "_Search", model: _Model) -> None:
        super().__init__()
        self.search = search
        self.model = model
        self.objective.append(model.score)

    def step(self, tol: float) -> bool:
        if (better := self.search.step(self.model)) is not None:
            self.model = better
            self.objective.append(better.score)
        return better is None


class _Search:
    def __init__(self, description: Description[GroupSelection], max_iter: int, tol: float) -> None:
        self.description = description
        self.prior = prior = description.prior
        self.design = description.design
        self.max_iter = max_iter
        self.tol = tol
        self.evidence = _evidence_for(description.responses, prior)
        self.covering = Covering(prior)
        self.group_of = prior.group_of
        self.sizes = prior.groups.sizes
        self.is_sparse = prior.point_mass == "feature"
        self.learns_slab = prior.held_slab is None
        self.excess = prior.excess[self.group_of]
        self.first_slab = max(description.responses.wide_slab, prior.narrowest_slab)
        self.set_slab(self.first_slab if prior.held_slab is None else prior.held_slab)
        self.fixed = np.arange(self.design.p, len(self.design.columns))
        self.rich_size = min(RICH_SHARE * self.design.sample_size, RICHEST)
        self.units = [prior.groups]
        """What enters and leaves together: groups, and perhaps single features."""
        if self.is_sparse and self.sizes.max() > 1:
            self.units.append(one_each(self.design.p))

    def set_slab(self, variance: Any) -> None:
        """One variance, or one for each group."""
        self.slab = variance
        self.evidence.variance[: self.design.p] = (
            np.full(len(self.sizes), variance)[self.group_of] * self.excess
        )

    @property
    def slab_has_moved(self) -> bool:
        return self.learns_slab and bool(np.any(np.abs(np.log(self.slab / self.first_slab)) > np.log(FAR)))

    def log_prior(self, included: Bools) -> float:
        """Of the pattern and the slab."""
        total = self.covering.log_prior(included)
        if self.learns_slab:  # The density of its log, over the highest that can be.
            ratio = self.prior.typical_slab / self.slab
            total += float(np.sum(np.log(ratio) - ratio + 1)) / 2
        return total

    def active(self, included: Bools) -> Ints:
        return np.concatenate([np.flatnonzero(included), self.fixed])

    def visit(self, included: Bools, near: _Model | None, tol: float) -> _Model:
        fitted = self.evidence.fit(self.active(included), None if near is None else near.fitted, tol)
        return _Model(included, fitted, fitted.evidence + self.log_prior(included))

    def strength(self, included: Bools, near: _Model) -> Floats:
        """How close each excluded feature is to the residual."""
        pull = self.design.columns @ self.evidence.slopes(self.active(included), near.fitted)
        return ~included * (np.sum(pull**2, axis=1) / self.design.norms)[: self.design.p]

    def additions(self, included: Bools, near: _Model, count: int = SHORTLIST) -> Iterator[Bools]:
        strength = self.strength(included, near)
        for units in self.units:
            for unit in _strongest(strength, units)[:count]:
                yield included | _members(units, [unit])

    def removals(self, included: Bools) -> Iterator[Bools]:
        for units, held in zip(
            self.units, [self.covering.best(included), np.flatnonzero(included)], strict=False
        ):
            for unit in held:
                yield included & ~_members(units, [unit])

    def neighbourhoods(self, model: _Model) -> Iterator[Iterable[Bools]]:
        """From the cheapest to the dearest."""
        included = model.included
        smaller = list(self.removals(included))
        yield [*self.additions(included, model), *smaller]
        count = int(np.clip(SWAPS // max(len(smaller), 1), 3, SHORTLIST))
        yield (swap for fewer in smaller for swap in self.additions(fewer, model, count))
        yield self.additions(included, model, LONG_LIST)

    def step(self, model: _Model) -> _Model | None:
        """The best model of the first neighbourhood that holds a better one."""

        def guess(included: Bools) -> float:
            return self.evidence.guess(self.active(included), model.fitted) + self.log_prior(included)

        for neighbours in self.neighbourhoods(model):
            others = (each for each in neighbours if not np.array_equal(each, model.included))
            count = 1 if self.evidence.is_exact else REFITTED
            guessed = heapq.nlargest(
                count, ((guess(each), each) for each in others), key=lambda pair: pair[0]
            )
            for worth, included in guessed:
                if worth < model.score - LEEWAY:
                    break
                proposal = self.visit(included, model, self.tol)
                if proposal.score > model.score + LEAST_GAIN:
                    return proposal
        return None

    def climb(self, included: Bools) -> _Climb:
        climb = _Climb(self, self.visit(included, None, self.tol))
        climb.iterate(self.max_iter, self.tol)
        climb.converged &= climb.model.fitted.settled
        return climb

    def or_richer(self, best: _Climb) -> _Climb:
        """That climb, unless one from a rich model ends higher."""
        for units in self.units:
            rich = self.prune(self.enrich(units), units)
            # With Sigma learned, a model that lacks one strong group scores far below its neighbour.
            is_new = self.evidence.noise.learned and (rich.included & ~best.model.included).any()
            if is_new or rich.score > best.model.score + LEAST_GAIN:
                best = max(best, self.climb(rich.included), key=lambda climb: climb.model.score)
        return best

    def fit_slab(self, best: _Climb) -> _Climb:
        """Take turns between the slab's variance, by EM, and the model, until neither changes."""
        while self.learns_slab and best.converged:
            model = best.model
            objective = best.objective
            for _ in range(self.max_iter):
                before = self.slab
                self.set_slab(self._expected_slab(model))
                proposal = self.visit(model.included, model, self.tol)
                if proposal.score < model.score + SLAB_GAIN:
                    self.set_slab(before)
                    break
                model = proposal
            if model is best.model:
                break
            best = self.climb(model.included)
            best.objective[:0] = objective
        return best

    def _expected_slab(self, model: _Model) -> Any:
        squares = self.evidence.slab_squares(model.fitted)[: self.design.p] / self.excess
        pool = partial(np.bincount, self.group_of) if self.prior.adaptive else np.sum
        return (pool(squares) + self.prior.typical_slab) / (pool(model.included) * self.prior.q + 1)

    def enrich(self, units: Groups) -> _Model:
        """Add the units closest to the residual, whether they pay or not."""
        model = self.visit(np.zeros(self.design.p, dtype=bool), None, ROUGH)
        entered = 0
        while model.included.sum() < self.rich_size:
            count = 1 + int(PACE * entered)
            entering = _strongest(self.strength(model.included, model), units)[:count]
            entered += len(entering)
            if not len(entering):
                break
            model = self.visit(model.included | _members(units, entering), model, ROUGH)
        return model

    def prune(self, model: _Model, units: Groups) -> _Model:
        """The best model met while dropping the units that add least to the fit."""
        best = model
        p = self.design.p
        while model.included.any():
            fitted = model.fitted
            whitened = np.linalg.solve(np.linalg.cholesky(fitted.covariance), fitted.coef[:p].T)
            ranked = _strongest(np.sum(whitened**2, axis=0) * self.design.norms[:p], units)
            kept = model.included
            while np.array_equal(kept, model.included):  # Other groups may hold all that the weakest do.
                ranked = ranked[: math.floor((1 - PACE) * len(ranked))]
                kept = model.included & _members(units, ranked)
            model = self.visit(kept, model, ROUGH)
            best = max(best, model, key=lambda each: each.score)
        return best

    def _hyperparameters(self, included: Bools) -> dict[str, Any]:
        """The learned ones. The probabilities, which the search integrates out, are their means."""
        on = self.covering.best(included)
        values = self.prior.width_for(self.slab) if self.learns_slab else {}
        values["pi0"] = 1 - (1 + len(on)) / (2 + len(self.sizes))
        values["pi1"] = 1 - (1 + included.sum()) / (2 + self.covering.eligible(on))
        values["slab_variance"] = np.mean(self.slab)
        return {name: np.asarray(values[name]).tolist() for name in self.prior.learned}

    def report(self, climb: _Climb) -> MapFit:
        design = self.design
        responses = self.description.responses
        fitted = climb.model.fitted
        width = self.prior.width_for(self.slab) if self.learns_slab else {}
        as_held = replace(self.prior, held={**self.prior.held, **width})
        unit = responses.unit
        values = responses.named(fitted.coef + responses.prior_mean, fitted.covariance)
        noise_sd = np.sqrt(np.diag(fitted.covariance)) * unit
        se = np.sqrt(self.evidence.posterior_variances(fitted)) * np.outer(1 / design.columns.scale, unit)
        observed = design.sample_size - responses.gaps.sum(axis=1)
        log_likelihood = self.evidence.log_likelihood(fitted) - float(observed @ np.log(unit))
        eta = self.evidence.known[0] + fitted.coef[:, 0] @ design.columns
        across = {} if responses.names is None else {"response": responses.names}

        def by(dimension: str, table: Any) -> Any:
            labels = design.columns.features if dimension == "feature" else design.columns.covariates
            return (
                labelled(table if across else np.ravel(table), **{dimension: labels}, **across)
                if len(labels)
                else None
            )

        on = np.isin(np.arange(len(self.sizes)), self.covering.best(climb.model.included)).astype(np.int8)
        intercept = values.get("intercept", np.zeros(responses.q))
        sigma = float(noise_sd[0]) if design.family.is_quadratic and not across else None
        fields: dict[str, Any] = {
            "beta": by("feature", values["beta"] + 0.0),
            "se": by("feature", se[: design.p]),
            "covariate_effect": by("covariate", values.get("covariate_effect")),
            "covariate_se": by("covariate", se[design.columns.first_covariate :]),
        }
        return MapFit(
            **fields,
            intercept=labelled(intercept, **across) if across else float(np.ravel(intercept)[0]),
            sigma=sigma,
            dispersion=None if sigma is None else sigma**2,
            Sigma=labelled(values["Sigma"], **across, other_response=responses.names) if across else None,
            groups=self.prior.groups,
            group_on=labelled(on, group=self.prior.groups.names) if self.prior.overlaps else None,
            **design.likelihood.at_mode(eta, fitted.theta, -2 * log_likelihood),
            hyperparameters=self._hyperparameters(climb.model.included),
            objective=np.array(climb.objective),
            converged=climb.converged,
            sparse=True,
            about=replace(self.description, prior=as_held).record.to_text(),
        )


def _evidence_for(responses: Responses, prior: GroupSelection) -> Complete:
    if (box := responses.first.likelihood.box) is not None:
        return Bounded(responses, box)
    if not responses.first.likelihood.is_quadratic:
        return Laplace(responses)
    if responses.gaps.any():
        return Gaps(responses, prior)
    return Complete(responses) if prior.slab_shape is None or prior.q == 1 else FixedShape(responses, prior)


def _strongest(strength: Floats, units: Groups) -> Ints:
    """The units with any strength, in falling order of their features' mean."""
    by_unit = units.membership @ strength / units.sizes
    return np.argsort(-by_unit, kind="stable")[: np.count_nonzero(by_unit)]


def _members(units: Groups, chosen: Iterable[int]) -> Bools:
    """Which features those units hold."""
    held = np.zeros(units.membership.shape[1], dtype=bool)
    for unit in chosen:
        held[units.members(unit)] = True
    return held
