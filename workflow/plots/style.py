"""What the plots share: colours, axes, and names drawn as plain text that does not collide."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from shrinkzoo.estimates import Estimates
from shrinkzoo.models.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

PLAIN, SELECTED, BAND = "#4c72b0", "#c44e52", "#f0f0f0"
MOST_LABELS = 12
LONGEST = 32


def axes(ax: Axes | None, width: float = 10, height: float = 3.5) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Slow to import, and most runs draw nothing.

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def texts(labels: Iterable[Any]) -> list[str]:
    whole = [" ".join(str(label).split()) for label in labels]
    return [text if len(text) <= LONGEST else text[: LONGEST - 1] + "…" for text in whole]


def name_ticks(axis: Any, places: Any, labels: Iterable[Any], **style: Any) -> None:
    axis.set_ticks(places, texts(labels), parse_math=False, **style)


def name_points(ax: Axes, x: Floats, y: Floats, labels: Any, order: Ints) -> None:
    """Name points in that order, on whichever side is free, and skip one that has no room."""
    ax.autoscale_view()
    box, taken = ax.get_window_extent(), list[tuple[float, float, float]]()
    point = ax.figure.dpi / 72
    for j in order[: 20 * MOST_LABELS]:
        (text,), (across, up) = texts([labels[j]]), ax.transData.transform((x[j], y[j]))
        width = (8 + 5.2 * len(text)) * point
        for side, left in (1, across), (-1, across - width):
            clear = all(left > b or left + width < a or abs(up - level) > 10 * point for a, b, level in taken)
            if clear and box.x0 <= left and left + width <= box.x1 and len(taken) < MOST_LABELS:
                style: Any = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": "small"}
                ax.annotate(
                    text, (x[j], y[j]), (6 * side, 0), textcoords="offset points", parse_math=False, **style
                )
                taken.append((left, left + width, up))
                break


def need_pip(view: Estimates) -> Floats:
    if view.pip is None:
        raise ValueError(
            f"This {view.about['prior']} result has no inclusion probabilities. Plot its effects."
        )
    return view.pip


def mean_effects(view: Estimates) -> Floats:
    """(features, responses)."""
    return view.beta.each(lambda draws: draws.mean(axis=0)).reshape(view.beta.p, -1)


def strongest_first(strength: Floats, among: Any) -> Ints:
    chosen = np.flatnonzero(among)
    return chosen[np.argsort(-strength[chosen], kind="stable")]
