"""Groups and responses. Each plot shows the strongest few, however many there are."""

from typing import Any

import numpy as np

from shrinkzoo.models.inputs.scalars import as_count
from shrinkzoo.plots import style
from shrinkzoo.plots.style import PLAIN, SELECTED, Axes
from shrinkzoo.results.group_selection import ERROR_RATE
from shrinkzoo.results.selection import chosen_features
from shrinkzoo.results.summaries import summary_groups
from shrinkzoo.results.view import view_of


def group_weights(result: Any, *, top: int = 20, name: str | None = None, ax: Axes | None = None) -> Axes:
    """The ``top`` groups by the evidence in ``summary_groups``, with the selected ones first and in colour.

    A posterior shows the probability of inclusion, or that of a sizeable effect beside its prior's.
    A mode shows q-values. Failing those, it shows the weights, or how many features of each group it selects.
    """
    table = summary_groups(result, name=name)
    column = next(key for key in ("pip", "sizeable", "q_value", "weight", "n_selected") if key in table)
    small_first = column == "weight" and view_of(result, name).record.large_weights_shrink
    strength = -table[column] if small_first or column == "q_value" else table[column]
    if column == "sizeable":  # A huge group is likely to hold one whatever the data say.
        strength = strength - table["prior_sizeable"]
    order = np.lexsort([-table["n_selected"], -strength, ~table["selected"]])
    shown = table.iloc[order[: as_count(top, "top")]]
    ax = style.axes(ax, 6.5, 1.2 + 0.24 * len(shown))
    rows = np.arange(len(shown))
    colours = np.where(shown["selected"], SELECTED, PLAIN)
    if column == "weight":
        if "lower" in shown:
            ax.hlines(rows, shown["lower"], shown["upper"], color=colours, linewidth=1)
        ax.scatter(shown[column].clip(1e-12, 1e12), rows, color=colours, s=22, zorder=3)
        ax.set(xscale="log", xlabel=f"Group weight ({'smaller' if small_first else 'larger'} shrinks less)")
    elif column == "sizeable":
        ax.hlines(rows, shown["prior_sizeable"], shown[column], color=colours, linewidth=1)
        ax.scatter(shown["prior_sizeable"], rows, facecolor="white", edgecolor=colours, s=22, zorder=3)
        ax.scatter(shown[column], rows, color=colours, s=22, zorder=3)
        ax.set(xlabel="Probability of a sizeable effect (hollow: prior)", xlim=(-0.02, 1.02))
    elif column == "q_value":
        ax.scatter(-np.log10(shown[column].clip(1e-300)), rows, color=colours, s=22, zorder=3)
        ax.axvline(-np.log10(ERROR_RATE), color=PLAIN, linestyle=":")
        ax.set(xlabel="$-\\log_{10}$ q-value")
    else:
        ax.barh(rows, shown[column], color=colours, height=0.65)
        if column == "pip":
            ax.set(xlabel="Inclusion probability", xlim=(0, 1))
        else:
            ax.set(xlabel="Features selected")
    style.name_ticks(ax.yaxis, rows, shown.index)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_ylabel(f"{len(shown)} of {len(table)} groups" if len(table) > top else "")
    return ax


def heatmap(result: Any, *, top: int = 25, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Effects by feature and response, in original units, for the ``top`` features in column order."""
    view = view_of(result, name)
    mean = view.beta.mean().reshape(view.beta.p, -1)
    chosen = chosen_features(view)
    evidence = chosen + (0.0 if view.pip is None else view.pip)
    order = np.lexsort([-np.abs(mean).max(axis=1), -evidence])
    nonzero = max(mean.any(axis=1).sum(), 1)
    rows = np.sort(order[: min(as_count(top, "top"), nonzero)])
    ax = style.axes(ax, 3.5 + 0.6 * min(mean.shape[1], 12), 1.3 + 0.24 * len(rows))
    reach = np.abs(mean[rows]).max() or 1
    image = ax.imshow(
        mean[rows], cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="Effect")
    style.name_ticks(ax.yaxis, range(len(rows)), view.features[rows])
    responses = ["y"] if view.responses is None else view.responses
    style.name_ticks(ax.xaxis, range(len(responses)), responses, **style.SLANTED)
    for label, selected in zip(ax.get_yticklabels(), chosen[rows], strict=True):
        label.set_fontweight("bold" if selected else "normal")
    return ax
