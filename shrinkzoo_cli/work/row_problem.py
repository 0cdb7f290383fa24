"""A problem from rows: a table, or a fileset with its people's values."""

import pandas as pd

from shrinkzoo.models.inputs.scalars import as_choice
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Bools
from shrinkzoo.readers.fileset import is_fileset
from shrinkzoo.readers.text import note
from shrinkzoo_cli.work.factors import coded, find_levels
from shrinkzoo_cli.work.problem import Problem, Request
from shrinkzoo_cli.work.relatives import fitted_kinship
from shrinkzoo_cli.work.response import in_levels, with_family, without_codes
from shrinkzoo_cli.work.sources import Rows, find_columns, first_place, note_filled, refuse_gaps, split_names


class RowProblem(Problem):
    """A text column becomes indicators."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        path = request.source.data
        rule = as_choice(request.missing or "error", "--missing", ["error", "drop", "mean"])
        rows = _read(request)
        self.genome = rows.genome
        if rows.genome is None:
            self.units = "Effects are in the data's own units."
        responses, fixed, others = _roles(rows, request)
        self.subject = ", ".join(responses)
        required = list(others.values())
        roles = responses + fixed + required
        table = rows.table.copy() if rows.genotypes is None else rows.table[roles].copy()
        family = request.family or ("cox" if request.event else "ordinal" if request.levels else None)
        if request.trials is None:
            for name in responses:
                table[name] = without_codes(table[name], family, from_plink=table.index.name == "IID")

        table, genotypes, used = _usable(table, rows.genotypes, responses, required, request)
        self.size = f"{len(table)} rows"
        labels = pd.RangeIndex(len(table))
        if request.kinship is not None:
            self.arguments["background"], self.coding["people"] = fitted_kinship(request, rows, used)
            labels = self.arguments["background"].index
        fillable = [name for key, name in others.items() if key != "event"]
        fill = table[fillable].select_dtypes("float").mean().to_dict() if rule == "mean" else {}
        table = table.fillna(fill).set_axis(labels)
        fixed = [name for name in fixed if name in table]
        features = [name for name in table if name not in roles]
        texts = [name for name in [*features, *fixed] if table[name].dtype.kind != "f"]
        levels = {name: find_levels(table[name], path) for name in texts}
        self.coding |= {"levels": levels, "fill": fill, **others}

        X = coded(table[features], levels) if genotypes is None else genotypes
        X.index = labels
        if X.columns.empty:
            raise ValueError(f"{path} has no columns left to select among.")
        covariates = coded(table[fixed], levels)
        y, family = with_family(table[responses], family, request.positive, "trials" in others)
        if request.levels is not None:
            y = in_levels(y, request.levels, family)
        self.data = (X, y)
        self.arguments |= {"family": family, "covariates": covariates if covariates.shape[1] else None}
        self.arguments |= {key: table[name] for key, name in others.items()}
        if rule == "mean" or genotypes is not None:  # The next cohort will have missing calls.
            self.arguments["missing"] = "mean"
        self.read_structure(features if genotypes is None else genotypes.columns, levels)


def _read(request: Request) -> Rows:
    request.refuse(["n", "panel_size", "region", "column"], "is for summary statistics, which need --ld too.")
    if not request.response and not is_fileset(request.source.data):
        raise ValueError(
            f"Name a column of {request.source.data} with --response. If it holds summary statistics, give "
            "--ld instead."
        )
    named = [*(request.response or []), *(request.covariates or [])]
    named += filter(None, [request.offset, request.trials, request.event])
    rows = request.source.read(keep={*named, *split_names(named)}, drop=split_names(request.drop or []))
    if rows.unvarying:
        note(f"{len(rows.unvarying)} variants never vary, and were left out: {listed(rows.unvarying, 3)}.")
    return rows


def _first_phenotype(rows: Rows) -> list[str]:
    first, *rest = rows.phenotypes
    if rest:
        note(f"The response is {first!r}. To fit another, give --response: there are {listed(rest)}.")
    return [first]


def _roles(rows: Rows, request: Request) -> tuple[list[str], list[str], dict[str, str]]:
    """The responses, the covariates, and the columns of any offset, trials and event."""
    table = rows.table
    path = request.source.data
    variants = [] if rows.genotypes is None else rows.genotypes.columns
    fixed = [name for name in split_names(request.covariates or []) if name in variants and name not in table]
    if fixed:
        raise ValueError(
            f"{listed(fixed)} is a variant, and covariates are not aligned on their alleles. "
            "To condition on it, put its counts in --covar under another name."
        )
    responses = find_columns(table, request.response or _first_phenotype(rows), path)
    others = {
        key: find_columns(table, [name], path)[0]
        for key in ("offset", "trials", "event")
        if (name := getattr(request, key))
    }
    fixed = find_columns(table, request.covariates or [], path)
    if not fixed:
        fixed = [name for name in rows.covariates if name not in [*responses, *others.values()]]
        if fixed:
            note(f"The covariates are {listed(fixed, 8)}. To choose among them, give --covariates.")
    roles = [*responses, *fixed, *others.values()]
    if len(set(roles)) < len(roles):
        raise ValueError(f"{listed({name for name in roles if roles.count(name) > 1})} is given two roles.")
    return responses, fixed, others


def _usable(
    table: pd.DataFrame,
    genotypes: pd.DataFrame | None,
    responses: list[str],
    required: list[str],
    request: Request,
) -> tuple[pd.DataFrame, pd.DataFrame | None, Bools]:
    """The rows and columns to fit, and which rows they were. An empty column stays if it is ``required``."""
    path = request.source.data
    rule = request.missing
    unusable = table[responses].isna().all(axis=1).to_numpy()
    if unusable.all():
        elsewhere = "" if genotypes is None else " Phenotypes can be given with --pheno."
        raise ValueError(f"No row of {path} has a value for {listed(responses)}.{elsewhere}")
    blank = table[~unusable].drop(columns=[*responses, *required]).isna().all()
    if empty := list(blank.index[blank]):
        note(f"These columns are empty in the rows that have a response, and were left out: {listed(empty)}.")
    table = table.drop(columns=empty)
    predictors = [table.drop(columns=responses), *([] if genotypes is None else [genotypes])]
    if rule == "drop":
        for part in predictors:
            unusable = unusable | part.isna().any(axis=1).to_numpy()
    if unusable.all():
        raise ValueError(
            f"Every row of {path} has a missing value. "
            "Give --missing mean, or --drop the columns that have most."
        )
    if unusable.any():
        lack = "have a missing value" if rule == "drop" else "have no response"
        note(
            f"{unusable.sum()} of {len(table)} rows {lack}, and were left out. The first: "
            f"{first_place(table, unusable, path)}."
        )
        table = table[~unusable]
        predictors = [part[~unusable] for part in predictors]
    # Nearly every fileset has missing calls, so they are refused only on request.
    for part in predictors if rule == "error" else predictors[:1]:
        remedy = "Fill it in, or give --missing drop or --missing mean"
        refuse_gaps(part, path, remedy, allowed=part.columns if rule == "mean" else ())
    note_filled(predictors, "their columns' means")
    return table, None if genotypes is None else predictors[-1], ~unusable
