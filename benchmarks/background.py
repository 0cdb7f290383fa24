"""``background=True`` on real genotypes: planted loci, and held-out error beside GEMMA and BGLR.

Name parts, or run all. Times are of CPU, on one core.
"""

import os
import resource
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import genotypes
import numpy as np
import pandas as pd
from r_peers import ONE_THREAD, run_r
from timing import cpu_timed, run_parts

import shrinkzoo as sz
from shrinkzoo.models.numerics.compiled import one_thread

REPLICATES = 20
LOCI = 4
BGLR = """
set.seed(1)
prior <- list(list(X = scale(X), model = "{model}"))
seconds <- sum(system.time(fit <- BGLR(y, ETA = prior, nIter = 6000, burnIn = 1000, verbose = FALSE))[1:2])
result <- list(seconds = seconds, mean = fit$yHat)
"""


def _planted(X: pd.DataFrame, sparse: float, polygenic: float) -> tuple[pd.DataFrame, list[pd.Index]]:
    """Traits of variance 1, in which equal loci and then all the markers explain those shares."""
    rng = np.random.default_rng(0)
    Z = ((X - X.mean()) / X.std()).to_numpy(np.float32)
    common = np.flatnonzero(X.mean().between(0.1, 1.9))
    traits, loci = {}, []
    for replicate in range(REPLICATES):
        places = rng.choice(common, LOCI, replace=False)
        parts = [
            Z[:, places] @ rng.choice([-1, 1], LOCI),
            Z @ rng.normal(size=Z.shape[1]),
            rng.normal(size=len(Z)),
        ]
        weights = np.sqrt([sparse, polygenic, 1 - sparse - polygenic]) / np.std(parts, axis=1)
        traits[replicate] = weights @ parts
        loci.append(X.columns[places])
    return pd.DataFrame(traits, X.index), loci


def _map_loci(name: str, sparse: float, polygenic: float, background: bool) -> None:
    X = sz.datasets.load_mice("Obesity.BMI").X
    traits, loci = _planted(X, sparse, polygenic)
    scan = partial(sz.fit_many, "spike_slab", X, traits, method="mcmc", random_seed=0, background=background)
    seconds, results = cpu_timed(scan)
    rows = []
    for replicate, result in results.items():
        sets = sz.credible_sets(result)["features"]
        row = {"sets": len(sets), "true": sum(loci[replicate].isin(each).any() for each in sets)}
        row["found"] = loci[replicate].isin([name for each in sets for name in each]).sum()
        row["converged"] = sz.diagnose(result).ok
        if background:
            shares = sz.summary_variance(result)
            row |= shares["estimate"].to_dict()
            row["covered"] = np.sum(
                (shares["lower"] < [polygenic, sparse]) & ([polygenic, sparse] < shares["upper"])
            )
        rows.append(row)
    total = pd.DataFrame(rows).sum()
    print(
        f"{name}: {total['true']:.0f} of {total['sets']:.0f} sets are true, and hold {total['found']:.0f} of "
        f"{LOCI * REPLICATES} loci; {total['converged']:.0f} converged; {seconds / REPLICATES:.1f} s each",
        flush=True,
    )
    if background:
        means = total[["background_share", "sparse_share"]] / REPLICATES
        print(f"  mean shares {means.round(3).tolist()}; {total['covered']:.0f} of their intervals cover")


def planted() -> None:
    """The 1814 stock mice. Four loci share 20% of the variance, and a background has 30%."""
    _map_loci("polygenic", 0.2, 0.3, background=True)


def sparse() -> None:
    """With no background in the truth, and loci so weak that power can be lost."""
    for background in False, True:
        _map_loci(f"sparse, background={background}", 0.08, 0.0, background)


def _ours(X: Any, y: Any, new: Any, **arguments: Any) -> tuple[Any, Any]:
    model = sz.models.spike_slab(X, y, background=True, **arguments)
    result = sz.sample(model, random_seed=0, cores=1, quiet=True)
    return result, sz.predict(result, new).to_numpy()


def _beside(X: Any, y: Any, train: Any, test: Any, **arguments: Any) -> tuple[float, Any, bool]:
    # Compile before timing, on the same data, since their size decides how the columns are stored.
    sz.sample(sz.models.spike_slab(X[train], y[train], background=True, **arguments), 2, tune=1, quiet=True)
    seconds, (result, mean) = cpu_timed(partial(_ours, X[train], y[train], X[test], **arguments))
    return seconds, mean, sz.diagnose(result).ok


