"""Credible sets from summary statistics, beside susieR's, when R is the study's own and when it is not.

Run ``python benchmarks/summary_statistics.py [replicates] [mismatch_example] [size]``.
"""

import warnings
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from genotypes import mismatch_example as load_mismatch_example
from genotypes import region as load_region
from genotypes import unmappable
from r_peers import run_r
from timing import cpu_timed, run_parts

import shrinkzoo as sz
from shrinkzoo.models.numerics.compiled import one_thread

WIDTH = 200
"""Neighbouring variants in a region."""
BIOBANK = 200_000
SHORT = {"draws": 500, "tune": 200}
"""The chains of the replicates."""
PEERS = ["susie_rss", "susie_rss, regularised"]
SUSIE = """
result <- list()
for (i in seq_along(n)) for (way in 0:1) {
    z <- get(paste0("z", i))
    R <- get(paste0("R", i))
    s <- if (way == 0) 0 else estimate_s_rss(z, R, n[i])
    found <- susie_rss(z, (1 - s) * R + s * diag(length(z)), n = n[i], check_prior = FALSE)$sets$cs
    for (k in seq_along(found)) result[[paste(i - 1, way, k)]] <- found[[k]] - 1
}
"""
"""As it comes, and with R moved towards the identity as far as susieR estimates."""
TIMED_SUSIE = """
seconds <- replicate(repeats, sum(system.time(fit <<- susie_rss(z, R, n = n))[1:2]))
result <- list(seconds = seconds, sets = length(fit$sets$cs))
"""


@dataclass(frozen=True)
class Scenario:
    name: str
    species: str
    study: int
    panel: int
    """Individuals held out of the study. With none, R is the study's own."""
    strengths: tuple[float, float] = (5.0, 10.0)
    """The range of an effect's own expected z."""
    effects: tuple[int, ...] = (1, 2, 3)
    is_biobank: bool = False
    """If so, z is drawn as for a far larger study with the same correlations."""
    flips: int = 0
    regions: int = 240
    """Enough for 300 sets."""


SCENARIOS = [
    Scenario("Own R", "human", 700, 0),
    Scenario("Panel of 300, a flipped allele", "human", 700, 300, flips=1, regions=270),
    Scenario("Panel of 100", "human", 700, 100, regions=340),
    Scenario("Panel of 300, z up to 30", "human", 700, 300, (6.0, 30.0), is_biobank=True),
    Scenario("Panel of 300, no effects", "human", 700, 300, effects=(0,), regions=40),
    Scenario("Mice, panel of 300", "mouse", 1500, 300),
]


class Region(NamedTuple):
    z: Any
    R: Any
    n: int
    causal: Any = ()
    flipped: Any = ()


@cache
def genotypes(species: str) -> Any:
    return unmappable()[0] if species == "human" else sz.datasets.load_mice("Obesity.BMI").X.to_numpy()


def simulate(scenario: Scenario, rng: np.random.Generator) -> Region:
    """A window of real genotypes, less the variants that do not vary in the study or in the panel."""
    everyone = genotypes(scenario.species)
    first = rng.integers(everyone.shape[1] - WIDTH)
    window = everyone[rng.permutation(len(everyone)), first : first + WIDTH]
    study = window[: scenario.study]
    panel = window[scenario.study :][: scenario.panel] if scenario.panel else study
    varies = (np.ptp(study, axis=0) > 0) & (np.ptp(panel, axis=0) > 0)
    X = study[:, varies] - study[:, varies].mean(axis=0)
    X /= np.linalg.norm(X, axis=0)

    causal = rng.choice(X.shape[1], rng.choice(scenario.effects), replace=False)
    sizes = rng.choice([-1, 1], len(causal)) * rng.uniform(*scenario.strengths, len(causal))
    y = X[:, causal] @ sizes + rng.standard_normal(len(X))
    n = BIOBANK if scenario.is_biobank else len(X)
    r = X.T @ y / np.sqrt(len(y) * y.var() + n - len(y))
    z = r * np.sqrt((n - 2) / (1 - r**2))

    strong = np.argsort(-np.abs(z))[:10]
    flipped = rng.choice(strong, scenario.flips, replace=False)
    z[flipped] *= -1
    return Region(z, np.corrcoef(panel[:, varies].T), n, causal, flipped)


def statistics_of(region: Region) -> sz.SummaryStatistics:
    """It is not told the panel's size, or that there is a panel."""
    with warnings.catch_warnings(action="ignore"):
        return sz.SummaryStatistics(region.z, region.R, region.n)


def our_sets(statistics: sz.SummaryStatistics, seed: int = 0, **run: Any) -> list[Any]:
    with warnings.catch_warnings(action="ignore"):
        model = sz.models.spike_slab(statistics)
        posterior = sz.sample(model, random_seed=seed, cores=1, progressbar=False, **run)
    return list(sz.credible_sets(posterior)["features"])


