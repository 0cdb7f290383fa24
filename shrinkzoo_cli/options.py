"""The commands' options and help. Their work is done in ``shrinkzoo_cli.work.commands``."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from shrinkzoo_cli.names import FAMILIES, LOCI, PRIORS, REPORT, RESULT, SETS, SUMMARY

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
RESPONSE = "The response's column, or several."
PRIOR = f"One of {', '.join(PRIORS)}."
DATA = "A CSV, TSV, gzip, Parquet or Excel table; or a PLINK fileset."

Data = Annotated[Path, Argument(help=DATA)]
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
Event = Annotated[
    str | None, Option(help="For survival times: the column that is 1 for an event, 0 if censored.")
]
Levels = Annotated[str | None, Option(help="An ordinal response's levels in order, such as low,mid,high.")]
Positive = Annotated[str | None, Option(help="The response's level to count as 1.")]
Missing = Annotated[
    str | None,
    Option(
        help="For a missing predictor: error, drop the row, or fill in the mean. "
        "By default error, but mean for a fileset's calls."
    ),
]
Background = Annotated[
    bool, Option("--background", help="Give every feature a small effect, beside the few large ones.")
]
Kinship = Annotated[
    Path | None,
    Option(help="The rows' relationship matrix, as the background: a table, .rel, .grm.bin or .cXX.txt."),
]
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
Tune = Annotated[int, Option(min=0, help="Warm-up draws for each chain.")]
Chains = Annotated[int, Option(min=1, help="How many chains to run.")]
Coverage = Annotated[float, Option(help="The probability that a credible set holds an effect.")]
Size = Annotated[
    int | None, Option("--n", min=3, help="The study's sample size, if its statistics do not give it.")
]
PanelSize = Annotated[
    int | None, Option(min=3, help="How many people an --ld matrix is from, if not the study's own.")
]
Column = Annotated[
    list[str] | None, Option(help="ROLE=HEADING for a column of the summary statistics, such as z=STAT.")
]


@app.callback()
def shrinkzoo() -> None:
    """Bayesian variable selection with structured priors."""


@app.command()
def fit(
    data: Annotated[Path, Argument(help=f"{DATA} With --ld, a table of summary statistics.")],
    prior: Annotated[str, Option(help=PRIOR)],
    out: Annotated[Path, Option(help=f"A folder for {SETS}, {SUMMARY}, {RESULT} and {REPORT}.")],
    response: Annotated[
        list[str] | None, Option(help=f"{RESPONSE} For a fileset, by default its first phenotype.")
    ] = None,
    family: Family = None,
    groups: Groups = None,
    graph: Graph = None,
    covariates: Covariates = None,
    drop: Drop = None,
    method: Method = "mcmc",
    settings: Settings = None,
    fdr: Annotated[float | None, Option(help="Select at this false discovery rate.")] = None,
    draws: Draws = 1000,
    tune: Tune = 500,
    chains: Chains = 4,
    sweeps: Annotated[int | None, Option(min=1, help="Gibbs sweeps for each draw.")] = None,
    thin: Annotated[int, Option(min=1, help="Keep one draw in so many.")] = 1,
    store: Annotated[
        str | None,
        Option(help="all, or nonzero to save memory under a spike-and-slab prior. By default, by size."),
    ] = None,
    starts: Annotated[int, Option(min=1, help="Starts, for a mode.")] = 1,
    seed: Seed = 1,
    offset: Offset = None,
    trials: Trials = None,
    event: Event = None,
    levels: Levels = None,
    positive: Positive = None,
    missing: Missing = None,
    id: Id = None,
    graph_base: GraphBase = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    coverage: Coverage = 0.95,
    pheno: Pheno = None,
    covar: Covar = None,
    background: Background = False,
    kinship: Kinship = None,
    ld: Annotated[
        Path | None,
        Option(help="For summary statistics: the variants' correlations, or a fileset to take them from."),
    ] = None,
    n: Size = None,
    panel_size: PanelSize = None,
    region: Annotated[
        str | None, Option(help="The summary statistics to fit, such as 6:25000000-34000000.")
    ] = None,
    column: Column = None,
) -> None:
    """Fit a prior to the data, and write its credible sets, a summary, the saved result and a report."""
    _carry_out("fit", locals())


@app.command()
def scan(
    data: Annotated[Path, Argument(help="A table of summary statistics.")],
    regions: Annotated[Path, Option(help="The loci: a BED file, or lines such as 6:2500-3400 and a name.")],
    ld: Annotated[
        Path, Option(help="A fileset, or the correlations. {name} and {chromosome} stand for each locus's.")
    ],
    out: Annotated[Path, Option(help=f"A folder for {SETS}, {LOCI}, and a folder for each locus.")],
    prior: Annotated[str, Option(help=PRIOR)] = "spike_slab",
    workers: Annotated[int, Option(min=1, help="How many loci to fit at once.")] = 1,
    groups: Groups = None,
    settings: Settings = None,
    background: Background = False,
    draws: Draws = 1000,
    tune: Tune = 500,
    chains: Chains = 4,
    seed: Seed = 1,
    coverage: Coverage = 0.95,
    n: Size = None,
    panel_size: PanelSize = None,
    column: Column = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Fine-map many loci from summary statistics. If it is stopped, the same command goes on from there."""
    _carry_out("scan", locals())


@app.command()
def predict(
    result: Annotated[Path, Argument(help="A folder that fit wrote, or a saved result.")],
    data: Data,
    out: Annotated[Path | None, Option(help="A CSV file. By default, standard output.")] = None,
    interval: Annotated[float | None, Option(help="Add an interval of this probability.")] = None,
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
    times: Annotated[
        str | None, Option(help="For the cox family: give survival to these, such as 1,5.")
    ] = None,
    kinship: Annotated[
        Path | None, Option(help="After fit --kinship: a matrix that relates the new rows to the fitted.")
    ] = None,
) -> None:
    """Predict the response for the rows of a new table, or the people of another cohort."""
    _carry_out("predict", locals())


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
    event: Event = None,
    levels: Levels = None,
    positive: Positive = None,
    missing: Missing = None,
    id: Id = None,
    graph_base: GraphBase = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    pheno: Pheno = None,
    covar: Covar = None,
    background: Background = False,
    kinship: Kinship = None,
) -> None:
    """Rank saved posteriors by leave-one-out, or priors on a table by K-fold cross-validation."""
    _carry_out("compare", locals())


@app.command()
def demo(
    out: Annotated[Path, Option(help="Where to save the plot.")] = Path("listeria_effects.png"),
    draws: Draws = 1000,
    seed: Seed = 1,
) -> None:
    """Map survival loci in the bundled Listeria mice, by EM and by MCMC."""
    _carry_out("demo", locals())


def _carry_out(command: str, options: dict[str, Any]) -> None:
    """Import the library, now that the command line is known to be well formed, and run the command."""
    from shrinkzoo_cli.work import commands, notes

    with notes.collected():
        getattr(commands, command)(**options)