def _bslmm(prefix: Path, y: Any, is_binary: bool) -> tuple[float, Any]:
    """55,000 steps. Every row where ``y`` is missing is predicted."""
    family = pd.read_csv(prefix.with_suffix(".fam"), sep=r"\s+", header=None).iloc[:, :5]
    family.assign(y=y).to_csv(prefix.with_suffix(".fam"), sep=" ", header=False, index=False, na_rep="NA")
    model, scale = ("3", "2") if is_binary else ("1", "1")
    fit = ["-bslmm", model, "-w", "5000", "-s", "50000", "-seed", "1", "-o", "fit"]
    predict = ["-predict", scale, "-epm", "output/fit.param.txt", "-emu", "output/fit.log.txt", "-o", "new"]
    started = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    for step in fit, predict:
        command = ["gemma", "-bfile", prefix.name, *step]
        subprocess.run(
            command, cwd=prefix.parent, env=os.environ | ONE_THREAD, capture_output=True, check=True
        )
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - started
    predicted = pd.read_csv(prefix.parent / "output/new.prdt.txt", header=None, sep=r"\s+")[0]
    return seconds, predicted.to_numpy()


def _beside_gemma(*names: str) -> None:
    """GEMMA's own halves of CD8 and of its binary version, and a random half of MCH."""
    with tempfile.TemporaryDirectory() as folder:
        if (prefix := genotypes.unpack_gemma("mouse_hs1940", Path(folder))) is None:
            return
        X = sz.readers.read_plink(prefix, missing="mode")[0].to_numpy()
        columns = pd.read_csv(prefix.with_suffix(".fam"), sep=r"\s+", header=None).iloc[:, 5:].to_numpy().T
        half = np.random.default_rng(0).random(len(X)) < 0.5
        mch = [np.where(half, columns[5], np.nan), np.where(half, np.nan, columns[5])]
        halves = {"CD8": columns[1:3], "high CD8": columns[3:5], "MCH": mch}
        for name in names:
            known, held = halves[name]
            train, test = np.isfinite(known), np.isfinite(held)
            is_binary = name == "high CD8"
            seconds, mean, ok = _beside(X, known, train, test, family="probit" if is_binary else "gaussian")
            print(f"{name}: MSE {np.mean((mean - held[test]) ** 2):.4f}, {seconds:.1f} s, converged {ok}")
            if shutil.which("gemma") is None:
                print("  GEMMA was not run: it is not installed.")
                continue
            seconds, mean = _bslmm(prefix, known, is_binary)
            print(f"  BSLMM: MSE {np.mean((mean - held)[test] ** 2):.4f}, {seconds:.1f} s", flush=True)


def mice() -> None:
    _beside_gemma("CD8", "MCH")


def binary_mice() -> None:
    _beside_gemma("high CD8")


def wheat() -> None:
    """Each of the four yields, with folds 1 to 3, 4 to 6 and 7 to 10 held out in turn."""
    X, Y, folds = genotypes.whole_wheat()
    rows = []
    for trait, y in enumerate(Y.T):
        for part in range(3):
            test = np.minimum((folds - 1) // 3, 2) == part
            seconds, mean, ok = _beside(X, y, ~test, test)
            runs = {"ours": (seconds, mean)}
            for model in "BRR", "BayesC":
                if peer := run_r("BGLR", BGLR.format(model=model), X=X, y=np.where(test, np.nan, y)):
                    runs[model] = (peer["seconds"][0], peer["mean"][test])
            for model, (seconds, mean) in runs.items():
                error, r = np.mean((mean - y[test]) ** 2), np.corrcoef(mean, y[test])[0, 1]
                rows.append((model, trait + 1, error, r, seconds, ok if model == "ours" else np.nan))
    table = pd.DataFrame(rows, columns=["model", "yield", "MSE", "r", "seconds", "converged"])
    print(table.pivot_table("MSE", "model", "yield").round(4))
    print(table.drop(columns="yield").groupby("model").mean().astype(float).round(4), flush=True)


if __name__ == "__main__":
    with one_thread(), warnings.catch_warnings(action="ignore"):
        run_parts(mice, binary_mice, wheat, planted, sparse)
