"""Choose the sweeps for each draw, and the mix of moves, from how the chains mix for the work done.

Tuning goes in windows. After each, the autocorrelation times of the hyperparameters (with the intercept and
covariates) and of the largest effects say how many sweeps a draw needs. The optional moves are those that
carry effects between features, so they get more of the work while an effect is the slowest to mix, and less
while a hyperparameter is. What each costs, and whether it is ever accepted, the chains count. Nothing here
reads the clock, so a seed gives one result.
"""

import math
from collections.abc import Sequence

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.mixing import effective_draws, folded
from shrinkzoo.samplers.kernels.chain import Chain, Plan
from shrinkzoo.samplers.kernels.tally import ACCEPTED, MOVES, TRIED
from shrinkzoo.samplers.transition import Transition

WINDOW = 100
"""Draws between revisions."""
SHORTEST_WINDOW = 40
"""Fewer draws say too little of mixing."""
HYPER_LAG = 5.0
EFFECT_LAG = 8.0
"""The draws that should be worth one independent draw: of 4 x 1000, an ESS of 800 and of 500."""
SURE_LAG = 2.5
"""In place of the first, for chains that cannot run on if they fall short. Chance alone takes an R-hat over
ArviZ's limit of 1.01 in one run of twenty at an ESS of 800, and hardly ever at 1600."""
CHEAP_SHARE = 1 / 30
"""The effects aim at that lag too, as far as this share of the most work allows. Under a point mass that is
for a feature which is in half the time: four chains then nearly always agree on that to within 0.1."""
MOST_WORK = 4.5e7
MOST_SWEEPS = 1000
"""For one draw. At this work, a default run takes about four minutes of CPU."""
LEAST_WORK = 1.5e4
"""Storing and summarising a draw costs about this, and 1 for each coefficient. So a draw gets as much."""
FEWEST_SWEEPS = 2
"""Tuning took a whole sweep for each draw, and should not be half the run."""
MOST_GROWTH = 8.0
"""A window that has hardly mixed gives only a bound on the time needed, so sweeps grow by steps."""
SETTLED = 1.5
"""Tuning may end once a window asks for less than this times the sweeps that it had."""
SHARES = (1 / 32, 1 / 8, 1.0)
"""The work for each optional move, over that for the rest of a sweep: the least, the first and the most."""
SPARE_SHARE = 0.5
"""The least, where a draw gets more work than its mixing seems to need."""
FAIR_TRIAL = 100
"""A move that has had so many proposals refused, and none accepted, gets the least."""
WATCHED = 30
"""The number of effects whose mixing is measured."""
OUTLIERS = 20
"""Of so many estimates of mixing, the worst is put down to chance."""


