"""Redraw the figures in this folder: ``make figures``. It needs Graphviz's ``dot``, which the site does not.

Each graph is PyMC's own drawing of a factory's model, and each picture is computed from the prior itself.
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import shrinkzoo as sz

HERE = Path(__file__).parent
ROWS, FEATURES = 100, 40
GROUPS = np.repeat(list("ABCDE"), 8)
PATHWAYS = {"A": range(16), "B": range(10, 26), "C": range(26, 34)}
IN_OR_OUT = ListedColormap(["#eeeeee", "#0a6c85"])
DRAWS = 20


def model(prior: str, responses: int = 1, **arguments: Any) -> pm.Model:
    """On a small Gaussian data set of pure noise."""
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(ROWS, FEATURES)), rng.normal(size=(ROWS, responses)).squeeze()
    return getattr(sz.models, prior)(X, y, **arguments)


GRAPHS: dict[str, dict[str, Any]] = {
    "horseshoe": {},
    "regularized_horseshoe": {},
    "hierarchical_de": {"groups": GROUPS},
    "neg_group": {"groups": PATHWAYS},
    "group_spike_slab": {"groups": GROUPS, "responses": 3},
    "sparse_group_spike_slab": {"groups": GROUPS, "responses": 3},
    "spike_slab": {},
    "ising_spike_slab": {"graph": sz.graphs.chain(range(FEATURES))},
}


def effects(of: pm.Model, draws: int, **held: Any) -> np.ndarray:
    """Draws of beta from the prior, with some of the model's variables held."""
    return pm.draw((pm.do(of, held) if held else of)["beta"], draws, random_seed=1, mode="FAST_COMPILE")


def panels(count: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(1, count, figsize=(7.2, height), layout="constrained", **options)
    return figure, list(axes)


def shrinkage() -> Figure:
    figure, (left, right) = panels(2, 3.1)
    beta, estimate = np.linspace(-4, 4, 400), np.linspace(0, 8, 161)
    # Fine near zero, where the horseshoe has a pole.
    half = np.geomspace(1e-8, 20, 3000)
    grid = np.concatenate([-half[::-1], half])
    likelihood = np.exp(-((estimate[:, None] - grid) ** 2) / 2)
    right.plot(estimate, estimate, color="grey", linestyle=":", label="no shrinkage")
    for name in ("ridge", "laplace", "neg", "horseshoe"):
        prior = sz.Penalty(name, mass=(1, 0.9))
        style = "--" if name == "horseshoe" else "-"
        left.semilogy(beta, prior.density(beta), style)
        posterior = likelihood * prior.density(grid)
        mean = np.trapezoid(posterior * grid, grid) / np.trapezoid(posterior, grid)
        right.plot(estimate, mean, style, label=name)
    left.set(xlabel="Effect", ylabel="Prior density", ylim=(1e-4, 10))
    right.set(xlabel="Estimate, with standard error 1", ylabel="Posterior mean")
    right.legend(frameon=False)
    return figure


def sizes(ax: Axes, draws: np.ndarray, edges: list[int]) -> None:
    """For each feature, the median size of its effect and the middle 80%."""
    low, middle, high = np.quantile(np.abs(draws), [0.1, 0.5, 0.9], axis=0)
    ax.vlines(range(FEATURES), low, high, color="#9cc7d3", linewidth=3)
    ax.plot(middle, ".", color="#0a6c85")
    for edge in edges:
        ax.axvline(edge - 0.5, color="grey", linewidth=0.5)
    ax.set(yscale="log", xlabel="Feature")


def hierarchical() -> Figure:
    figure, axes = panels(2, 3, sharey=True)
    weights = np.array([0.001, 0.01, 0.1, 1, 10])
    for ax, name in zip(axes, ("hierarchical_cauchy", "hierarchical_de"), strict=True):
        sizes(ax, effects(model(name, groups=GROUPS), 2000, group_weight=weights), [8, 16, 24, 32])
        ax.set_xticks(np.arange(5) * 8 + 3.5, [f"{each:g}" for each in weights])
        ax.set(title=name, xlabel="The weight of the feature's group")
    axes[0].set_ylabel("Size of the effect")
    return figure


def pathways() -> Figure:
    figure, axes = panels(2, 3, sharey=True)
    prior = model("neg_group", groups=PATHWAYS, g=1.0)
    for ax, weights in zip(axes, ([1, 1e-4, 1e-4], [1e-4, 1, 1e-4]), strict=True):
        held = {"group_weight": np.array(weights), "baseline_weight": 1e-4, "sigma": 1.0}
        sizes(ax, effects(prior, 2000, **held), [10, 16, 26, 34])
        ax.set_xticks([4.5, 12.5, 20.5, 29.5, 36.5], ["A", "A, B", "B", "C", "none"])
        ax.set(title=f"{'AB'[np.argmax(weights)]} has a large weight", xlabel="The feature's pathways")
    axes[0].set_ylabel("Size of the effect")
    return figure


def patterns(models: dict[str, pm.Model], edges: range = range(0)) -> Figure:
    """Which effects are not zero, with a row for each draw from the prior."""
    figure, axes = panels(len(models), 2.6, sharey=True)
    for ax, (title, each) in zip(axes, models.items(), strict=True):
        ax.pcolormesh(effects(each, DRAWS) != 0, cmap=IN_OR_OUT, edgecolor="white", linewidth=0.3)
        for edge in edges:
            ax.axvline(edge, color="black", linewidth=0.6)
        ax.set(title=title, xlabel="Feature", yticks=[])
    axes[0].set_ylabel("Draw from the prior")
    return figure


def groups() -> Figure:
    whole = model("group_spike_slab", groups=GROUPS, pi0=0.7)
    sparse = model("sparse_group_spike_slab", groups=GROUPS, pi0=0.7, pi1=0.5)
    return patterns({"group_spike_slab": whole, "sparse_group_spike_slab": sparse}, range(8, FEATURES, 8))


def ising() -> Figure:
    alone = model("spike_slab", expected_size=6)
    together = model("ising_spike_slab", expected_size=6, b=4, **GRAPHS["ising_spike_slab"])
    return patterns({"spike_slab": alone, "ising_spike_slab, on a chain": together})


def main() -> None:
    import graphviz  # The tests read this file without it.

    drawings = {"architecture": graphviz.Source.from_file(HERE / "architecture.dot")}
    for name, arguments in GRAPHS.items():
        graph = drawings[f"{name}_graph"] = pm.model_to_graphviz(model(name, **arguments))
        graph.graph_attr.update(fontname="Helvetica", fontsize="11", ranksep="0.3", nodesep="0.15")
        graph.node_attr.update(fontname="Helvetica", fontsize="11", margin="0.04")
    for name, drawing in drawings.items():
        (HERE / f"{name}.svg").write_bytes(drawing.pipe(format="svg"))

    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11})
    for picture in (shrinkage, hierarchical, pathways, groups, ising):
        picture().savefig(HERE / f"{picture.__name__}.png", dpi=150, metadata={"Software": None})


if __name__ == "__main__":
    main()
