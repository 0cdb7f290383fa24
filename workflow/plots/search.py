"""How a selection depends on the threshold, and on the start."""

from typing import Any

import numpy as np

from shrinkzoo.em import MapFit
from shrinkzoo.models.inputs.scalars import as_count, as_probability
from shrinkzoo.plots import style
from shrinkzoo.plots.style import PLAIN, SELECTED, Axes
from shrinkzoo.results.error_rates import q_values
from shrinkzoo.results.view import view_of


def fdr_curve(result: Any, fdr: float = 0.1, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """The estimated false discovery rate of each list that ``select`` can give, with the one for ``fdr``."""
    rates = np.sort(q_values(view_of(result, name)))
    fdr = as_probability(fdr, "fdr")
    ax = style.axes(ax, 5.5, 3.5)
    size = np.sum(rates <= fdr)
    plausible = np.sum(rates <= max(0.5, 2 * fdr))
    rates = rates[: max(10, plausible + 2)]
    ax.plot(np.arange(1, len(rates) + 1), rates, color=PLAIN, marker="." if len(rates) < 60 else "")
    ax.axhline(fdr, color=SELECTED, linewidth=0.8, linestyle="--", label=f"{size} selected at {fdr:g}")
    if size:
        ax.scatter(size, rates[size - 1], color=SELECTED, zorder=3)
    ax.set(
        xlabel="Features selected",
        ylabel="Estimated false discovery rate",
        xlim=(0, None),
        ylim=(-0.02, None),
    )
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False, loc="best")
    return ax


def modes(fit: MapFit, *, top: int = 15, features: int = 40, ax: Axes | None = None) -> Axes:
    """The effects in the ``top`` modes, best first, for the ``features`` that most of them select."""
    if not isinstance(fit, MapFit) or fit.modes is None or fit.mode_beta is None:
        raise ValueError("modes needs a fit from several starts: fit_map(model, n_starts=20).")
    table = fit.modes.head(as_count(top, "top"))
    beta = fit.mode_beta.to_numpy()[: len(table)].reshape(len(table), len(fit.beta), -1)
    beta = np.take_along_axis(beta, np.abs(beta).argmax(axis=2, keepdims=True), axis=2)[..., 0]
    names = fit.beta.get_index("feature")
    chosen = np.array([names.isin(members) for members in table["features"]])
    columns = style.strongest_first(chosen.sum(axis=0), chosen.any(axis=0))[: as_count(features, "features")]
    columns = columns[np.argsort(chosen[:, columns].argmax(axis=0), kind="stable")]
    ax = style.axes(ax, 4.5 + 0.17 * len(columns), 2.2 + 0.24 * len(table))
    row, column = np.nonzero(chosen[:, columns])
    reach = np.abs(beta[chosen]).max(initial=1e-300)
    effects = beta[row, columns[column]]
    squares = ax.scatter(
        column, row, s=70, c=effects, marker="s", edgecolors="0.3", cmap="RdBu_r", vmin=-reach, vmax=reach
    )
    ax.figure.colorbar(squares, ax=ax, label="Effect")
    style.name_ticks(ax.xaxis, range(len(columns)), names[columns], rotation=90, fontsize="small")
    gaps = table["score"] - table["score"].iloc[0]
    labels = [f"{gap:.1f} ({n})" for gap, n in zip(gaps, table["starts"], strict=True)]
    style.name_ticks(ax.yaxis, table.index, labels)
    ax.set(ylabel="Score less the best (starts)", ylim=(len(table) - 0.4, -0.6), axisbelow=True)
    ax.grid(color="0.93")
    return ax