class Tuner:
    """It watches some chains, and keeps the ``plan`` that they all follow."""

    def __init__(
        self,
        transition: Transition,
        chains: Sequence[Chain],
        most_work: float = MOST_WORK,
        hyper_lag: float = HYPER_LAG,
    ) -> None:
        self.hyper_lag = hyper_lag
        self.transition = transition
        self.chains = chains
        self.most_work = most_work
        self.plan = transition.plan
        self.revised = False
        self.settled = False
        self.share = SHARES[1]
        self.costs = transition.work([], self.plan.guide)
        self.is_idle = np.zeros(len(MOVES), dtype=bool)
        """By move: whether all its proposals have been refused."""
        self.lags = np.full(3, np.nan)
        """In sweeps: the autocorrelation times of the slowest hyperparameter and the slowest effect.

        The third is the effects' again, each weighed by how much its inclusion is in doubt."""
        self._open_window(np.sum([chain.state.coef**2 for chain in chains], axis=0))

    @property
    def trial(self) -> Plan:
        """What a window follows. Several chains together show their mixing in half the sweeps."""
        whole = len(self.chains) < 3 or self.transition.given_sweeps or not self.revised
        return self.plan if whole else self.plan._replace(sweeps=math.ceil(self.plan.sweeps / 2))

    def advance(self, number: int, draws: int) -> None:
        """Run one chain under ``trial``. Each may do so from its own thread."""
        trace = self.transition.run(self.chains[number], self.trial, draws)
        sizes = self.transition.sizes(trace.coef)
        hyper = trace.hyper[:, self.transition.watched]
        if (count := hyper.shape[1]) > 10 * WATCHED:  # One for each group lies between the others.
            hyper = hyper[:, np.r_[:WATCHED, WATCHED : count - WATCHED : count // (5 * WATCHED), -WATCHED:0]]
        series = [sizes, hyper, self._unshrunk(trace.coef), trace.coef[:, self._watched]]
        self._series[number].append(np.column_stack(series))
        self._energy[number] += np.einsum("dj,dj->j", trace.coef, trace.coef)

    def revise(self) -> None:
        """End a window. Before the first, it makes a plan that is cheap."""
        if self._series[0]:
            self._measure(np.array([np.concatenate(parts) for parts in self._series]))
            self._open_window(self._energy.sum(axis=0))
        elif not self.revised:
            self._try_every_move()
        self.look_again()
        self._count()
        before = self.plan.sweeps
        *needed, for_doubts = np.nan_to_num(self.lags / [self.hyper_lag, EFFECT_LAG, SURE_LAG])
        cheap = CHEAP_SHARE * self.most_work / self._sweep_work(self._rates(self.share))
        needed[1] = max(needed[1], min(for_doubts, cheap))
        if self.share < SHARES[2]:  # A slow effect is first given more of the moves that serve it.
            needed[1] = min(needed[1], max(2 * before, 2.5 * needed[0]))
        self._shift_work(*needed)
        rates = self._rates(self.share)
        if sweeps := self.transition.given_sweeps:  # Then each draw still makes every move.
            rates = np.maximum(rates, self.transition.plan.rates / sweeps)
        else:
            sweeps = self._sweeps(min(max(needed), MOST_GROWTH * before), rates)
            least = max(self.transition.least_work, LEAST_WORK + len(self.chains[0].state.coef))
            if sweeps * self._sweep_work(rates) < (least := min(least, self.most_work)):
                rates = self._rates(max(self.share, SPARE_SHARE))
                sweeps = max(sweeps, int(least / self._sweep_work(rates)))
        self.plan = Plan(sweeps, rates, self.plan.guide)
        self.revised = True
        self.settled = sweeps < SETTLED * before
        for chain in self.chains:  # So that the way in from the start is forgotten.
            chain.tally.chance[:] *= 0.5
            chain.tally.promise[:] *= 0.5
            chain.tally.moves[:] *= 0.5

    def _try_every_move(self) -> None:
        """Once to see what is promising, and again to count what that makes them cost."""
        for is_informed in False, True:
            if is_informed:
                self.look_again()
            for chain in self.chains:
                chain.tally.moves[:] = 0
                self.transition.run(chain, self.plan._replace(sweeps=1))

    def _count(self) -> None:
        self.costs = self.transition.work(self.chains, self.plan.guide)
        counts = np.sum([chain.tally.moves for chain in self.chains], axis=0)
        self.is_idle = (counts[:, TRIED] > FAIR_TRIAL) & (counts[:, ACCEPTED] == 0)

    def look_again(self) -> None:
        """Renew the informed proposals alone."""
        self.plan = self.plan._replace(guide=self.transition.guide(self.chains))

    @property
    def work(self) -> float:
        """Of one draw."""
        return self.plan.sweeps * self._sweep_work(self.plan.rates)

    def _unshrunk(self, coef: Floats) -> Floats:
        """Any intercept and covariate effects as results have them, with the intercept at the origin."""
        design = self.transition.design
        by_response = coef.reshape(len(coef), len(design.norms), -1).swapaxes(1, 2)
        fixed = slice(design.p, len(design.columns) - len(design.learned_variance))
        return design.to_original(by_response)[..., fixed].reshape(len(coef), -1)

    def _open_window(self, energy: Floats) -> None:
        design = self.transition.design
        q = len(energy) // len(design.norms)
        explained = (energy * np.repeat(design.norms, q))[: design.p * q]
        self._watched: Ints = np.argpartition(-explained, min(WATCHED, max(len(explained) - 1, 0)))[:WATCHED]
        self._series: list[list[Floats]] = [[] for _ in self.chains]
        self._energy = np.zeros((len(self.chains), len(energy)))

    def _measure(self, series: Floats) -> None:
        draws = effective_draws(series)
        first_effect = len(draws) - len(self._watched)
        hyper = np.flatnonzero(np.isfinite(draws[:first_effect]))  # R-hat judges these folded too.
        draws[hyper] = np.fmin(draws[hyper], effective_draws(folded(series[..., hyper])))
        lags = self.trial.sweeps * series[..., 0].size / draws
        chance = np.mean(series[..., first_effect:] != 0, axis=(0, 1))
        doubt = 1 if self.transition.model.point_mass is None else 4 * chance * (1 - chance)
        of_hyper, of_effects = np.split(lags, [first_effect])
        found = np.array([_slowest(of_hyper), _slowest(of_effects), _slowest(doubt * of_effects)])
        # An estimate is averaged with the last, unless they differ by more than chance would explain.
        alike = np.abs(np.log(found / self.lags)) < np.log(2.5)
        self.lags = np.where(alike, np.sqrt(found * self.lags), found)

    def _shift_work(self, for_hyper: float, for_effects: float) -> None:
        """Those are the sweeps that each needs. Where not both can be had, the hyperparameters come first."""
        anyway = max(for_hyper, FEWEST_SWEEPS)
        more = min(self.share * (4 if for_effects > 4 * anyway else 2), SHARES[2])
        affordable = for_hyper * self._sweep_work(self._rates(more)) < self.most_work
        if for_effects > 1.2 * anyway and affordable:
            self.share = more
        elif anyway > 1.5 * for_effects > 0 or not affordable:
            self.share = max(self.share / 2, SHARES[0])

    def _rates(self, share: float) -> Floats:
        rates = np.zeros(len(MOVES))
        for kind, move in self.transition.moves.items():
            wanted = move.part * (SHARES[0] if self.is_idle[kind] else share)
            work = max(min(wanted, move.most_share), move.least_share) * self.costs.sweep
            rates[kind] = min(move.most_rounds, work / self.costs.rounds[kind])
        return rates

    def _sweep_work(self, rates: Floats) -> float:
        return float(self.costs.sweep + rates @ self.costs.rounds)

    def _sweeps(self, needed: float, rates: Floats) -> int:
        wanted = max(math.ceil(needed - 0.2), FEWEST_SWEEPS)
        return int(max(min(wanted, self.most_work / self._sweep_work(rates), MOST_SWEEPS), 1))


def _slowest(lags: Floats) -> float:
    """Of those that vary. Series that are multiples of each other count once."""
    lags = np.unique(lags[np.isfinite(lags)])
    return max(float(lags[-1 - len(lags) // OUTLIERS]), 1.0) if len(lags) else 1.0
