"""The Listeria analysis of Yi and Ma (2012), by EM and by MCMC."""

import time
from pathlib import Path
from typing import Any

import arviz as az
import pandas as pd
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

import shrinkzoo as sz
from shrinkzoo.models.compat import Posterior


def run(figure_path: Path, draws: int, seed: int) -> None:
    """Fit, print the loci and the convergence figures, and save the genome-wide plot."""
    console = Console(highlight=False, markup=False)
    data = sz.datasets.load_listeria()
    console.print(f"Listeria survival: {len(data.y)} mice, {data.X.shape[1]} marker effects, logistic model.")
    console.print("The first run also compiles the solvers, which takes about half a minute.\n")
    model = sz.models.hierarchical_de(
        data.X, data.y, groups=data.groups, family="binomial", standardize=False
    )

    fit = sz.fit_map(model)
    console.print(f"EM: {fit}")
    loci = sz.summary(fit).loc[sz.select(fit)]
    console.print(_table(loci, "marker"))

    started = time.perf_counter()
    posterior = sz.sample(model, draws=draws, random_seed=seed)
    seconds = time.perf_counter() - started
    console.print("\nMCMC: linked markers share their evidence, so effects are summed over each chromosome.")
    console.print(_table(_regions(posterior, data.groups, loci.index), "group"))
    r_hat = float(az.rhat(posterior, var_names=["beta"])["beta"].max())
    ess = float(az.ess(posterior, var_names=["beta"])["beta"].min())
    console.print(
        f"Over all effects: largest R-hat {r_hat:.3f}, smallest bulk ESS {ess:.0f}, in {seconds:.0f} s."
    )

    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, sharey=True)
    for ax, result, title in zip(
        panels, (fit, posterior), ("Posterior mode (EM)", "Posterior (MCMC)"), strict=True
    ):
        sz.plots.effects(result, data.features, ax=ax).set_title(title, loc="left")
    figure.suptitle("Log odds of surviving Listeria: hierarchical double-exponential prior")
    figure.savefig(figure_path, dpi=130)
    console.print(f"Saved the genome-wide effects plot to {figure_path}", soft_wrap=True)


def _regions(posterior: Posterior, groups: pd.Series, loci: pd.Index) -> pd.DataFrame:
    """The summed effect of each group that holds a locus. The ungrouped markers are the X chromosome."""
    region = groups.fillna("cX")
    beta = posterior.posterior["beta"].stack(sample=["chain", "draw"]).to_pandas()
    rows: dict[str, dict[str, Any]] = {}
    for name in region[loci].unique():
        members = beta.loc[region.index[region == name]]
        total = members.sum()
        rows[name] = {
            "estimate": total.mean(),
            "sd": total.std(),
            "lower": total.quantile(0.025),
            "upper": total.quantile(0.975),
            "leading marker": members.mean(axis=1).abs().idxmax(),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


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
