"""What each command does. Its options are declared in ``shrinkzoo_cli.options``."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

import shrinkzoo as sz
from shrinkzoo.factories import PRIORS, takes
from shrinkzoo.fitting import refit
from shrinkzoo.fitting.finish import FEWEST_JUDGED
from shrinkzoo.fitting.memory import draws_are_bulky
from shrinkzoo.models.inputs.scalars import as_choice, as_probability
from shrinkzoo.models.regression.description import describe
from shrinkzoo.readers.text import note
from shrinkzoo_cli.names import GROUPS, LOCI, REPORT, RESULT, SETS, SUMMARY
from shrinkzoo_cli.work import loci, notes, output
from shrinkzoo_cli.work.findings import Findings
from shrinkzoo_cli.work.new_rows import new_rows
from shrinkzoo_cli.work.problem import Problem, Request, kinship_inputs
from shrinkzoo_cli.work.relatives import UNNAMED_ROWS
from shrinkzoo_cli.work.row_problem import RowProblem
from shrinkzoo_cli.work.sources import Source
from shrinkzoo_cli.work.statistics_problem import StatisticsProblem


def fit(
    *,
    prior: str,
    out: Path,
    method: str,
    settings: list[str] | None,
    fdr: float | None,
    coverage: float,
    draws: int,
    tune: int,
    chains: int,
    sweeps: int | None,
    thin: int,
    store: str | None,
    starts: int,
    seed: int,
    **of_data: Any,
) -> None:
    request = _request(of_data)
    as_choice(prior, "--prior", PRIORS)
    as_choice(method, "--method", refit.METHODS)
    fdr = None if fdr is None else as_probability(fdr, "--fdr")
    coverage = as_probability(coverage, "--coverage")
    outputs = [out / name for name in (RESULT, SETS, SUMMARY, GROUPS, REPORT)]
    output.refuse_overwriting(outputs, request.files)
    problem = RowProblem(request) if request.ld is None else StatisticsProblem(request)
    problem.refuse_unused([prior])
    model = problem.model(prior, settings)
    problem.release()
    if store is None and method == "mcmc":
        store = _store_for(model, chains * (draws // thin))
    _refuse_file(out)
    out.mkdir(parents=True, exist_ok=True)
    if sys.stderr.isatty():
        notes.show()
    if method == "map":
        result = sz.fit_map(model, n_starts=starts, random_seed=seed)
    else:
        result = sz.sample(
            model,
            draws,
            tune=tune,
            chains=chains,
            sweeps=sweeps,
            thin=thin,
            store=store or "all",
            random_seed=seed,
            progressbar=sys.stdout.isatty(),
            compute_convergence_checks=False,  # The findings check it, once X is out of the way.
        )
    del model  # It holds X, and the report needs the room.
    sz.save(problem.with_coding(result), out / RESULT)

    grouped = takes(prior, "groups") and bool(problem.groups)
    found = Findings(result, fdr, coverage, grouped, problem.genome)
    if method == "mcmc" and not found.ok and draws // thin >= FEWEST_JUDGED:
        note(" ".join(found.advice))
    written = found.write(out)
    from shrinkzoo_cli.work.report import write_report  # Matplotlib takes time and memory, so it comes last.

    write_report(out / REPORT, result, problem, found)
    notes.show()
    found.show(prior, problem.size)
    _show_linkage(problem)
    print(f"Wrote {', '.join(written)}, {RESULT} and {REPORT} in {out}")


def scan(
    *,
    prior: str,
    regions: Path,
    out: Path,
    workers: int,
    settings: list[str] | None,
    coverage: float,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    **of_data: Any,
) -> None:
    request = _request(of_data)
    as_choice(prior, "--prior", PRIORS)
    schedule = {"draws": draws, "tune": tune, "chains": chains}
    job = loci.Job(request, prior, settings, schedule, as_probability(coverage, "--coverage"), seed, out)
    output.refuse_overwriting([out / SETS, out / LOCI], [*request.files, regions])
    _refuse_file(out)
    loci.scan(job, regions, workers)


def predict(
    *,
    result: Path,
    out: Path | None,
    interval: float | None,
    noise: bool,
    missing: str,
    times: str | None,
    kinship: Path | None,
    seed: int,
    **of_data: Any,
) -> None:
    source = _source(of_data)
    fill_absent = as_choice(missing, "--missing", ["error", "mean"]) == "mean"
    output.refuse_overwriting([out], [*source.files, result, result / RESULT, *kinship_inputs(kinship)])
    fitted = _load(result)
    X, arguments = new_rows(fitted, source, fill_absent, kinship)
    try:
        arguments["times"] = None if times is None else [float(each) for each in times.split(",")]
    except ValueError:
        raise ValueError(f"--times takes numbers with commas between, not {times!r}.") from None
    table = pd.DataFrame(sz.predict(fitted, X, interval=interval, noise=noise, random_seed=seed, **arguments))
    if table.index.name in UNNAMED_ROWS:
        table.index = pd.RangeIndex(1, len(table) + 1, name="row")
    if out is None:
        sys.stdout.write(output.as_csv(table))
    else:
        output.write_csv(table, out)
        print(f"Wrote {len(table)} rows to {out}")


def compare(
    *,
    paths: list[Path],
    response: list[str] | None,
    prior: list[str] | None,
    folds: int,
    out: Path | None,
    method: str,
    draws: int,
    seed: int,
    **of_data: Any,
) -> None:
    request = _request({**of_data, "data": paths[0], "response": response})
    beside = None
    saved = [path / RESULT for path in paths]
    output.refuse_overwriting([out], [*paths, *saved, *request.files])
    if out is not None and not out.resolve().parent.is_dir():
        raise ValueError(f"There is no folder {out.parent} to write {out.name} in.")
    if response or prior:
        if len(paths) > 1 or not (response and prior):
            raise ValueError("K-fold needs one table, --response, and --prior for each prior.")
        problem = RowProblem(request)
        priors = [name for each in prior for name in each.split(",")]
        problem.refuse_unused(priors)
        models = {name: problem.model(name) for name in priors}
        problem.release()
        options: Any = {"draws": draws, "tune": draws // 2} if method == "mcmc" else {}
        ranking = sz.compare(models, folds, method=method, random_seed=seed, **options)
    else:
        if request.background or request.kinship:
            raise ValueError("Saved results are compared as they were fitted. Give the background to fit.")
        results = {str(path): _load(path) for path in paths}
        beside = sz.compare_estimates(results).drop(columns="selected", level=0)
        if any(isinstance(result, sz.MapFit) for result in results.values()):
            print(
                "Modes have no leave-one-out score. To rank them: "
                "compare DATA --response Y --prior A B --method map"
            )
            ranking = beside
            beside = None
        else:
            ranking = sz.compare(results).rename_axis("result")
    ranking = ranking.loc[:, ~ranking.columns.isin(["elpd_loo", "scale"])]  # They are for ArviZ 0's plot.
    output.show(ranking)
    if beside is not None and len(beside):
        print()
        output.show(beside)
    if out is not None:
        output.write_csv(ranking.rename_axis("prior") if response else ranking, out)


def demo(*, out: Path, draws: int, seed: int) -> None:
    from shrinkzoo_cli.work import demo as listeria

    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out must be a .png, .pdf or .svg file, not {out}.")
    out.parent.mkdir(parents=True, exist_ok=True)
    listeria.run(out, draws, seed)


def _refuse_file(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, and {out} is a file.")


def _show_linkage(problem: Problem) -> None:
    if problem.mismatches is not None:
        print(f"\n{problem.linkage}")
        if len(problem.mismatches):
            print("These variants' z disagrees with their neighbours':")
            output.show(problem.mismatches)


def _store_for(model: pm.Model, kept: int) -> str:
    if not draws_are_bulky(describe(model), kept):
        return "all"
    note(f"{RESULT} keeps only the effects that are not zero. For every draw of beta, give --store all.")
    return "nonzero"


def _source(options: dict[str, Any]) -> Source:
    given: dict[str, Any] = {key: options.get(key) for key in Source.__dataclass_fields__}
    return Source(**given)


def _request(options: dict[str, Any]) -> Request:
    given: dict[str, Any] = {key: options.get(key) for key in Request.__dataclass_fields__ if key != "source"}
    return Request(source=_source(options), **given)


def _load(path: Path) -> Any:
    file = path / RESULT if path.is_dir() else path
    if not file.exists():
        raise ValueError(f"There is no saved result {file}.")
    return sz.load(file)
