"""Run replicates, and print their means with standard errors."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import shrinkzoo as sz
from shrinkzoo.fitting import refit

Rows = dict[tuple[Any, ...], dict[str, float]]
"""One replicate's figures, by setting."""


@dataclass(frozen=True)
class Study:
    executor: Any
    replicates: int | None

    def table(
        self,
        title: str,
        one: Callable[[np.random.Generator], Rows],
        replicates: int,
        medians: tuple[str, ...] = (),
    ) -> None:
        """The columns in ``medians`` get their median, with a bootstrap standard error."""
        results = sz.replicate(
            _quietly, self.replicates or replicates, one, random_seed=0, executor=self.executor
        )
        if results.errors:
            raise next(iter(results.errors.values()))
        print(f"\n{title} ({len(results)} replicates)")
        cells = {
            setting: {
                column: _cell(
                    np.array([rows[setting][column] for rows in results.values()], float), column in medians
                )
                for column in figures
            }
            for setting, figures in results[0].items()
        }
        print(pd.DataFrame.from_dict(cells, orient="index").to_string(na_rep=""), flush=True)


def _quietly(rng: np.random.Generator, one: Callable[[np.random.Generator], Rows]) -> Rows:
    with warnings.catch_warnings(action="ignore"):  # A fit that does not converge counts as it stands.
        return one(rng)


def _cell(values: Any, median: bool) -> str:
    if median:
        centre, error = (
            np.median(values),
            np.median(np.random.default_rng(0).choice(values, (500, len(values))), axis=1).std(),
        )
    else:
        centre, error = values.mean(), values.std(ddof=len(values) > 1) / np.sqrt(len(values))
    return f"{centre:.3g} ({error:.2g})"


def posterior(model: Any, rng: np.random.Generator, sweeps: int | None = None) -> Any:
    """Two chains of 200 + 400 draws, in this process."""
    return refit.fit(model, "mcmc", rng, {"draws": 400, "tune": 200, "chains": 2, "sweeps": sweeps})
