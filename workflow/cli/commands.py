"""What each command does. Its options are declared in ``shrinkzoo_cli.options``."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

import shrinkzoo as sz
from shrinkzoo.cli import notes, output
from shrinkzoo.cli.findings import Findings
from shrinkzoo.cli.new_rows import new_rows
from shrinkzoo.cli.problem import Problem, Request
from shrinkzoo.cli.sources import Source
from shrinkzoo.fitting import refit
from shrinkzoo.models.data.scalars import as_choice, as_probability
from shrinkzoo_cli.names import GROUPS, REPORT, RESULT, SETS, SUMMARY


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
    store: str,
    starts: int,
    seed: int,
    **of_data: Any,
) -> None:
    request = _request(of_data)
    from shrinkzoo.cli.report import write_report  # It imports Matplotlib, which is slow.

    as_choice(prior, "--prior", refit.PRIORS)
    as_choice(method, "--method", refit.METHODS)
    fdr = None if fdr is None else as_probability(fdr, "--fdr")
    coverage = as_probability(coverage, "--coverage")
    outputs = [out / name for name in (RESULT, SETS, SUMMARY, GROUPS, REPORT)]
    output.refuse_overwriting(outputs, [*request.source.files, request.groups, request.graph])
    problem = Problem(request)
    problem.refuse_unused([prior])
    model = problem.model(prior, settings)
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, and {out} is a file.")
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
            store=store,
            random_seed=seed,
            progressbar=sys.stdout.isatty(),
        )
    sz.save(problem.with_coding(result), out / RESULT)

    grouped = refit.takes(prior, "groups") and bool(problem.groups)
    found = Findings(result, fdr, coverage, grouped, problem.genome)
    tables = {
        SETS: None if found.sets is None else found.set_table(),
        SUMMARY: found.features,
        GROUPS: found.groups,
    }
    for name, table in tables.items():
        if table is None:
            (out / name).unlink(missing_ok=True)  # It would describe an earlier fit.
        else:
            output.write_csv(table, out / name)
    write_report(out / REPORT, result, problem, found)
    notes.show()
    found.show(prior, len(problem.X))
    written = [name for name, table in tables.items() if table is not None]
    print(f"Wrote {', '.join(written)}, {RESULT} and {REPORT} in {out}")


def predict(
    *,
    result: Path,
    out: Path | None,
    interval: float | None,
    noise: bool,
    missing: str,
    times: str | None,
    seed: int,
    **of_data: Any,
) -> None:
    source = _source(of_data)
    fill_absent = as_choice(missing, "--missing", ["error", "mean"]) == "mean"
    output.refuse_overwriting([out], [*source.files, result, result / RESULT])
    fitted = _load(result)
    X, arguments = new_rows(fitted, source, fill_absent)
    try:
        arguments["times"] = None if times is None else [float(each) for each in times.split(",")]
    except ValueError:
        raise ValueError(f"--times takes numbers with commas between, not {times!r}.") from None
    table = pd.DataFrame(sz.predict(fitted, X, interval=interval, noise=noise, random_seed=seed, **arguments))
    if table.index.name in ("line", "row"):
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
    given = {**of_data, "data": paths[0], "response": response}
    beside = None
    saved = [path / RESULT for path in paths]
    output.refuse_overwriting([out], [*paths, *saved, *_source(given).files, given["groups"], given["graph"]])
    if out is not None and not out.resolve().parent.is_dir():
        raise ValueError(f"There is no folder {out.parent} to write {out.name} in.")
    if response or prior:
        if len(paths) > 1 or not (response and prior):
            raise ValueError("K-fold needs one table, --response, and --prior for each prior.")
        problem = Problem(_request(given))
        priors = [name for each in prior for name in each.split(",")]
        problem.refuse_unused(priors)
        models = {name: problem.model(name) for name in priors}
        options: Any = {"draws": draws, "tune": draws // 2} if method == "mcmc" else {}
        ranking = sz.compare(models, folds, method=method, random_seed=seed, **options)
    else:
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
    output.show(ranking)
    if beside is not None and len(beside):
        print()
        output.show(beside)
    if out is not None:
        output.write_csv(ranking.rename_axis("prior") if response else ranking, out)


def demo(*, out: Path, draws: int, seed: int) -> None:
    from shrinkzoo.cli import demo as listeria

    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out must be a .png, .pdf or .svg file, not {out}.")
    out.parent.mkdir(parents=True, exist_ok=True)
    listeria.run(out, draws, seed)


def _source(options: dict[str, Any]) -> Source:
    return Source(**{key: options[key] for key in Source.__dataclass_fields__})


def _request(options: dict[str, Any]) -> Request:
    given = {key: options[key] for key in Request.__dataclass_fields__ if key != "source"}
    return Request(source=_source(options), **given)


def _load(path: Path) -> Any:
    file = path / RESULT if path.is_dir() else path
    if not file.exists():
        raise ValueError(f"There is no saved result {file}.")
    return sz.load(file)
