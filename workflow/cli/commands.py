"""The commands and their options."""

import sys
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer
from typer import Argument, Option

import shrinkzoo as sz
from shrinkzoo.cli import output
from shrinkzoo.cli.findings import GROUPS, SETS, SUMMARY, Findings
from shrinkzoo.cli.new_rows import new_rows
from shrinkzoo.cli.problem import Problem, Request
from shrinkzoo.cli.sources import Source
from shrinkzoo.fitting import refit
from shrinkzoo.models.data.scalars import as_choice, as_probability
from shrinkzoo.models.families import FAMILIES

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
RESULT = "result.nc"
REPORT = "report.html"
RESPONSE = "The response's column, or several."
PRIOR = f"One of {', '.join(refit.PRIORS)}."

Data = Annotated[Path, Argument(help="A CSV, TSV, gzip, Parquet or Excel table; or a PLINK fileset.")]
Pheno = Annotated[Path | None, Option(help="For PLINK: a file of FID, IID and phenotypes.")]
Covar = Annotated[Path | None, Option(help="For PLINK: a file of FID, IID and covariates.")]
Family = Annotated[
    str | None, Option(help=f"One of {', '.join(FAMILIES)}. By default gaussian, or binomial for two levels.")
]
Groups = Annotated[Path | None, Option(help="Two columns, feature and group; or a .gmt file.")]
Graph = Annotated[Path | None, Option(help="An edge list: two features and perhaps a weight.")]
GraphBase = Annotated[int | None, Option(min=0, max=1, help="What a graph's numbered nodes count from.")]
Covariates = Annotated[list[str] | None, Option(help="Columns that are always in the model.")]
Drop = Annotated[list[str] | None, Option(help="Columns to ignore. Every other column is a feature.")]
Offset = Annotated[str | None, Option(help="A column to add to the linear predictor.")]
Trials = Annotated[str | None, Option(help="The column of binomial denominators.")]
Positive = Annotated[str | None, Option(help="The response's level to count as 1.")]
Missing = Annotated[str, Option(help="For a missing predictor: error, drop the row, or fill in the mean.")]
Id = Annotated[str | None, Option("--id", help="The column that names the rows, or '' for none.")]
Encoding = Annotated[str | None, Option(help="The code page of files that are not Unicode, such as cp1251.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, where the table leaves it open.")]
Sheet = Annotated[str | None, Option(help="The worksheet, if there are several.")]
Settings = Annotated[
    list[str] | None, Option("--set", help="NAME=VALUE for the prior, such as expected_size=5.")
]
Method = Annotated[str, Option(help="mcmc for the posterior, or map for a mode.")]
Draws = Annotated[int, Option(min=10, help="Posterior draws for each chain.")]
Seed = Annotated[int, Option(min=0, help="Random seed.")]


@app.callback()
def shrinkzoo() -> None:
    """Bayesian variable selection with structured priors."""


@app.command()
def fit(
    data: Data,
    response: Annotated[list[str], Option(help=RESPONSE)],
    prior: Annotated[str, Option(help=PRIOR)],
    out: Annotated[Path, Option(help=f"A folder for {SETS}, {SUMMARY}, {RESULT} and {REPORT}.")],
    family: Family = None,
    groups: Groups = None,
    graph: Graph = None,
    covariates: Covariates = None,
    drop: Drop = None,
    method: Method = "mcmc",
    settings: Settings = None,
    fdr: Annotated[float | None, Option(help="Select at this false discovery rate.")] = None,
    draws: Draws = 1000,
    tune: Annotated[int, Option(min=0, help="Warm-up draws for each chain.")] = 500,
    chains: Annotated[int, Option(min=1, help="How many chains to run.")] = 4,
    sweeps: Annotated[int | None, Option(min=1, help="Gibbs sweeps for each draw.")] = None,
    thin: Annotated[int, Option(min=1, help="Keep one draw in so many.")] = 1,
    store: Annotated[
        str, Option(help="all, or nonzero to save memory under a spike-and-slab prior.")
    ] = "all",
    starts: Annotated[int, Option(min=1, help="Starts, for a mode.")] = 1,
    seed: Seed = 1,
    offset: Offset = None,
    trials: Trials = None,
    positive: Positive = None,
    missing: Missing = "error",
    id: Id = None,
    graph_base: GraphBase = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    coverage: Annotated[float, Option(help="The probability that a credible set holds an effect.")] = 0.95,
    pheno: Pheno = None,
    covar: Covar = None,
) -> None:
    """Fit a prior to the data, and write its credible sets, a summary, the saved result and a report."""
    request = _request(locals())
    from shrinkzoo.cli.report import write_report  # It imports Matplotlib, which is slow.

    as_choice(prior, "--prior", refit.PRIORS)
    as_choice(method, "--method", refit.METHODS)
    fdr = None if fdr is None else as_probability(fdr, "--fdr")
    coverage = as_probability(coverage, "--coverage")
    outputs = [out / name for name in (RESULT, SETS, SUMMARY, GROUPS, REPORT)]
    output.refuse_overwriting(outputs, [*request.source.files, groups, graph])
    problem = Problem(request)
    problem.refuse_unused([prior])
    model = problem.model(prior, settings)
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, and {out} is a file.")
    out.mkdir(parents=True, exist_ok=True)
    if sys.stderr.isatty():
        output.show_notes()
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
    output.show_notes()
    found.show(prior, len(problem.X))
    written = [name for name, table in tables.items() if table is not None]
    print(f"Wrote {', '.join(written)}, {RESULT} and {REPORT} in {out}")


