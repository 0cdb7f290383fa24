"""The Gibbs step for group and sparse-group spike-and-slab priors."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.distributions.covariance import normal_rows
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.priors.liquet import GroupSelection
from shrinkzoo.models.record import SWITCH
from shrinkzoo.models.regression.description import Description
from shrinkzoo.samplers.forms import Values, response_of
from shrinkzoo.samplers.groups.noise import Frame, set_frame
from shrinkzoo.samplers.groups.state import PI0, PI1, SLAB, Prior, T, draw_variances
from shrinkzoo.samplers.groups.sweep import Parts, Problem, Visits, advance
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State
from shrinkzoo.samplers.kernels.graph import Compiled
from shrinkzoo.samplers.kernels.graphs import sparse_rows
from shrinkzoo.samplers.kernels.tally import COLLAPSE, PAIR, SURVEY, SWAP, mean_of
from shrinkzoo.samplers.neighbours import group_neighbours
from shrinkzoo.samplers.starts.greedy import rich_fit
from shrinkzoo.samplers.starts.scouting import ScoutingTransition, log_shrinkage
from shrinkzoo.samplers.transition import TRANSITIONS, Move, need_finite

HYPERPARAMETERS = ("pi0", "pi1", "slab_variance", "t")
"""In the order of the kernels' array."""
FLAGS = {"pi0": "pi0", "pi1": "pi1", "slab_variance": "slab", "lam": "width", "t": "width"}
"""Which flag of the kernels' prior says that each is learned."""
EAGERNESS = 4.0
"""Offers to what is out, for each time that it or an average feature is expected in the model."""
UNUSED = 0.5
"""Stands in that array for what a prior does not have."""


