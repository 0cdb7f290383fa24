"""Check error rates, credible sets and prediction intervals against known truth: ``make calibrate``."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

import shrinkzoo as sz
from shrinkzoo.fitting import refit
from shrinkzoo.models.arrays import Floats
from shrinkzoo.results.view import view_of

FDR = 0.1
LEVEL = 0.95
ROWS, COLUMNS, BLOCK = 144, 150, 5
FAMILY = 4
EFFECTS = np.array([1.0, -0.8, 0.6, -0.5, 0.4])
"""For each standard deviation of a column. The noise has standard deviation 1."""
HELD_OUT = 1 / 6
CHAINS = {"draws": 250, "tune": 75, "chains": 2, "sweeps": 2}
ORACLE = "oracle"
"""Least squares on the true columns. Without a background its intervals are exact, so they show the luck of
these data sets."""
PROMISES = {"false share": FDR, "true sets": LEVEL, "coverage": LEVEL}


def _blocks(rng: np.random.Generator, correlation: float) -> Floats:
    shared = np.repeat(rng.normal(size=(ROWS, COLUMNS // BLOCK)), BLOCK, axis=1)
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=(ROWS, COLUMNS))


def _genotypes(rng: np.random.Generator) -> Floats:
    X = sz.datasets.load_listeria().X.filter(regex="a$").to_numpy()
    return (X - X.mean(axis=0)) / X.std(axis=0)


def _relatives(rng: np.random.Generator) -> Floats:
    """The members of a family share half of each column's variance."""
    parents = _blocks(rng, 0.7)[np.arange(ROWS) // FAMILY]
    return np.sqrt(0.5) * (parents + _blocks(rng, 0.7))


class Design(NamedTuple):
    columns: Callable[[np.random.Generator], Floats]
    effects: Floats = EFFECTS
    polygenic: float = 0.0
    """The variance that small effects on every column add. It is then fitted with a background."""


DESIGNS = {
    "independent": Design(lambda rng: _blocks(rng, 0.0)),
    "blocks": Design(lambda rng: _blocks(rng, 0.95)),
    "genotypes": Design(_genotypes),
    "noise": Design(lambda rng: _blocks(rng, 0.7), EFFECTS[:0]),
    "polygenic": Design(_relatives, polygenic=1.0),
}


def trial(rng: np.random.Generator, priors: Sequence[str], chains: dict[str, Any]) -> pd.DataFrame:
    """One data set of each design, and each figure on it as a ``count`` out ``of`` a total."""
    records = []
    for design, (columns, effects, polygenic) in DESIGNS.items():
        X = columns(rng)
        n, p = X.shape
        true = rng.choice(p, len(effects), replace=False)
        mean = X[:, true] @ effects
        if polygenic:
            mean += X @ rng.normal(0, np.sqrt(polygenic / p), p)
        y = mean + rng.normal(size=n)
        new, old = np.split(rng.permutation(n), [round(HELD_OUT * n)])
        seed = rng.integers(2**31)  # The same for every fit, so that a row does not depend on the others.
        structure = {"groups": np.arange(p) // BLOCK, "graph": [(j, j + 1) for j in range(p - 1)]}
        for prior in priors:
            if prior == ORACLE:
                interval = _least_squares_interval(X[old][:, true], y[old], X[new][:, true])
                records.append((prior, "ols", design, "coverage", *_coverage(interval, mean[new])))
                continue
            arguments = {key: value for key, value in structure.items() if refit.takes(prior, key)}
            model = refit.build(prior, X[old], y[old], arguments | {"background": bool(polygenic)})
            for method, options in ("map", {}), ("mcmc", chains):
                if method == "mcmc" and prior == "normal_jeffreys":  # Its posterior is improper.
                    continue
                with warnings.catch_warnings(action="ignore"):  # A fit counts as it stands.
                    result = refit.fit(model, method, seed, options, complete=True)
                    figures = _figures(result, true, X[new], mean[new])
                records += [(prior, method, design, name, *ratio) for name, ratio in figures.items()]
    return pd.DataFrame(records, columns=["prior", "method", "design", "figure", "count", "of"])


def _figures(result: Any, true: Any, X: Floats, mean: Floats) -> dict[str, Any]:
    is_mode = isinstance(result, sz.MapFit)
    chosen = np.array(sz.select(result, fdr=FDR), dtype=int)
    # A posterior that selects whole groups promises its rate for groups, and warns that it does.
    unit = BLOCK if not is_mode and view_of(result).record.point_mass == "group" else 1
    false = ~np.isin(chosen // unit, true // unit)
    interval = sz.predict(result, X, interval=LEVEL, noise=True, random_seed=0)
    figures = {
        "false share": (false.sum() / max(len(chosen), 1), 1),
        "power": (np.isin(true, chosen).sum(), len(true)),
        "coverage": _coverage(interval, mean),
    }
    if not is_mode:
        sets = sz.credible_sets(result, LEVEL)["features"]
        if len(true):
            figures["true sets"] = (sum(np.isin(members, true).any() for members in sets), len(sets))
        else:  # Every set is false, so the promise is that there is none.
            figures["true sets"] = (sets.empty, 1)
        figures["set power"] = (np.isin(true, [j for members in sets for j in members]).sum(), len(true))
    return figures


def _coverage(interval: Any, mean: Floats) -> tuple[float, int]:
    """The expected number of new responses inside their intervals, and the number of rows."""
    return np.sum(ndtr(interval["upper"] - mean) - ndtr(interval["lower"] - mean)), len(mean)


def _least_squares_interval(X: Floats, y: Floats, new: Floats) -> dict[str, Floats]:
    X, new = (np.c_[np.ones(len(rows)), rows] for rows in (X, new))
    solver, df = np.linalg.pinv(X), len(y) - np.linalg.matrix_rank(X)
    variance = np.sum((y - X @ solver @ y) ** 2) / df * (1 + np.sum((new @ solver) ** 2, axis=1))
    reach = stdtrit(df, (1 + LEVEL) / 2) * np.sqrt(variance)
    return {"lower": new @ solver @ y - reach, "upper": new @ solver @ y + reach}


def calibrate(
    replicates: int, priors: Sequence[str], chains: dict[str, Any] = CHAINS, executor: Any = None
) -> pd.DataFrame:
    """Each figure's ``value`` and standard ``error``, and whether it ``misses`` its promise by two."""
    results = sz.replicate(trial, replicates, priors, chains, random_seed=0, executor=executor)
    if results.errors:
        raise next(iter(results.errors.values()))
    trials = pd.concat(results.values()).astype({"count": float})
    table = trials.groupby(["prior", "method", "design", "figure"], sort=False).apply(_pooled)
    figure = table.index.get_level_values("figure")
    shortfall = (figure.map(PROMISES).to_numpy() - table["value"]) * np.where(figure == "false share", -1, 1)
    return table.assign(misses=shortfall > 2 * table["error"])


def _pooled(trials: pd.DataFrame) -> pd.Series:
    """A ratio of sums, with the standard error that treats each data set as one cluster."""
    total = trials["of"].sum() or np.nan
    value = trials["count"].sum() / total
    error = np.sqrt(len(trials)) * (trials["count"] - value * trials["of"]).std() / total
    return pd.Series({"value": value, "error": error})


def markdown(table: pd.DataFrame) -> str:
    """A row for each prior and method. A cell has a percentage for each design, starred if it misses."""
    figures = ["false share", "power", "true sets", "set power", "coverage"]
    lines = ["| Prior | Method | " + " | ".join(map(str.capitalize, figures)) + " |", "|---" * 7 + "|"]
    for (prior, method), rows in table.groupby(["prior", "method"], sort=False):
        cells = dict.fromkeys(figures, "")
        for (*_, design, figure), row in rows.iterrows():
            if figure in PROMISES or len(DESIGNS[design].effects):
                shown = "–" if np.isnan(row["value"]) else f"{100 * row['value']:.0f}"
                cells[figure] += f"{shown}{'*' * row['misses']} "
        name = {"map": "mode", "mcmc": "posterior", "ols": "least squares"}[method]
        lines.append(f"| `{prior}` | {name} | " + "| ".join(cells.values()) + "|")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m reproductions.calibration", description=__doc__)
    parser.add_argument("priors", nargs="*", help="by default, all")
    parser.add_argument("--replicates", type=int, default=20)
    given = parser.parse_args()
    if unknown := set(given.priors) - {*refit.PRIORS, ORACLE}:
        parser.error(f"there is no prior {unknown.pop()!r}")
    with ProcessPoolExecutor() as pool:
        print(markdown(calibrate(given.replicates, given.priors or [*refit.PRIORS, ORACLE], executor=pool)))
