"""What a fit found, in the words and tables that the printout and the report share."""

from pathlib import Path
from typing import Any

import pandas as pd

import shrinkzoo as sz
from shrinkzoo.plots.marks import whole_group
from shrinkzoo.results.view import view_of
from shrinkzoo_cli.names import GROUPS, SETS, SUMMARY
from shrinkzoo_cli.work import notes, output

MOST_MEMBERS_PRINTED = 4
"""Of each set, so that its row fits a terminal."""
HINTS_PRINTED = 5
"""How many of the strongest features to print when nothing is found."""
MOST_DIAGNOSED = 500
"""The features whose convergence is checked, from the strongest."""


class Findings:
    """``sets`` is None for a mode. ``features`` is ``summary``, with who is selected and in which set."""

    def __init__(
        self, result: Any, fdr: float | None, coverage: float, grouped: bool, genome: pd.DataFrame | None
    ) -> None:
        self.view = view_of(result)
        self.fdr = fdr
        self.coverage = coverage
        diagnosis = sz.diagnose(result, most=MOST_DIAGNOSED)
        self.ok = diagnosis.ok
        self.advice = [notes.in_flags(line) for line in diagnosis.advice]
        self.shares = None if self.view.record.background is None else sz.summary_variance(result)
        self.groups = sz.summary_groups(result) if grouped else None
        self.features = output.flat(sz.summary(result))
        if genome is not None:
            self.features = genome.loc[self.features.index].set_axis(self.features.index).join(self.features)
        self.features["selected"] = self.features.index.isin(sz.select(result, fdr))
        self.sets = sz.credible_sets(result, coverage) if self.view.fit is None else None
        if self.sets is not None:
            leads = lead_of_each(self.sets)
            self.features["credible_set"] = [leads.get(name, "") for name in self.features.index]

    @property
    def any_sets(self) -> bool:
        return self.sets is not None and not self.sets.empty

    def headline(self) -> list[str]:
        """What was found and how to read it, a sentence or two at a time."""
        if self.sets is None:
            count = self.features["selected"].sum()
            return [
                "Each selected feature stands for the features linked with it: another could have served."
                if count
                else "That does not show that no feature has an effect.",
                "A mode has no credible sets. To get them, fit again with --method mcmc.",
            ]
        chance = f"an effect with probability {self.coverage:g} or more"
        if self.any_sets:
            count = f"{len(self.sets)} credible sets. Each" if len(self.sets) > 1 else "1 credible set. It"
            return [f"{count} holds {chance}, though the data may not say in which member."]
        elsewhere = "" if self.groups is None else f", and at the groups in {GROUPS}"
        return [
            f"No credible set: no feature, or set of linked features, is shown to hold {chance}.",
            f"There may still be weak effects. For hints, look at the strongest features below{elsewhere}, "
            "or lower --coverage.",
        ]

    def baseline(self) -> list[str]:
        """An inclusion probability means little until it is set against that of the others."""
        if self.sets is None or "pip" not in self.features:
            return []
        return [f"The median feature's inclusion probability (pip) is {self.features['pip'].median():.2g}."]

    def variance(self) -> list[str]:
        """With a background, what each part explains. Without one, any advice to add it."""
        if self.shares is None:
            return [line for line in self.advice if "--background" in line]
        caution = [] if self.view.fit is None else ["A mode's intervals take its selection as known."]
        if self.view.responses is None:
            return [_explained("the variance", self.shares), *caution]
        by_response = {name: self.shares.xs(name, axis=1, level=1) for name in self.view.responses}
        return [_explained(f"the variance of {name}", each) for name, each in by_response.items()] + caution

    def set_table(self, most_members: int | None = None) -> pd.DataFrame:
        """A row for each set, by its lead, with the members as text."""
        assert self.sets is not None
        table = self.sets.set_index("lead")[["size", "coverage", "purity"]]
        members = self.sets["features"]
        groups = [whole_group(self.view, self.view.features.get_indexer(list(each))) for each in members]
        if any(group is not None for group in groups):
            table.insert(0, "group", ["" if group is None else group for group in groups])
        return table.assign(features=[_joined(each, most_members) for each in members])

    def write(self, folder: Path) -> list[str]:
        """The tables, whose files' names are returned."""
        tables = {
            SETS: None if self.sets is None else self.set_table(),
            SUMMARY: self.features,
            GROUPS: self.groups,
        }
        for name, table in tables.items():
            if table is None:
                (folder / name).unlink(missing_ok=True)  # It would describe an earlier fit.
            else:
                output.write_csv(table, folder / name)
        return [name for name, table in tables.items() if table is not None]

    def strongest(self, least: int) -> pd.DataFrame:
        """The sets' leads, the other selected features, and then the likeliest, up to ``least`` rows."""
        table = self.features
        doubt = -table["pip"] if "pip" in table else table.get("lfsr", table.get("p_value", 0))
        lead = table.index.isin([] if self.sets is None else self.sets["lead"])
        keys = pd.DataFrame({"follows": ~lead, "out": ~table["selected"], "doubt": doubt})
        order = keys.sort_values(list(keys)).index
        return table.loc[order[: max((lead | table["selected"]).sum(), least)]]

    def show(self, prior: str, size: str) -> None:
        selected = self.features[self.features["selected"]]
        count = f"{prior} selected {len(selected)} of {len(self.features)} features, from {size}."
        if self.sets is None:
            print(count)
            _show_features(selected)
            print(*self.headline(), *self.variance(), sep="\n")
            return
        print(*self.headline(), sep="\n")
        if self.any_sets:
            output.show(self.set_table(MOST_MEMBERS_PRINTED).round(3))
        print("\nTaken one at a time:", count)
        hints = self.strongest(HINTS_PRINTED).drop(columns="credible_set")
        _show_features(selected if self.any_sets else hints)
        for line in [*self.baseline(), *self.variance()]:
            print(line)


def lead_of_each(sets: pd.DataFrame) -> dict[Any, Any]:
    """By member of a credible set."""
    return {member: row.lead for row in sets.itertuples() for member in row.features}


def _show_features(table: pd.DataFrame) -> None:
    if len(table):
        evidence = "pip" if "pip" in table else "p_value|lfsr"
        output.show(table.filter(regex=f"^(counted_allele$|estimate|{evidence}|lower$|upper$|credible_set$)"))


def _explained(whole: str, shares: pd.DataFrame) -> str:
    sparse = _percent(shares.loc["sparse_share"])
    background = _percent(shares.loc["background_share"])
    return f"Of {whole}, the sparse effects explain {sparse}, and the background {background}."


def _percent(share: pd.Series) -> str:
    return f"{share['estimate']:.1%} (95% interval {share['lower']:.1%} to {share['upper']:.1%})"


def _joined(members: tuple[Any, ...], most: int | None) -> str:
    shown = members[:most]
    rest = f" and {len(members) - len(shown)} more" if len(shown) < len(members) else ""
    return ", ".join(map(str, shown)) + rest
