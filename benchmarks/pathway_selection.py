"""Selection by ``neg_group``'s EM on Ročková and Lesaffre's designs. See docs/performance.md."""

from functools import partial

import numpy as np
import pandas as pd

import shrinkzoo as sz

DESIGNS = {
    "7.1, Grouping 1": partial(sz.datasets.simulate_blocks, 1),
    "7.1, Grouping 2": partial(sz.datasets.simulate_blocks, 2),
    "7.2, Grouping 2": partial(sz.datasets.simulate_pathways, 2),
    "Appendix E, blocks of 10": partial(sz.datasets.simulate_dense_blocks, 10),
}


def measure(data: sz.datasets.Dataset, noise: str) -> dict[str, float]:
    fit = sz.fit_map(sz.models.neg_group(data.X, data.y, groups=data.groups), noise=noise)
    true = np.asarray(data.beta) != 0
    missed, false = np.sum(true & ~fit.selected), np.sum(~true & fit.selected)
    return {"missed": missed, "false": false, "sigma / truth": fit.sigma / data.sigma}


if __name__ == "__main__":
    medians = {
        (name, noise): pd.DataFrame(measure(simulate(random_seed=seed), noise) for seed in range(20)).median()
        for name, simulate in DESIGNS.items()
        for noise in ("refit", "joint")
    }
    print(pd.DataFrame(medians).T.round(2).to_string())