@TRANSITIONS.register(GroupSelection)
class GroupTransition(ScoutingTransition[GroupSelection]):
    def __init__(self, description: Description[GroupSelection], sweeps: int | None) -> None:
        self.prior_mean = description.responses.prior_mean
        super().__init__(description, sweeps)
        self.prior = _prior(self.model)
        self.groups = group_neighbours(self.neighbours, self.model.groups.membership)
        shape = self.model.slab_shape
        self.frame = Frame.empty(np.eye(self.responses.q) if shape is None else shape)
        # Switches come first. Those that seldom change would only mislead tuning.
        self.watched = slice(len(self.model.groups) * self.model.overlaps, None)
        self.moves = {SURVEY: Move(), PAIR: Move(), COLLAPSE: Move(least_share=0.25)}
        if self.prior.sparse:
            self.moves |= {SWAP: Move(most_rounds=4)}

    def hold(self, names: Collection[str]) -> None:
        if SWITCH in names:
            raise ValueError(
                f"{SWITCH} moves together with the effects, so it cannot be fixed, nor read by another "
                "variable or potential, directly or through group_included."
            )
        flags: dict[str, Any] = {f"learns_{FLAGS[name]}": False for name in names if name in FLAGS}
        self.prior = self.prior._replace(**flags)

    def pose(self) -> Problem:
        design = self.design
        known = self.offset + self.prior_mean.T @ design.columns
        missing = self.responses.gaps
        target = np.nan_to_num(self.y - known) if self.y.size else self.y
        if self.rotation is not None:
            target = self.rotation.apply(target)
        return Problem(
            columns=self.columns,
            target=np.ascontiguousarray(target),
            missing=missing if missing.any() else np.zeros((0, 0), dtype=bool),
            binary=response_of(design, self.y[0], known[0]),
            noise=self.responses.noise,
            **self.unshrunk_fields(),
        )

    def unshrunk_fields(self) -> dict[str, Floats]:
        return {"unshrunk_variance": self.design.relative_variances(self.design.conjugate_sd)}

    @staticmethod
    def own_start(description: Description[GroupSelection], rng: Generator, richness: float) -> Values:
        """A rich fit, or else up to three random groups with all the response's variance taken for noise."""
        prior = description.prior
        responses = description.responses
        design = description.design
        _, group_of = np.unique(prior.group_of, return_inverse=True)
        if richness:
            coef, spread = rich_fit(responses.designs, rng, richness, group_of)
            spread = spread if responses.noise.learned else np.sqrt(responses.noise.scale[0])
            effects = (coef[: design.p] / spread)[coef[: design.p].any(axis=1)]
            slab = max(np.sum(effects**2) / max(effects.size, 1), prior.narrowest_slab)
        else:
            spread = responses.reach
            coef = responses.prior_mean
            groups = rng.integers(group_of.max() + 1, size=rng.integers(1, 4))
            chosen = np.flatnonzero(np.isin(group_of, groups))
            size = 0.5 / np.sqrt(len(chosen) * design.columns.mean_squares[chosen])
            coef[chosen] = rng.normal(size=(len(chosen), responses.q)) * np.outer(size, spread)
            slab = max(responses.wide_slab, prior.narrowest_slab)
        values = responses.named(coef, np.diag(spread**2) * rng.uniform(0.5, 2))
        included = coef[: design.p].any(axis=1)
        on = np.isin(np.arange(len(prior.groups)), prior.group_of[included])
        if prior.overlaps:
            values[SWITCH] = on.astype(np.int8)
        # Rates that did not suit the start would fill it with thousands of features in the first sweep.
        pi0 = rng.beta(1 + np.sum(~on), 1 + on.sum())
        pi1 = rng.beta(1 + prior.groups.sizes[on].sum() - included.sum(), 1 + included.sum())
        slab *= rng.uniform(0.5, 2)
        drawn = {"pi0": pi0, "pi1": pi1, "slab_variance": slab} | prior.width_for(slab)
        return values | {name: drawn[name] for name in prior.learned}

    def own_state(self, values: Values) -> State:
        coef, covariance = self.responses.unnamed(values)
        need_finite(coef, covariance)
        if not (np.linalg.eigvalsh(covariance) > 0).all():
            raise ValueError("The chain starts from a Sigma that is singular. Check initvals.")
        current = {**self.model.held, **values}
        on = self._switches(values[SWITCH], coef) if self.model.overlaps else np.zeros(0)
        scalars = [current.get(name, UNUSED) for name in HYPERPARAMETERS]
        rate = self.prior.rate * current.get("lam", UNUSED)
        root = np.linalg.cholesky(covariance).T
        hyper = np.r_[on, scalars, rate, root.ravel()]
        return State((coef - self.prior_mean).ravel(), hyper * self._restated(len(hyper)))

    def _switches(self, given: Any, coef: Floats) -> Bools:
        """Those given, and a group for each effect that they leave out, as a start of the user's may."""
        on = np.asarray(given) > 0
        stranded = coef[: self.design.p].any(axis=1) & (on @ self.model.groups.membership == 0)
        if stranded.any():
            on[self.model.group_of[stranded]] = True
        return on

    def parts(self, hyper: Floats) -> Parts:
        q = self.responses.q
        ends = np.cumsum([self.watched.start, len(HYPERPARAMETERS), len(self.prior.rate), q * q])
        on, scalars, rate, root, _ = np.split(hyper, ends, axis=-1)
        return Parts(on, scalars, rate, root.reshape(*hyper.shape[:-1], q, q))

    def _restated(self, size: int) -> Floats:
        """What ``noise_ratio`` multiplies each hyperparameter by."""
        factors = np.full(size, self.noise_ratio)
        on, scalars, _, _ = self.parts(factors)
        on[:] = scalars[[PI0, PI1]] = 1
        scalars[[SLAB, T]] = self.noise_ratio**-2
        return factors

    def restate_prior(self) -> None:
        square = self.noise_ratio**2
        noise = self.problem.noise
        self.problem = self.problem._replace(noise=noise._replace(scale=noise.scale * square))
        self.prior = self.prior._replace(typical_slab=self.model.typical_slab / square)

    def own_values(self, state: State) -> Values:
        on, scalars, rate, root = self.parts(state.hyper / self._restated(state.hyper.shape[-1]))
        coef = state.coef.reshape(*state.coef.shape[:-1], -1, self.responses.q)
        lam = rate / self.prior.rate
        drawn = {name: scalars[..., k].copy() for k, name in enumerate(HYPERPARAMETERS)}
        drawn["lam"] = lam if self.prior.adaptive else lam[..., 0]
        result = self.responses.named(coef + self.prior_mean, root.swapaxes(-1, -2) @ root)
        if self.model.overlaps:
            result[SWITCH] = on.astype(np.int8)
        return result | {name: drawn[name] for name in self.model.learned}

    def run_kernel(self, chain: Chain, graph: Compiled | None, plan: Plan, trace: State) -> None:
        parts = self.parts(chain.state.hyper)
        fixed = (self.problem, self.prior._replace(rate=parts.rate), self.neighbours, self.groups, self.pairs)
        binary = None if self.design.likelihood.is_quadratic or graph else self.problem.binary
        own = (chain.state, parts, self._room_for_frame(), chain.tally)
        advance(chain.rng, *fixed, binary, graph, self.row_variances, plan, *own, trace)

    def own_guide(self, chains: Sequence[Chain]) -> Visits:
        chance = mean_of(np.zeros(self.design.p + 1), *(chain.tally.chance for chain in chains))
        features = np.minimum(EAGERNESS * (chance + max(chance.mean(), 1 / len(chance))), 1.0)
        start, members = self.prior.members
        return Visits(np.maximum.reduceat(features[members], start[:-1]), features)

    def _room_for_frame(self) -> Frame:
        """Each chain needs its own."""
        return Frame(*(each.copy() for each in self.frame))

    def noise_root(self, state: State) -> Floats:
        return self.parts(state.hyper).root

    def entropy(self, chance: Floats) -> float:
        return super().entropy(chance if self.prior.sparse else chance[self._leaders])

    @property
    def _leaders(self) -> Ints:
        """One member of each group."""
        return self.prior.members.column[self.prior.members.start[:-1]]

    def log_joint(self, rng: Generator, values: Values) -> float:
        design = self.design
        q = self.responses.q
        noise = self.problem.noise
        state = self.state(values)
        on, hyper, rate, root = self.parts(state.hyper)
        prior = self.prior._replace(rate=rate)
        frame = self._room_for_frame()
        set_frame(frame, root, prior.fixed_shape)
        coef = state.coef.reshape(-1, q)
        white = coef @ frame.whitener.T
        variance = np.r_[np.zeros(design.p), self.problem.unshrunk_variance]
        draw_variances(rng, prior, hyper, white, frame.stretch, variance)
        active = np.flatnonzero(variance)
        columns = design.columns[active]
        eta = (coef + self.prior_mean)[active].T @ columns + self.offset
        if design.likelihood.is_quadratic:
            total = float(normal_rows((self.y - eta).T[None], (root.T @ root)[None]).sum())
            total -= design.columns.empty_rows * np.log(np.diag(root)).sum()
            weight = np.mean(~np.isnan(self.y), axis=0)
        else:
            total, weight = self.form.of_rows(self.response, eta[0], 1.0, state.hyper)
            weight *= root[0, 0] ** 2
        by_axis = variance[active, None] * np.where(active[:, None] < design.p, frame.stretch, 1.0)
        total += 0.5 * np.sum(1 - white[active] ** 2 / by_axis)
        _, distinct, counts = np.unique(frame.stretch, return_index=True, return_counts=True)
        total += counts @ [log_shrinkage(columns, by_axis[:, c], weight) for c in distinct]
        if noise.learned:  # The inverse Wishart, in a measure that a change of scale leaves alone.
            total -= (q + 2) * np.log(np.diag(root)).sum()
            total -= 0.5 * np.sum(frame.whitener @ noise.scale * frame.whitener)
        return float(total + self._log_slab_prior(prior, variance[: design.p], hyper, on))

    def _log_slab_prior(self, prior: Prior, variance: Floats, hyper: Floats, switches: Floats) -> float:
        """Of which features are in, of their variances, and of a learned lambda or t."""
        sizes = self.model.groups.sizes
        pi0 = hyper[PI0]
        included = variance > 0
        on = self.model.groups.membership @ included > 0
        if prior.sparse:
            total = self._log_pattern(included, switches > 0, pi0, hyper[PI1])
            total += _log_gamma_shortfall(0.5, variance[variance > 0] / hyper[SLAB])
            total += _log_gamma_shortfall(1.0, hyper[T] / hyper[SLAB])
            width = hyper[[T]]
        else:
            shape = (sizes[on] * prior.q + 1) / 2
            over_mean = variance[self._leaders[on]] * prior.rate[on] ** 2 / (2 * shape)
            total = np.log(np.where(on, 1 - pi0, pi0)).sum() + _log_gamma_shortfall(shape, over_mean)
            width = (prior.q * sizes / prior.rate**2)[on if prior.adaptive else [0]]
        return total + prior.learns_width * _log_gamma_shortfall(0.5, prior.typical_slab / width)

    def _log_pattern(self, included: Bools, switches: Bools, pi0: float, pi1: float) -> float:
        """The sparse-group prior of which features are in, with the groups' switches summed out.

        Where groups overlap, that is Chib's estimate from those ``switches``, as if they were independent.
        """
        membership = self.model.groups.membership
        on = switches if self.model.overlaps else membership @ included > 0
        cover = on @ membership
        total = on.sum() * np.log1p(-pi0) + (~on).sum() * np.log(pi0)
        total += included.sum() * np.log1p(-pi1) + np.sum((cover > 0) & ~included) * np.log(pi1)
        # How many of a group's members, and of those that are in, no other group covers.
        own, needing = (
            np.where(on, membership @ (among & (cover == 1)), membership @ (among & (cover == 0)))
            for among in (np.ones_like(included), included)
        )
        log_odds = np.log1p(-pi0) - np.log(pi0) + own * np.log(pi1)
        return float(total + np.logaddexp(0, np.where(on, -log_odds, log_odds))[needing == 0].sum())


def _prior(prior: GroupSelection) -> Prior:
    """At lambda = 1."""
    return Prior(
        sparse=prior.point_mass == "feature",
        q=prior.q,
        members=sparse_rows(prior.groups.membership),
        holders=sparse_rows(prior.groups.membership.T),
        fixed_shape=prior.slab_shape is not None,
        rate=np.sqrt(prior.groups.sizes),
        typical_slab=prior.typical_slab,
        learns_width="lam" in prior.learned or "t" in prior.learned,
        adaptive=prior.adaptive,
        learns_pi0="pi0" in prior.learned,
        learns_pi1="pi1" in prior.learned,
    )


def _log_gamma_shortfall(shape: Floats | float, over_mean: Floats | float) -> float:
    """How far below its peak the density of the log of a gamma variable is, at that multiple of its mean."""
    return float(np.sum(shape * (np.log(over_mean) - over_mean + 1)))
