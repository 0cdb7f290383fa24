"""A scan of 200 loci from summary statistics: its rate on one worker and on two, and its memory."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import psutil
from summary_statistics import SCENARIOS, simulate, statistics_of

import shrinkzoo as sz

LOCI = 200


def _read(number: int) -> sz.SummaryStatistics:
    return statistics_of(simulate(SCENARIOS[0], np.random.default_rng(number)))


def _resident() -> float:
    """In MB, of this process and its workers."""
    process = psutil.Process()
    return sum(each.memory_info().rss for each in [process, *process.children()]) / 2**20


def rate(workers: int) -> float:
    """Loci a second, once the workers have started."""
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        scan = partial(sz.fit_many, "spike_slab", method="mcmc", random_seed=0, executor=pool)
        for count in 4, LOCI // 4, LOCI:
            started = time.perf_counter()
            results = scan({number: partial(_read, number) for number in range(count)})
            seconds = time.perf_counter() - started
            print(
                f"{workers} at a time: {len(results)} loci in {seconds:.1f} s, {_resident():.0f} MB",
                flush=True,
            )
            del results
    return LOCI / seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    alone = rate(1)
    print(f"Two workers have {rate(2) / alone:.2f} x the rate of one")
