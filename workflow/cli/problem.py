"""From files and options to a factory's arguments."""

import ast
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

from shrinkzoo.cli.factors import Levels, coded, find_levels, indicators
from shrinkzoo.cli.response import in_levels, with_family, without_codes
from shrinkzoo.cli.sources import (
    Rows,
    Source,
    find_columns,
    first_place,
    note_filled,
    refuse_gaps,
    split_names,
)
from shrinkzoo.em import MapFit
from shrinkzoo.fitting import refit
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.scalars import as_choice
from shrinkzoo.readers import read_graph, read_groups
from shrinkzoo.readers.cells import note

CODING = "shrinkzoo_table"
"""Where a result keeps how its table's columns were coded, as JSON."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options that say what the data are."""

    source: Source
    response: list[str]
    family: str | None
    groups: Path | None
    graph: Path | None
    graph_base: int | None
    covariates: list[str] | None
    drop: list[str] | None
    offset: str | None
    trials: str | None
    event: str | None
    levels: str | None
    positive: str | None
    missing: str


class Problem:
    """Data, ready for any factory. A text column becomes indicators, which form a group."""

    def __init__(self, request: Request) -> None:
        self.request = request
        path = request.source.data
        rule = as_choice(request.missing, "--missing", ["error", "drop", "mean"])
        named = request.response + (request.covariates or [])
        named += filter(None, [request.offset, request.trials, request.event])
        rows = request.source.read(keep={*named, *split_names(named)}, drop=split_names(request.drop or []))
        self.genome = rows.genome
        if rows.unvarying:
            note(
                f"{len(rows.unvarying)} variants never vary, and were left out: {listed(rows.unvarying, 3)}."
            )
        responses, fixed, others = _roles(rows, request)
        required = list(others.values())
        roles = responses + fixed + required
        table = rows.table.copy() if rows.genotypes is None else rows.table[roles].copy()
        family = request.family or ("cox" if request.event else "ordinal" if request.levels else None)
        if request.trials is None:
            for name in responses:
                table[name] = without_codes(table[name], family, from_plink=table.index.name == "IID")

        table, genotypes = _usable(table, rows.genotypes, responses, required, rule, path)
        fillable = [name for key, name in others.items() if key != "event"]
        fill = table[fillable].select_dtypes("float").mean().to_dict() if rule == "mean" else {}
        table = table.fillna(fill).reset_index(drop=True)
        fixed = [name for name in fixed if name in table]
        features = [name for name in table if name not in roles]
        texts = [name for name in [*features, *fixed] if table[name].dtype.kind != "f"]
        levels = {name: find_levels(table[name], path) for name in texts}
        self.coding = {"levels": levels, "fill": fill, **others}

        self.X = coded(table[features], levels) if genotypes is None else genotypes.reset_index(drop=True)
        if self.X.columns.empty:
            raise ValueError(f"{path} has no columns left to select among.")
        covariates = coded(table[fixed], levels)
        self.y, family = with_family(table[responses], family, request.positive, "trials" in others)
        if request.levels is not None:
            self.y = in_levels(self.y, request.levels, family)
        self.arguments = {"family": family, "covariates": covariates if covariates.shape[1] else None}
        self.arguments |= {key: table[name] for key, name in others.items()}
        if rule == "mean" or genotypes is not None:  # The next cohort will have missing calls.
            self.arguments["missing"] = "mean"

        parts = {name: indicators(name, levels) for name in (features if genotypes is None else genotypes)}
        self.groups = _groups(request, parts, levels)
        self.graph = _graph(request, parts)

    def model(self, prior: str, settings: list[str] | None = None) -> pm.Model:
        arguments: dict[str, Any] = dict(self.arguments)
        if refit.takes(prior, "groups") and self.groups:
            arguments["groups"] = self.groups
        if refit.takes(prior, "graph"):
            if self.graph is None:
                raise ValueError(f"{prior} needs --graph.")
            arguments["graph"] = self.graph
        return refit.build(prior, self.X, self.y, arguments | dict(map(_setting, settings or [])))

    def refuse_unused(self, priors: list[str]) -> None:
        for key in "groups", "graph":
            users = [prior for prior in refit.PRIORS if refit.takes(prior, key)]
            if getattr(self.request, key) and not any(refit.takes(prior, key) for prior in priors):
                raise ValueError(
                    f"{listed(priors)} has no use for --{key}. These priors do: {listed(users, 9)}."
                )

    def with_coding(self, result: Any) -> Any:
        text = json.dumps(self.coding)
        if isinstance(result, MapFit):
            return replace(result, about={**result.about, CODING: text})
        result.attrs = {**result.attrs, CODING: text}
        return result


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
    responses = find_columns(table, request.response, path)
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
    rule: str,
    path: Path,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The rows and columns to fit. ``rule`` is --missing, and an empty column stays if it is ``required``."""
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
    for part in predictors:
        remedy = "Fill it in, or give --missing drop or --missing mean"
        refuse_gaps(part, path, remedy, allowed=part.columns if rule == "mean" else ())
    note_filled(predictors, "their columns' means")
    return table, None if genotypes is None else predictors[-1]


def _groups(request: Request, parts: dict[str, list[str]], levels: Levels) -> dict[str, list[str]]:
    """``parts`` has the columns of X that stand for each feature."""
    factors = {name: parts[name] for name in levels if parts.get(name)}
    if request.groups is None:
        return factors
    read = read_groups(request.groups, parts, encoding=request.source.encoding)
    grouped = {member for members in read.values() for member in members}
    if alone := [name for name in parts if name not in grouped and parts[name]]:
        note(f"These features are in no group: {listed(alone)}. To leave one out, give --drop.")
    read = {group: [c for member in members for c in parts[member]] for group, members in read.items()}
    own = {name: each for name, each in factors.items() if name not in grouped and name not in read}
    return {group: members for group, members in read.items() if members} | own


def _graph(request: Request, parts: dict[str, list[str]]) -> list[tuple[str, str, float]] | None:
    if request.graph is None:
        return None
    edges = read_graph(request.graph, parts, base=request.graph_base, encoding=request.source.encoding)
    return [(a, b, w) for i, j, w in edges.itertuples(index=False) for a in parts[i] for b in parts[j]]


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, not {text!r}.")
    try:
        return key.strip(), ast.literal_eval(value.title() if value in ("true", "false") else value)
    except (ValueError, SyntaxError):
        return key.strip(), value
