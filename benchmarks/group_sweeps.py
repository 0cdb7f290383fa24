"""The time for one sweep of the group samplers, beside that of the authors' own."""

import time

import numpy as np

import shrinkzoo as sz
from shrinkzoo.models.description import describe
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.samplers.groups.transition import GroupTransition

GROUP, SPARSE = sz.models.group_spike_slab, sz.models.sparse_group_spike_slab
# Milliseconds for a sweep of the authors' R package, MBSGS 1.2.0, in single runs on this kind of machine.
MBSGS = {
    ("Model 1, n = 900", GROUP): 0.8,
    ("Model 1, n = 900", SPARSE): 1.8,
    ("Model 7", GROUP): 32,
    ("Model 7", SPARSE): 50,
    ("Hopx", SPARSE): 118,
}


def sweeps() -> None:
    problems = {
        "Model 1, n = 900": sz.datasets.simulate_groups(1, n=900, random_seed=0),
        "Model 7": sz.datasets.simulate_groups(7, random_seed=0),
        "Hopx": sz.datasets.load_hopx(),
    }
    for (name, factory), peer in MBSGS.items():
        data, rng = problems[name], np.random.default_rng(0)
        description = describe(factory(data.X, data.y, groups=data.groups))
        transition, times = GroupTransition(description, 1000), []
        values = transition.start(description, rng)
        with one_thread():
            for _ in range(6):
                started = time.perf_counter()
                values = transition(rng, values)
                times.append(time.perf_counter() - started)
        ours = np.median(times[1:])  # Seconds for 1000 sweeps are milliseconds for one.
        print(f"{name:18} {factory.__name__:24} {1000 * ours:6.0f} us   1/{peer / ours:.0f} of MBSGS")


if __name__ == "__main__":
    sweeps()
