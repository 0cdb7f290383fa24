"""The shapes of shrinkage priors."""

from collections.abc import Iterable

import numpy as np

from shrinkzoo.models.distributions.named import named_law
from shrinkzoo.models.inputs.scalars import as_choice, as_number
from shrinkzoo.penalties import Penalty
from shrinkzoo.plots import style
from shrinkzoo.plots.style import Axes

TITLES = {
    "density": ("Effect", "Prior density"),
    "penalty": ("Effect", "Penalty, less its value at 1"),
    "slope": ("Size of effect", "Pull towards zero"),
    "shrinkage": ("Shrinkage factor", "Prior density"),
}


def prior_shapes(
    priors: Iterable[Penalty | str] = ("ridge", "laplace", "neg", "horseshoe"),
    kind: str = "density",
    *,
    reach: float = 4.0,
    ax: Axes | None = None,
) -> Axes:
    """Each prior's "density", "penalty", the penalty's "slope", or the density of its "shrinkage" factor.

    A prior is a ``Penalty``, or a name, which gets half its mass within 1 of zero. Effects run to ``reach``.
    """
    kind = as_choice(kind, "kind", TITLES)
    reach = as_number(reach, "reach")
    low, high = {"slope": (0, reach), "shrinkage": (0, 1)}.get(kind, (-reach, reach))
    x = np.linspace(low, high, 1202)[1:-1]
    ax = style.axes(ax, 5.5, 3.5)
    curves = []
    for each in [priors] if isinstance(priors, Penalty | str) else priors:
        prior = each if isinstance(each, Penalty) else _with_half_inside(each)
        if kind == "shrinkage" and prior.prior == "ridge":  # It has one factor for every effect.
            ax.axvline(1 / (1 + prior.scale**2), color=f"C{len(ax.lines)}", label="ridge")
            continue
        if kind == "penalty":
            curves.append(prior(x) - prior(1.0))
        else:
            curves.append(getattr(prior, "shrinkage_density" if kind == "shrinkage" else kind)(x))
        label = prior.prior if prior.shape is None else f"{prior.prior}, shape {prior.shape:g}"
        ax.plot(x, curves[-1], f"C{len(ax.lines)}", label=label)
    if curves and kind != "penalty":  # A pole would flatten all the rest.
        ax.set_ylim(0, 1.3 * np.quantile(curves, 0.96, axis=1).max())
    ax.set(xlabel=TITLES[kind][0], ylabel=TITLES[kind][1], xlim=(low, high))
    ax.legend(frameon=False, fontsize="small")
    return ax


def _with_half_inside(name: str) -> Penalty:
    law, _ = named_law(name, None)
    return Penalty(name, mass=(1.0, 0.5) if law.is_proper else None)
