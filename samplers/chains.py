"""Run one regression's chains in threads, with no ``pm.sample`` around them.

The kernels release the interpreter's lock, so the chains share one copy of X on every platform.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from numpy.random import Generator
from rich.progress import Progress

from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.regression.description import Description
from shrinkzoo.samplers.forms import Values
from shrinkzoo.samplers.kernels.tally import Tally
from shrinkzoo.samplers.starts.greedy import RICH
from shrinkzoo.samplers.transition import transition_for
from shrinkzoo.samplers.tuning import MOST_WORK, SHORTEST_WINDOW, WINDOW, Tuner

LEG_WORK = 2e8
LEG_ENTRIES = 2**19
LEG_DRAWS = 250
"""A chain runs in legs of at most this work, so that Ctrl-C is heard, and of at most this size."""
EXTRA_WINDOWS = 5
"""Tuning goes on for at most so many windows beyond ``tune``, while the chains ask for ever more sweeps."""
LONGEST_STRETCH = 8
MOST_STRETCHED_WORK = 4 * MOST_WORK
"""Chains that have not converged run on to twice their length, again and again, within these bounds."""
FEWEST_STRETCHED = 2000
"""Whoever asks for fewer draws in all, or fixes the sweeps, wants a run of just that length."""


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How much to sample. ``draws`` and ``tune`` count what is left after thinning."""

    draws: int
    tune: int
    chains: int
    sweeps: int | None = None
    thin: int = 1
    cores: int = 1


class Run(NamedTuple):
    lengths: list[int]
    """Each chain's draws: fewer than were asked for, if it was interrupted."""
    sweeps: int
    tuning_steps: int
    tallies: list[Tally]


class Store(Protocol):
    """Where the draws go."""

    def keep(self, chain: int, first: int, values: Values) -> None:
        """Some draws of a chain, from the one numbered ``first``. Each chain calls from its own thread."""

    def shortfall(self) -> float:
        """1 if the chains are long enough, and otherwise the factor by which they must be longer."""

    def halve(self) -> None:
        """Keep every second draw, as the first half."""


def dispersed_starts(description: Description, rngs: list[Generator]) -> list[Values]:
    """A random start for each chain: empty and rich by turns."""
    start = transition_for(description).start
    return [start(description, rng, RICH if chain % 2 else 0.0) for chain, rng in enumerate(rngs)]


def run_chains(
    description: Description,
    schedule: Schedule,
    starts: Sequence[Values],
    rng: Generator,
    store: Store,
    *,
    progressbar: bool = False,
    keep_if_stopped: bool = False,
) -> Run:
    """Tune the chains together, and then hand their draws to the ``store``."""
    with one_thread(), Progress(disable=not progressbar) as bars:
        runner = _Runner(description, schedule, starts, rng, bars)
        try:
            return runner.sample(runner.tune(), store, keep_if_stopped)
        finally:
            runner.pool.shutdown(cancel_futures=True)


class _Runner:
    def __init__(
        self,
        description: Description,
        schedule: Schedule,
        starts: Sequence[Values],
        rng: Generator,
        bars: Progress,
    ) -> None:
        self.transition = transition_for(description)(description, schedule.sweeps)
        self.chains = list(map(self.transition.chain, rng.spawn(len(starts)), starts))
        self.schedule = schedule
        self.bars = bars
        self.pool = ThreadPoolExecutor(schedule.cores)
        self.tuning_steps = 0

    def tune(self) -> Tuner:
        wanted = self.schedule.tune * self.schedule.thin
        bar = self.bars.add_task("Tuning", total=wanted * len(self.chains), visible=wanted > 0)
        if wanted:
            self.transition.warm_up(self.chains, self.pool.map)
        tuner = Tuner(self.transition, self.chains)

        def advance(number: int, first: int, count: int) -> None:
            tuner.advance(number, count)
            self.bars.advance(bar, count)

        adapts = wanted >= SHORTEST_WINDOW
        if adapts:
            tuner.revise()
        window = math.ceil(wanted / max(round(wanted / WINDOW), 1))
        most = wanted + EXTRA_WINDOWS * window * adapts
        while self.tuning_steps < (wanted if tuner.settled else most):
            self.tuning_steps += window
            self.bars.update(bar, total=max(wanted, self.tuning_steps) * len(self.chains))
            self._run(advance, tuner.work, window)
            if adapts:
                tuner.revise()
        return tuner

    def sample(self, tuner: Tuner, store: Store, keep_if_stopped: bool) -> Run:
        draws = self.schedule.draws
        thin = self.schedule.thin
        plan = tuner.plan._replace(sweeps=tuner.plan.sweeps * thin)
        bar = self.bars.add_task(f"Sampling {len(self.chains)} chains", total=draws * len(self.chains))
        lengths = [0] * len(self.chains)
        for chain in self.chains:
            chain.tally = Tally.empty(self.transition.design.p)

        def record(number: int, first: int, count: int) -> None:
            trace = self.transition.run(self.chains[number], plan, count)
            store.keep(number, first, self.transition.values(trace))
            lengths[number] += count
            self.bars.advance(bar, count)

        try:
            self._run(record, tuner.work * thin, draws)
            stretch = 1
            while (room := self._longest_stretch(tuner) / stretch) >= 2 and 1 < store.shortfall() <= room:
                stretch *= 2
                tuner.look_again()  # The draws may have found an explanation that tuning never saw.
                plan = tuner.plan._replace(sweeps=2 * plan.sweeps)
                store.halve()
                lengths[:] = [draws // 2] * len(lengths)
                self.bars.update(bar, completed=sum(lengths), description="Not yet converged: sampling on")
                self._run(record, tuner.work * thin * stretch, draws, draws // 2)
        except KeyboardInterrupt:
            self.pool.shutdown(cancel_futures=True)
            if not (keep_if_stopped and any(lengths)):
                raise
        return Run(lengths, plan.sweeps, self.tuning_steps, [chain.tally for chain in self.chains])

    def _longest_stretch(self, tuner: Tuner) -> float:
        schedule = self.schedule
        if schedule.sweeps or not tuner.revised or schedule.draws * schedule.chains < FEWEST_STRETCHED:
            return 1.0
        return min(LONGEST_STRETCH, MOST_STRETCHED_WORK / tuner.work)

    def _run(self, advance: Callable[[int, int, int], None], work: float, draws: int, start: int = 0) -> None:
        """The chains take turns, so an interruption leaves them all about as long."""
        leg = int(max(min(LEG_WORK / work, LEG_ENTRIES / len(self.chains[0].state.coef), LEG_DRAWS), 1))

        def run(number: int, first: int) -> tuple[int, int]:
            count = min(leg, draws - first)
            advance(number, first, count)
            return number, first + count

        running: set[Future] = {self.pool.submit(run, number, start) for number in range(len(self.chains))}
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            reached = [future.result() for future in done]
            running |= {self.pool.submit(run, number, first) for number, first in reached if first < draws}
