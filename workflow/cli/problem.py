"""From files and options to a factory's arguments, and from a new table to ``predict``'s."""

import ast
import difflib
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

from shrinkzoo import refit
from shrinkzoo.em import MapFit
from shrinkzoo.estimates import estimates
from shrinkzoo.models.inputs import as_choice, listed
from shrinkzoo.readers import read_graph, read_groups, read_table
from shrinkzoo.readers.cells import note, tidy

CODING = "shrinkzoo_table"
"""Where a result keeps how its table's columns were coded, as JSON."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options that say what the data are."""

    data: Path
    response: list[str]
    family: str | None = None
    groups: Path | None = None
    graph: Path | None = None
    graph_base: int | None = None
    covariates: list[str] | None = None
    drop: list[str] | None = None
    offset: str | None = None
    trials: str | None = None
    positive: str | None = None
    missing: str = "error"
    reading: dict[str, Any] = field(default_factory=dict)


class Problem:
    """A table, ready for any factory. A text column becomes indicators, which form a group."""

    def __init__(self, request: Request) -> None:
        self.request, path = request, request.data
        named = [
            *request.response,
            *(request.covariates or []),
            *filter(None, [request.offset, request.trials]),
        ]
        keep = {*named, *_split(named)}
        table = read_table(path, keep=keep, drop=_split(request.drop or []), **request.reading)
        responses, fixed = (
            _columns(table, each or [], path) for each in (request.response, request.covariates)
        )
        others = {
            k: _columns(table, [v], path)[0] for k in ("offset", "trials") if (v := getattr(request, k))
        }
        roles = [*responses, *fixed, *others.values()]
        if len(set(roles)) < len(roles):
            raise ValueError(
                f"{listed({name for name in roles if roles.count(name) > 1})} is given two roles."
            )
        features = [name for name in table if name not in roles]
        table, fill = _complete(
            table, responses, as_choice(request.missing, "--missing", ["error", "drop", "mean"]), path
        )
        levels = {
            name: _levels(table[name], path) for name in [*features, *fixed] if table[name].dtype.kind != "f"
        }
        self.coding = {"levels": levels, "fill": fill, **others}

        table = table.reset_index(drop=True)
        X, covariates = _coded(table[features], levels), _coded(table[fixed], levels)
        if constant := [name for part in (X, covariates) for name in part.columns[part.max() == part.min()]]:
            note(f"These columns are constant, and were left out: {listed(constant)}.")
        self.X, covariates = (part.drop(columns=constant, errors="ignore") for part in (X, covariates))
        if self.X.columns.empty:
            raise ValueError(f"{path} has no columns left to select among.")
        self.y, family = _response(table[responses], request)
        self.arguments = {"family": family, "covariates": covariates if covariates.shape[1] else None}
        self.arguments |= {key: table[name] for key, name in others.items()}

        encoding = request.reading.get("encoding")
        parts = {name: [c for c in _indicators(name, levels) if c in self.X] for name in features}
        self.groups = {name: parts[name] for name in features if name in levels and parts[name]}
        if request.groups is not None:
            read = read_groups(request.groups, features, encoding=encoding)
            grouped = {member for members in read.values() for member in members}
            if alone := [name for name in features if name not in grouped and parts[name]]:
                note(f"These features are in no group: {listed(alone)}. To leave one out, give --drop.")
            read = {
                group: [c for member in members for c in parts[member]] for group, members in read.items()
            }
            own = {
                name: each for name, each in self.groups.items() if name not in grouped and name not in read
            }
            self.groups = {group: members for group, members in read.items() if members} | own
        self.graph = None
        if request.graph is not None:
            edges = read_graph(request.graph, features, base=request.graph_base, encoding=encoding)
            self.graph = [
                (a, b, w) for i, j, w in edges.itertuples(index=False) for a in parts[i] for b in parts[j]
            ]

    def model(self, prior: str, settings: list[str] | None) -> pm.Model:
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
            if getattr(self.request, key) is not None and not any(
                refit.takes(prior, key) for prior in priors
            ):
                users = [prior for prior in refit.PRIORS if refit.takes(prior, key)]
                raise ValueError(
                    f"{listed(priors)} has no use for --{key}. These priors do: {listed(users, 9)}."
                )

    def with_coding(self, result: Any) -> Any:
        text = json.dumps(self.coding)
        if isinstance(result, MapFit):
            return replace(result, about={**result.about, CODING: text})
        result.attrs = {**result.attrs, CODING: text}
        return result


