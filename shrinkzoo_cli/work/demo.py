"""The Listeria analysis of Yi and Ma (2012), by EM and by MCMC."""

import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

import shrinkzoo as sz
from shrinkzoo.datasets.dataset import Dataset
from shrinkzoo.models.compat import Posterior
from shrinkzoo_cli.work.findings import lead_of_each


def run(figure_path: Path, draws: int, seed: int) -> None:
    """Fit, print the loci and the convergence figures, and save the genome-wide plot."""
    console = Console(highlight=False, markup=False)
    data = sz.datasets.load_listeria()
    console.print(f"Listeria survival: {len(data.y)} mice, {data.X.shape[1]} marker effects, logistic model.")
    console.print("The first run also compiles the solvers, which takes about half a minute.\n")
    model = sz.models.hierarchical_de(
        data.X, data.y, groups=data.groups, family="binomial", standardize=False
    )

    started = time.perf_counter()
    posterior = sz.sample(model, draws=draws, random_seed=seed)
    seconds = time.perf_counter() - started
    sets = sz.credible_sets(posterior)
    if sets.empty:
        console.print("MCMC found no credible set. Try more --draws, and see the mode's markers below.")
    else:
        console.print(f"MCMC: {len(sets)} loci, each a 95% credible set of linked markers.")
        console.print(_table(_loci(posterior, sets, data), "lead"))
        console.print("Linked markers share their evidence, so a set's effect is their sum.")
    r_hat = float(az.rhat(posterior, var_names=["beta"])["beta"].max())
    ess = float(az.ess(posterior, var_names=["beta"])["beta"].min())
    console.print(
        f"Over all effects: largest R-hat {r_hat:.3f}, smallest bulk ESS {ess:.0f}, in {seconds:.0f} s."
    )

    fit = sz.fit_map(model)
    console.print(f"\nEM: {fit}")
    console.print("The mode picks one marker to stand for those linked with it.")
    markers = sz.summary(fit).loc[sz.select(fit)]
    set_of = lead_of_each(sets)
    markers["set"] = [set_of.get(marker, "none") for marker in markers.index]
    console.print(_table(markers, "marker"))

    figure = Figure(figsize=(10, 6), layout="constrained")
    above, below = figure.subplots(2, sharey=True)
    sz.plots.effects(posterior, data.features, sets=sets, ax=above).set_title("Posterior (MCMC)", loc="left")
    sz.plots.effects(fit, data.features, ax=below).set_title("Posterior mode (EM)", loc="left")
    figure.suptitle("Log odds of surviving Listeria: hierarchical double-exponential prior")
    figure.savefig(figure_path, dpi=130)
    console.print(f"Saved the genome-wide effects plot to {figure_path}", soft_wrap=True)


def _loci(posterior: Posterior, sets: pd.DataFrame, data: Dataset) -> pd.DataFrame:
    """Where each set lies, and its summed effect, in the order of the genome."""
    assert data.features is not None
    beta = posterior.posterior["beta"].stack(sample=["chain", "draw"]).to_pandas()
    rows = {}
    for signal in sets.itertuples():
        members = list(signal.features)
        places = data.features.loc[members]
        position = places.filter(like="position").to_numpy()
        # A marker that runs against the lead carries the same effect with the other sign.
        direction = np.sign(data.X[members].corrwith(data.X[signal.lead]))
        total = direction @ beta.loc[members]
        rows[signal.lead] = {
            "chr": ", ".join(places["chromosome"].unique()),
            "cM": f"{position.min():.0f}-{position.max():.0f}",
            "markers": str(len(members)),
            "coverage": signal.coverage,
            "effect": total.mean(),
            "lower": total.quantile(0.025),
            "upper": total.quantile(0.975),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.loc[data.X.columns.intersection(table.index, sort=False)]


def _table(frame: pd.DataFrame, label: str) -> Table:
    table = Table(label, box=box.SIMPLE_HEAD)
    for column in frame.columns:
        table.add_column({"lower": "2.5%", "upper": "97.5%"}.get(column, column), justify="right")
    for name, row in frame.iterrows():
        cells = [
            format(value, ".1g" if column == "p_value" else ".2f") if isinstance(value, float) else value
            for column, value in row.items()
        ]
        table.add_row(str(name), *cells)
    return table
