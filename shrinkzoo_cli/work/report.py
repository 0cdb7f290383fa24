"""The HTML report. It is one file, with no scripts and nothing to fetch."""

import base64
import io
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import shrinkzoo as sz
from shrinkzoo.plots import lettering
from shrinkzoo.results.view import View
from shrinkzoo.storage import atomic
from shrinkzoo_cli.names import SETS, SUMMARY
from shrinkzoo_cli.work import output
from shrinkzoo_cli.work.findings import Findings
from shrinkzoo_cli.work.notes import NOTES
from shrinkzoo_cli.work.problem import Problem

LEAST_ROWS = 10
MOST_ROWS = 30
MOST_MEMBERS = 12
"""Of each set, so that its row takes a line or two."""
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222 }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
thead th { border-bottom: 1px solid #999 }
th, td { padding: .15rem .6rem; text-align: right }
th:first-child, td:first-child { text-align: left }
tbody tr:nth-child(even) { background: #f5f5f5 }
.ok, .alarm { padding: .6rem 1rem; border-left: 4px solid }
.ok { background: #eef7ee; border-color: #3a8a3a }
.alarm { background: #fdeeee; border-color: #c44e52 }
"""


def write_report(path: Path, result: Any, problem: Problem, found: Findings) -> None:
    view = found.view
    request = problem.request
    by_group = found.groups
    title = escape(f"{view.record.prior} on {problem.subject}")
    how = "a posterior mode" if view.fit else f"{len(view.beta)} posterior draws in {view.beta.chains} chains"
    level = f" The response is 1 for {view.record.success}." if view.record.success is not None else ""
    parts = [
        f"<h1>{title}</h1>",
        _text(
            f"{request.source.data.name}: {problem.size} and {len(found.features)} features, in the "
            f"{view.record.family} family.{level} This is {how}, from shrinkzoo {sz.__version__}. "
            f"{problem.units}"
        ),
        _text(" ".join(found.advice), "ok" if found.ok else "alarm"),
        *(_text(f"Note: {note}") for note in NOTES if not note.startswith(found.advice[0][:30])),
    ]
    plots = _plots(result, found, problem.genome)
    parts += _features(found) + plots if found.sets is None else _sets(found) + plots + _features(found)
    parts += _variance(found) + _mismatches(problem)
    if by_group is not None:
        height = 1.2 + 0.24 * min(len(by_group), 20)
        parts += ["<h2>Groups</h2>", _figure("Groups", (7, height), sz.plots.group_weights, result)]
        if by_group["selected"].any():
            parts.append(_table(by_group[by_group["selected"]]))
    if problem.graph is not None:
        edges = [edge for edge in problem.graph if edge[0] in view.features and edge[1] in view.features]
        parts += ["<h2>Graph</h2>", _figure("Graph", (8, 5), sz.plots.graph, result, edges)]
    if view.fit is not None and view.fit.modes is not None:
        parts += ["<h2>Modes</h2>", _figure("Modes", (9, 5), sz.plots.modes, result)]
    parts += ["<h2>Other parameters</h2>", _table(_others(view))]
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
    with atomic(path) as temporary:
        temporary.write_text(page, "utf-8")


def _sets(found: Findings) -> list[str]:
    parts = ["<h2>Credible sets</h2>", _text(" ".join(found.headline()))]
    if found.any_sets:
        parts += [
            _table(found.set_table(MOST_MEMBERS).round(3)),
            _text(
                "The lead is the likeliest member, coverage the probability that the set holds an effect, "
                f"and purity the weakest correlation between two members. {SETS} has every set in full. "
                "A plot shades a set's members, and names its lead with the number of others."
            ),
        ]
    return parts


def _variance(found: Findings) -> list[str]:
    if found.shares is None:
        return []
    reading = "Credible sets and selection concern only the sparse effects."
    return [
        "<h2>Shares of variance</h2>",
        _text(" ".join([*found.variance(), reading])),
        _table(output.flat(found.shares)),
    ]


def _mismatches(problem: Problem) -> list[str]:
    if problem.mismatches is None:
        return []
    parts = ["<h2>The correlations</h2>", _text(problem.linkage)]
    if problem.mismatches.empty:
        return [*parts, _text("No variant's z disagrees with its neighbours'.")]
    reading = (
        "These variants' z is far from what their neighbours imply. Where a flipped allele explains that, "
        "the variant's correlations were reversed. Otherwise the expected z was used. Check their alleles."
    )
    return [*parts, _text(reading, "alarm"), _table(problem.mismatches)]


def _plots(result: Any, found: Findings, genome: pd.DataFrame | None) -> list[str]:
    view = found.view
    sets = False if found.sets is None else found.sets
    if genome is not None and not ("position" in genome and genome["position"].any()):  # 0 is no place.
        genome = None
    parts = []
    if view.pip is not None:
        parts.append(_figure("Inclusion", (10, 3.5), sz.plots.inclusion, result, genome, sets=sets))
    if view.responses is None:
        parts.append(_figure("Effects", (10, 3.5), sz.plots.effects, result, genome, sets=sets))
    else:
        parts.append(_figure("Effects", (6, 5.5), sz.plots.heatmap, result, top=20))
    if not lettering.can_draw("".join(set("".join(map(str, view.features))))):
        parts.append(_text("The plots give Unicode escapes for characters that no installed font has."))
    return parts


def _features(found: Findings) -> list[str]:
    if found.sets is None:
        reading = [*found.headline(), "Standard errors and p-values at a mode ignore the selection."]
    else:
        reading = [
            "Linked features share their evidence, so a region can matter when none of them is selected.",
            *found.baseline(),
        ]
    count = f"{found.features['selected'].sum()} of {len(found.features)} are selected, {_rule(found)}."
    return [
        "<h2>Selected features</h2>" if found.sets is None else "<h2>Features, one at a time</h2>",
        _text(" ".join([count, *reading, f"{SUMMARY} has every feature."])),
        _table(found.strongest(LEAST_ROWS).filter(regex=r"^(?!(sd|lower|upper|median|lfsr)\[)")),
    ]


def _rule(found: Findings) -> str:
    if found.fdr is not None:
        return f"at a false discovery rate of {found.fdr:g}"
    if found.view.fit is not None:
        return "by having an effect that is not zero" if found.view.fit.sparse else "by having p < 0.05"
    if found.view.pip is None:
        return "by a 95% interval that leaves out zero"
    return "by an inclusion probability above a half"


def _others(view: View) -> pd.DataFrame:
    rows = {}
    for name, variable in view.variables.items():
        if name == "group_weight":
            continue
        mean = variable.mean(["chain", "draw"])
        if not mean.ndim:
            rows[name] = float(mean)
            continue
        for label, value in mean.to_series().items():
            text = ", ".join(map(str, label)) if isinstance(label, tuple) else label
            rows[f"{name}[{text}]"] = value
    return pd.DataFrame({"estimate": rows})


def _text(text: str, kind: str = "plain") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _table(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        rows = table.head(MOST_ROWS).reset_index().rename(columns={"index": ""})
        html = rows.to_html(index=False, border=0, justify="unset", float_format="{:.3g}".format, na_rep="")
    rest = _text(f"And {len(table) - MOST_ROWS} more.") if len(table) > MOST_ROWS else ""
    return f"<div>{html}</div>{rest}"


def _figure(title: str, inches: tuple[float, float], plot: Any, *arguments: Any, **options: Any) -> str:
    figure = Figure(figsize=inches, layout="constrained")
    plot(*arguments, ax=figure.subplots(), **options)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode("ascii")
    return f'<p><img alt="{title}" width="{int(96 * inches[0])}" src="{source}"></p>'