@app.command()
def predict(
    result: Annotated[Path, Argument(help="A folder that fit wrote, or a saved result.")],
    data: Data,
    out: Annotated[Path | None, Option(help="A CSV file. By default, standard output.")] = None,
    interval: Annotated[
        float | None, Option(help="Add an interval of this probability. Needs a posterior.")
    ] = None,
    noise: Annotated[bool, Option("--noise", help="Make it the interval of a new observation.")] = False,
    seed: Seed = 1,
    id: Id = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    pheno: Pheno = None,
    covar: Covar = None,
    missing: Annotated[
        str, Option(help="For a variant that the fileset lacks: error, or fill in the fitted mean.")
    ] = "error",
) -> None:
    """Predict the response for the rows of a new table, or the people of another cohort."""
    source = _source(locals())
    fill_absent = as_choice(missing, "--missing", ["error", "mean"]) == "mean"
    output.refuse_overwriting([out], [*source.files, result, result / RESULT])
    fitted = _load(result)
    X, arguments = new_rows(fitted, source, fill_absent)
    table = pd.DataFrame(sz.predict(fitted, X, interval=interval, noise=noise, random_seed=seed, **arguments))
    if table.index.name in ("line", "row"):
        table.index = pd.RangeIndex(1, len(table) + 1, name="row")
    if out is None:
        sys.stdout.write(output.as_csv(table))
    else:
        output.write_csv(table, out)
        print(f"Wrote {len(table)} rows to {out}")


@app.command()
def compare(
    paths: Annotated[list[Path], Argument(help="Folders that fit wrote; or, with --response, one table.")],
    response: Annotated[list[str] | None, Option(help=RESPONSE)] = None,
    prior: Annotated[list[str] | None, Option(help="The priors to cross-validate.")] = None,
    folds: Annotated[int, Option(min=2, help="How many folds.")] = 10,
    out: Annotated[Path | None, Option(help="Also write the ranking to this CSV file.")] = None,
    family: Family = None,
    groups: Groups = None,
    graph: Graph = None,
    covariates: Covariates = None,
    drop: Drop = None,
    method: Method = "mcmc",
    draws: Draws = 500,
    seed: Seed = 1,
    offset: Offset = None,
    trials: Trials = None,
    positive: Positive = None,
    missing: Missing = "error",
    id: Id = None,
    graph_base: GraphBase = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    pheno: Pheno = None,
    covar: Covar = None,
) -> None:
    """Rank saved posteriors by leave-one-out, or priors on a table by K-fold cross-validation."""
    given = {**locals(), "data": paths[0]}
    beside = None
    saved = [path / RESULT for path in paths]
    output.refuse_overwriting([out], [*paths, *saved, *_source(given).files, groups, graph])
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


@app.command()
def demo(
    out: Annotated[Path, Option(help="Where to save the plot.")] = Path("listeria_effects.png"),
    draws: Draws = 1000,
    seed: Seed = 1,
) -> None:
    """Map survival loci in the bundled Listeria mice, by EM and by MCMC."""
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
