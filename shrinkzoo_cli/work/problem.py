"""From files and options to a factory's arguments."""

import ast
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

from shrinkzoo.em import MapFit
from shrinkzoo.factories import PRIORS, takes
from shrinkzoo.fitting import refit
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers import read_graph, read_groups
from shrinkzoo.readers.kinship import kinship_files
from shrinkzoo.readers.text import note
from shrinkzoo_cli.work.factors import Levels, indicators
from shrinkzoo_cli.work.sources import Source

CODING = "shrinkzoo_table"
"""Where a result keeps how its table's columns were coded, as JSON."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options that say what the data are."""

    source: Source
    response: list[str] | None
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
    missing: str | None
    background: bool
    kinship: Path | None
    ld: Path | None = None
    n: int | None = None
    panel_size: int | None = None
    region: str | None = None
    column: list[str] | None = None

    @property
    def files(self) -> list[Path | None]:
        """All that may be read."""
        return [*self.source.files, self.groups, self.graph, *kinship_inputs(self.kinship), self.ld]

    def refuse(self, options: Iterable[str], reason: str) -> None:
        for name in options:
            if getattr(self, name, None) is not None or getattr(self.source, name, None) is not None:
                raise ValueError(f"--{name.replace('_', '-')} {reason}")


def kinship_inputs(path: Path | None) -> list[Path | None]:
    return [] if path is None else list(kinship_files(path))


class Problem:
    """Data, ready for any factory. A subclass reads them."""

    data: tuple[Any, Any]
    """A factory's X and y."""
    subject: str
    """What is explained, for a title."""
    size: str
    """How many rows or people there are, in words."""
    genome: pd.DataFrame | None = None
    units: str = "An effect is that of one copy of the counted allele."
    mismatches: pd.DataFrame | None = None
    """For summary statistics, the variants that disagree with their neighbours."""
    linkage: str = ""
    """For summary statistics, how well the correlations suit them."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.arguments: dict[str, Any] = {"background": True} if request.background else {}
        self.coding: dict[str, Any] = {}
        self.groups: dict[str, list[str]] = {}
        self.graph: list[tuple[str, str, float]] | None = None

    def read_structure(self, features: Iterable[str], levels: Levels) -> None:
        """The groups and the graph. A text column's indicators form a group."""
        if self.request.groups is None and self.request.graph is None:
            features = [name for name in features if name in levels]
        parts = {name: indicators(name, levels) for name in features}
        self.groups = _groups(self.request, parts, levels)
        self.graph = _graph(self.request, parts)

    def release(self) -> None:
        """Free the data, once the models have their own copies."""
        del self.data

    def model(self, prior: str, settings: list[str] | None = None) -> pm.Model:
        arguments: dict[str, Any] = dict(self.arguments)
        if takes(prior, "groups") and self.groups:
            arguments["groups"] = self.groups
        if takes(prior, "graph"):
            if self.graph is None:
                raise ValueError(f"{prior} needs --graph.")
            arguments["graph"] = self.graph
        X, y = self.data
        try:
            return refit.build(prior, X, y, arguments | dict(map(_setting, settings or [])))
        except ValueError as error:
            argument, _, complaint = str(error).partition(" ")
            if argument != "background":
                raise
            option = "--background" if self.request.kinship is None else f"--kinship {self.request.kinship}"
            raise ValueError(f"{option} {complaint}") from error

    def refuse_unused(self, priors: list[str]) -> None:
        for key in "groups", "graph":
            users = [prior for prior in PRIORS if takes(prior, key)]
            if getattr(self.request, key) and not any(takes(prior, key) for prior in priors):
                raise ValueError(
                    f"{listed(priors)} has no use for --{key}. These priors do: {listed(users, 9)}."
                )

    def with_coding(self, result: Any) -> Any:
        text = json.dumps(self.coding)
        if isinstance(result, MapFit):
            return replace(result, about={**result.about, CODING: text})
        result.attrs = {**result.attrs, CODING: text}
        return result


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