def new_rows(result: Any, path: Path, reading: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns that a result needs, coded as its own table's were, and ``predict``'s other arguments."""
    view = estimates(result)
    coding = json.loads((result.about if isinstance(result, MapFit) else result.attrs).get(CODING, "{}"))
    levels, wanted = coding.get("levels", {}), [*view.features, *view.covariates]
    source = {column: name for name in levels for column in _indicators(name, levels)}
    others = {key: coding[key] for key in ("offset", "trials") if key in coding}
    needed = list(dict.fromkeys([*(source.get(name, str(name)) for name in wanted), *others.values()]))
    table = read_table(path, keep=needed, **reading)
    if absent := [name for name in needed if name not in table]:
        raise ValueError(f"{path} lacks the columns {listed(absent)}, which the model was fitted with.")
    table = table[needed].fillna(coding.get("fill", {}))
    _refuse_missing(table, path, "Fill it in")
    for name in needed:
        unknown = (
            ~table[name].astype(str).isin(levels[name])
            if name in levels
            else table[name].map(lambda cell: isinstance(cell, str))
        )
        if unknown.any():
            kind = f"one of the fitted levels, {listed(levels[name])}" if name in levels else "a number"
            raise ValueError(
                f"{_where(table, unknown, path)}: {table[name][unknown].iloc[0]!r} in {name!r} is not {kind}."
            )
    X = _coded(table, levels)[[str(name) for name in wanted]].set_axis(wanted, axis=1)
    return X, {key: table[name] for key, name in others.items()}


def _split(names: list[str]) -> list[str]:
    return [tidy(part) for name in names for part in name.split(",")]


def _columns(table: pd.DataFrame, names: list[str], path: Path) -> list[str]:
    found = [part for name in names for part in ([tidy(name)] if tidy(name) in table else _split([name]))]
    for place, name in enumerate(found):
        alike = [column for column in table if column.lower() == name.lower()]
        if name not in table and len(alike) != 1:
            close = alike or difflib.get_close_matches(name, table.columns, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {listed(table.columns, 8)}."
            raise ValueError(f"{path} has no column {name!r}. {hint}")
        found[place] = name if name in table else alike[0]
    return found


def _where(table: pd.DataFrame, rows: Any, path: Path) -> str:
    return f"{path}, {table.index.name} {table.index[rows][0]}"


def _refuse_missing(table: pd.DataFrame, path: Path, remedy: str) -> None:
    gaps = table.isna() | table.isin([float("inf"), -float("inf")])
    if (rows := gaps.any(axis=1)).any():
        raise ValueError(
            f"{_where(table, rows, path)}: {gaps[rows].iloc[0].idxmax()!r} is missing or infinite. {remedy}."
        )


def _complete(
    table: pd.DataFrame, responses: list[str], rule: str, path: Path
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The rows to use, with their gaps dealt with, and the values that filled them."""
    unusable = table[responses].isna().all(axis=1)
    if rule == "drop":
        unusable |= table.drop(columns=responses).isna().any(axis=1)
    if unusable.all():
        raise ValueError(
            f"Every row of {path} has a missing value. Use --drop on the columns that have most."
        )
    if unusable.any():
        lack = "have a missing value" if rule == "drop" else "have no response"
        note(
            f"{unusable.sum()} of {len(table)} rows {lack}, and were left out. The first: "
            f"{_where(table, unusable, path)}."
        )
    table, fill = table[~unusable], {}
    if rule == "mean":
        fill = table.drop(columns=responses).select_dtypes("float").mean().dropna().to_dict()
        table = table.fillna({name: fill[name] for name in table.columns[table.isna().any()] if name in fill})
    _refuse_missing(
        table.drop(columns=responses), path, "Fill it in, or give --missing drop or --missing mean"
    )
    return table, fill


def _levels(column: pd.Series, path: Path) -> list[str]:
    levels = sorted({str(value) for value in column})
    if len(levels) > max(len(column) / 2, 2):
        raise ValueError(
            f"Column {column.name!r} of {path} holds text with {len(levels)} different values, such as "
            f"{levels[0]!r}. Write it as numbers, or give --drop or --id."
        )
    if len({level.lower() for level in levels}) < len(levels):
        raise ValueError(
            f"Column {column.name!r} of {path} has levels that differ only in case: {listed(levels)}."
        )
    note(f"Column {column.name!r} holds text, so each level is compared with {levels[0]!r}.")
    return levels


def _indicators(name: str, levels: dict[str, list[str]]) -> list[str]:
    return [f"{name}[{level}]" for level in levels[name][1:]] if name in levels else [name]


def _coded(table: pd.DataFrame, levels: dict[str, list[str]]) -> pd.DataFrame:
    indicators = {
        column: (table[name].astype(str) == level).astype(float)
        for name in table.columns.intersection(list(levels))
        for column, level in zip(_indicators(name, levels), levels[name][1:], strict=True)
    }
    whole = pd.concat([table, pd.DataFrame(indicators, table.index)], axis=1)
    return whole[[column for name in table for column in _indicators(name, levels)]]


def _response(table: pd.DataFrame, request: Request) -> tuple[Any, str]:
    if table.shape[1] > 1:
        return table, request.family or "gaussian"
    y = table.iloc[:, 0]
    if request.positive is not None:
        y = y.map(lambda value: f"{value:g}" if isinstance(value, float) else str(value)) == tidy(
            request.positive
        )
        if not y.any():
            raise ValueError(
                f"--positive is {request.positive!r}, "
                f"but {y.name!r} holds {listed(table.iloc[:, 0].unique())}."
            )
    binary = request.trials is not None or y.dtype.kind != "f" or set(y) == {0, 1}
    if request.family is None and binary:
        note(f"{y.name!r} is fitted with the binomial family. To choose another, give --family.")
    return y, request.family or ("binomial" if binary else "gaussian")


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, not {text!r}.")
    try:
        return key.strip(), ast.literal_eval(value.title() if value in ("true", "false") else value)
    except (ValueError, SyntaxError):
        return key.strip(), value
