"""Check error rates, credible sets and intervals against known truth: ``make calibrate``."""

import argparse
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

import shrinkzoo as sz
from reproductions.calibration_designs import BLOCK, TABLES, Design, Gaussian
from shrinkzoo.factories import PRIORS, takes
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.results.view import view_of

FDR = 0.1
LEVEL = 0.95
HELD_OUT = 1 / 6
CHAINS = {"draws": 250, "tune": 75, "chains": 2, "sweeps": 2}
ORACLE = "oracle"
"""Least squares on the true columns. Without a background its intervals are exact, so they show the luck of
these data sets."""
EVERY_ROUTE = ["spike_slab", "horseshoe", "sparse_group_spike_slab"]
"""One prior for each sampler. By default the others are tried on the Gaussian designs alone."""
FIGURES = ["false share", "power", "true sets", "set power", "mean", "response"]
PROMISES = {"false share": FDR, "true sets": LEVEL, "mean": LEVEL, "response": LEVEL}


def trial(
    rng: np.random.Generator, designs: Mapping[str, Design], priors: Sequence[str], chains: dict[str, Any]
) -> pd.DataFrame:
    """One data set of each design, and each figure on it as a ``count`` out ``of`` a total."""
    records = []
    for design, (columns, effects, polygenic, route) in designs.items():
        X = columns(rng)
        n, p = X.shape
        true = rng.choice(p, len(effects), replace=False)
        eta = X[:, true] @ effects
        if polygenic:
            eta += X @ rng.normal(0, np.sqrt(polygenic / p), p)
        y = route.draw(rng, eta)
        new, old = np.split(rng.permutation(n), [round(HELD_OUT * n)])
        mean = route.mean(eta[new], eta[old])
        seed = rng.integers(2**31)  # The same for every fit, so that a row does not depend on the others.
        structure = {"groups": np.arange(p) // BLOCK, "graph": [(j, j + 1) for j in range(p - 1)]}
        for prior in priors:
            if prior == ORACLE:
                figures = _least_squares(X[old][:, true], y[old], X[new][:, true], mean)
                records += [(prior, "ols", design, name, *ratio) for name, ratio in figures.items()]
                continue
            arguments = {key: value for key, value in structure.items() if takes(prior, key)}
            model = route.model(
                prior, X[old], y[old], arguments | ({"background": True} if polygenic else {})
            )
            for method in ["map"] if prior == "normal_jeffreys" else ["map", "mcmc"]:  # It has no posterior.
                with warnings.catch_warnings(action="ignore"):  # A fit counts as it stands.
                    result = _fit(model, method, seed, chains)
                    figures = _selection(result, true) | _intervals(result, route, X[new], mean)
                records += [(prior, method, design, name, *ratio) for name, ratio in figures.items()]
    return pd.DataFrame(records, columns=["prior", "method", "design", "figure", "count", "of"])


def _fit(model: Any, method: str, seed: Any, chains: dict[str, Any]) -> Any:
    if method == "map":
        return sz.fit_map(model, random_seed=seed)
    lean = {"cores": 1, "quiet": True, "log_likelihood": False, "compute_convergence_checks": False}
    return sz.sample(model, random_seed=seed, **lean, **chains)


def _selection(result: Any, true: Any) -> dict[str, Any]:
    is_mode = isinstance(result, sz.MapFit)
    chosen = np.array(sz.select(result, fdr=FDR), dtype=int)
    # A posterior that selects whole groups promises its rate for groups, and warns that it does.
    unit = BLOCK if not is_mode and view_of(result).record.point_mass == "group" else 1
    false = ~np.isin(chosen // unit, true // unit)
    figures = {
        "false share": (false.sum() / max(len(chosen), 1), 1),
        "power": (np.isin(true, chosen).sum(), len(true)),
    }
    if not is_mode:
        sets = sz.credible_sets(result, LEVEL)["features"]
        if len(true):
            figures["true sets"] = (sum(np.isin(members, true).any() for members in sets), len(sets))
        else:  # Every set is false, so the promise is that there is none.
            figures["true sets"] = (sets.empty, 1)
        figures["set power"] = (np.isin(true, [j for members in sets for j in members]).sum(), len(true))
    return figures


def _intervals(result: Any, route: Gaussian, X: Floats, mean: Floats) -> dict[str, Any]:
    figures = {"mean": _held(sz.predict(result, X, interval=LEVEL, **route.options), mean)}
    if type(route) is Gaussian:
        figures["response"] = _covered(sz.predict(result, X, interval=LEVEL, noise=True, random_seed=0), mean)
    return figures


def _held(interval: Any, mean: Floats) -> tuple[float, int]:
    """The number of means inside their intervals, and the number of rows."""
    return np.sum((interval["lower"] <= mean) & (mean <= interval["upper"])), len(mean)


def _covered(interval: Any, mean: Floats) -> tuple[float, int]:
    """The expected number of new responses inside their intervals, and the number of rows."""
    return np.sum(ndtr(interval["upper"] - mean) - ndtr(interval["lower"] - mean)), len(mean)


def _least_squares(X: Floats, y: Floats, new: Floats, mean: Floats) -> dict[str, Any]:
    X, new = (np.c_[np.ones(len(rows)), rows] for rows in (X, new))
    solver, df = np.linalg.pinv(X), len(y) - np.linalg.matrix_rank(X)
    variance = np.sum((y - X @ solver @ y) ** 2) / df

    def interval(noise: float) -> dict[str, Floats]:
        reach = stdtrit(df, (1 + LEVEL) / 2) * np.sqrt(
            variance * (noise + np.sum((new @ solver) ** 2, axis=1))
        )
        return {"lower": new @ solver @ y - reach, "upper": new @ solver @ y + reach}

    return {"mean": _held(interval(0), mean), "response": _covered(interval(1), mean)}


def calibrate(
    replicates: int,
    priors: Sequence[str],
    chains: dict[str, Any] = CHAINS,
    executor: Any = None,
    table: str = "gaussian",
) -> pd.DataFrame:
    """Each figure's ``value`` and standard ``error``, and whether it ``misses`` its promise by two."""
    results = sz.replicate(_trial_of, replicates, table, priors, chains, random_seed=0, executor=executor)
    if results.errors:
        raise next(iter(results.errors.values()))
    trials = pd.concat(results.values()).astype({"count": float})
    found = trials.groupby(["prior", "method", "design", "figure"], sort=False).apply(_pooled)
    figure = found.index.get_level_values("figure")
    shortfall = (figure.map(PROMISES).to_numpy() - found["value"]) * np.where(figure == "false share", -1, 1)
    return found.assign(misses=shortfall > 2 * found["error"])


def _trial_of(rng: np.random.Generator, table: str, *rest: Any) -> pd.DataFrame:
    """Designs hold closures, so workers look them up by name."""
    return trial(rng, TABLES[table], *rest)


def _pooled(trials: pd.DataFrame) -> pd.Series:
    """A ratio of sums, with the standard error that treats each data set as one cluster."""
    total = trials["of"].sum() or np.nan
    value = trials["count"].sum() / total
    error = np.sqrt(len(trials)) * (trials["count"] - value * trials["of"]).std() / total
    return pd.Series({"value": value, "error": error})


def markdown(table: pd.DataFrame) -> str:
    """A row for each prior and method. A cell has a percentage for each design, starred if it misses."""
    figures = [each for each in FIGURES if each in table.index.get_level_values("figure")]
    header = ["Prior", "Method", *map(str.capitalize, figures)]
    lines = ["| " + " | ".join(header) + " |", "|---" * len(header) + "|"]
    for (prior, method), rows in table.groupby(["prior", "method"], sort=False):
        cells = dict.fromkeys(figures, "")
        for (*_, design, figure), row in rows.iterrows():
            if figure in PROMISES or design != "noise":
                shown = "–" if np.isnan(row["value"]) else f"{100 * row['value']:.0f}"
                cells[figure] += f"{shown}{'*' * row['misses']} "
        name = {"map": "mode", "mcmc": "posterior", "ols": "least squares"}[method]
        lines.append(f"| `{prior}` | {name} | " + "| ".join(cells.values()) + "|")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m reproductions.calibration", description=__doc__)
    parser.add_argument("priors", nargs="*", help="by default all, and on other routes one for each sampler")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    given = parser.parse_args()
    if unknown := set(given.priors) - {*PRIORS, ORACLE}:
        parser.error(f"there is no prior {unknown.pop()!r}")
    with ProcessPoolExecutor() as pool:
        for name in given.tables:
            priors = given.priors or ([*PRIORS, ORACLE] if name == "gaussian" else EVERY_ROUTE)
            print(
                f"\n{name}\n\n{markdown(calibrate(given.replicates, priors, CHAINS, pool, name))}", flush=True
            )
