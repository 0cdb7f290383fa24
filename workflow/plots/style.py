"""What the plots share: colours, axes, and names on the ticks."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.plots import lettering
from shrinkzoo.results.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

PLAIN = "#4c72b0"
SELECTED = "#c44e52"
BAND = "#f0f0f0"
SLANTED = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def axes(ax: Axes | None, width: float = 10, height: float = 3.5) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Slow to import, and most runs draw nothing.

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name_ticks(axis: Any, places: Any, labels: Iterable[Any], **style: Any) -> None:
    lines = lettering.texts(labels)
    axis.set_ticks(places, lines, **lettering.font(lines), **style)


def need_pip(view: View) -> Floats:
    if view.pip is None:
        raise ValueError(f"This {view.record.prior} result has no inclusion probabilities. Plot its effects.")
    return view.pip


def strongest_first(strength: Floats, among: Any) -> Ints:
    chosen = np.flatnonzero(among)
    return chosen[np.argsort(-strength[chosen], kind="stable")]