def all_sets(regions: list[Region], statistics: list[sz.SummaryStatistics]) -> dict[str, list[list[Any]]]:
    """By method, each region's credible sets."""
    sets = {"spike_slab": [our_sets(each, **SHORT) for each in statistics]}
    arrays = {f"{key}{i}": getattr(each, key) for i, each in enumerate(regions, 1) for key in ("z", "R")}
    found = run_r("susieR", SUSIE, n=[each.n for each in regions], **arrays)
    if found is not None:
        sets |= {name: [[] for _ in regions] for name in PEERS}
        for label, members in found.items():
            region, way, _ = map(int, label.split())
            sets[PEERS[way]][region].append(members.astype(int))
    return sets


def score(sets: list[Any], causal: Any) -> dict[str, Any]:
    return {
        "sets": len(sets),
        "true": sum(np.isin(each, causal).any() for each in sets),
        "effects": len(causal),
        "found": sum(any(j in each for each in sets) for j in causal),
        "sizes": [len(each) for each in sets],
    }


def replicates() -> None:
    """Coverage is the share of sets that hold an effect, and power the share of effects that are in a set."""
    for number, scenario in enumerate(SCENARIOS):
        regions = [simulate(scenario, rng) for rng in np.random.default_rng(number).spawn(scenario.regions)]
        statistics = [statistics_of(region) for region in regions]
        scores = [
            {"method": name} | score(sets, region.causal)
            for name, by_region in all_sets(regions, statistics).items()
            for sets, region in zip(by_region, regions, strict=True)
        ]
        totals = pd.DataFrame(scores).groupby("method", sort=False).sum()
        table = totals[["sets", "true"]].assign(
            coverage=totals["true"] / totals["sets"],
            power=totals["found"] / totals["effects"],
            median_size=[np.median(sizes) if sizes else np.nan for sizes in totals["sizes"]],
        )
        pairs = zip(statistics, regions, strict=True)
        is_flip = np.concatenate([each.mismatches.index.isin(region.flipped) for each, region in pairs])
        print(f"\n{scenario.name}\n{table.round(3).to_string()}")
        print(
            f"Named {is_flip.sum()} of {scenario.flips * len(regions)} flips, and {(~is_flip).sum()} others."
        )
        print(f"R passed for the study's own {sum(each.in_sample for each in statistics)} times.", flush=True)


def mismatch_example() -> None:
    """No z in it passes 4.2, which is far from genome-wide significance."""
    region = Region(*load_mismatch_example())
    statistics = statistics_of(region)
    print(f"\n{statistics}\n{statistics.mismatches.round(2).to_string()}")
    for name, (sets,) in all_sets([region], [statistics]).items():
        print(f"{name}: {len(sets)} sets")


def _timed_cases() -> dict[str, Region]:
    """Three effects among real genotypes. A panel is of other individuals, and PLINK prints six digits."""
    rng = np.random.default_rng(0)

    def case(X: Any, panel: int = 0, digits: int = 16) -> Region:
        study, others = X[panel:], X[:panel] if panel else X
        varies = (np.ptp(study, axis=0) > 0) & (np.ptp(others, axis=0) > 0)
        study = (study[:, varies] - study[:, varies].mean(axis=0)) / study[:, varies].std(axis=0)
        n, p = study.shape
        y = study[:, [p // 10, p // 2, p - p // 10]] @ np.full(3, 8 / np.sqrt(n)) + rng.standard_normal(n)
        r = study.T @ y / (n * y.std())
        return Region(r * np.sqrt((n - 2) / (1 - r**2)), np.corrcoef(others[:, varies].T).round(digits), n)

    human = genotypes("human")
    return {
        "N3, 1001 variants": case(load_region()[0]),
        "1000 variants": case(human[:, :1000]),
        "1000 variants, a panel of 300": case(human[:, :1000], panel=300),
        "5000 variants": case(human),
        "5000 variants, R to six digits": case(human, digits=6),
    }


def size() -> None:
    """CPU time for the checks, the factory, ``sample`` and ``credible_sets``, beside ``susie_rss``."""
    our_sets(statistics_of(simulate(SCENARIOS[0], np.random.default_rng(0))))  # Loads the kernels.
    for name, case in _timed_cases().items():
        repeats = 5 if len(case.z) < 2000 else 1
        runs = []
        for seed in range(repeats):
            checking, statistics = cpu_timed(partial(statistics_of, case))
            fitting, sets = cpu_timed(partial(our_sets, statistics, seed))
            runs.append([checking, fitting])
        checking, fitting = np.median(runs, axis=0)
        print(f"{name}: {checking:.2f} s to check, {fitting:.2f} s to fit, {len(sets)} sets", flush=True)
        if peer := run_r("susieR", TIMED_SUSIE, z=case.z, R=case.R, n=case.n, repeats=repeats):
            theirs, count = np.median(peer["seconds"]), peer["sets"][0]
            ratio = (checking + fitting) / theirs
            print(f"  susie_rss: {theirs:.2f} s, {count:.0f} sets; we take {ratio:.1f} x")


if __name__ == "__main__":
    with one_thread():
        run_parts(replicates, mismatch_example, size)
