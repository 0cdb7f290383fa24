"""Run one regression's chains in threads, with no ``pm.sample`` around them.

The kernels release the interpreter's lock, so the chains share one copy of X on every platform.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from rich.progress import Progress

from shrinkzoo.models.description import Description
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.samplers.common.starts import RICH
from shrinkzoo.samplers.transition import TRANSITIONS, Values

LEGS = 50
"""The chains wait for each other so many times, so that an interruption leaves them all about as long."""


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How much to sample. ``draws`` and ``tune`` count what is left after thinning."""

    draws: int
    tune: int
    chains: int
    sweeps: int | None = None
    thin: int = 1
    cores: int = 1


@dataclass
class _Chain:
    values: Values
    rng: Generator
    steps: int = 0
    kept: list[Values] = field(default_factory=list)


def dispersed_starts(description: Description, rngs: list[Generator]) -> list[Values]:
    """A random start for each chain: empty and rich by turns."""
    start = TRANSITIONS[description.prior].start
    return [start(description, rng, RICH if chain % 2 else 0.0) for chain, rng in enumerate(rngs)]


def run_chains(
    description: Description,
    schedule: Schedule,
    starts: list[Values],
    rng: Generator,
    keep: Callable[[Values], Values],
    *,
    progressbar: bool = False,
    keep_if_stopped: bool = False,
) -> list[list[Values]]:
    """For each chain, what ``keep`` makes of each draw."""
    transition = TRANSITIONS[description.prior](description, schedule.sweeps)
    transition.sweeps *= schedule.thin
    chains = [_Chain(*own) for own in zip(starts, rng.spawn(len(starts)), strict=True)]
    stop = threading.Event()

    def run(chain: _Chain, until: int) -> None:
        while chain.steps < until and not stop.is_set():
            advance = transition.warm_up if schedule.tune and not chain.steps else transition
            chain.values = advance(chain.rng, chain.values)
            if chain.steps >= schedule.tune:
                chain.kept.append(keep(chain.values))
            chain.steps += 1

    total = schedule.tune + schedule.draws
    ends = np.unique(np.linspace(0, total, 1 + (LEGS if keep_if_stopped else 1)).astype(int))[1:]
    with one_thread(), ThreadPoolExecutor(schedule.cores) as pool, Progress(disable=not progressbar) as bars:
        bar = bars.add_task(f"Sampling {len(chains)} chains", total=total)
        try:
            for until in ends:
                for done in wait([pool.submit(run, chain, until) for chain in chains]).done:
                    done.result()
                bars.update(bar, completed=until)
        except KeyboardInterrupt:
            if not (keep_if_stopped and any(chain.kept for chain in chains)):
                raise
        finally:
            stop.set()
    kept = [chain.kept for chain in chains if chain.kept]
    return [draws[: min(map(len, kept))] for draws in kept]
