"""ArviZ 0.23 under the names that the case studies use, which are those of ArviZ 1.

Python 3.11 gets this older ArviZ. Its plots show the same things, but some look different: the ranks are
histograms, which should be flat, and a binary response gets a separation plot, in which the dark bars
should gather on the right.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import arviz
import matplotlib.pyplot as plt
import pandas as pd

extract = arviz.extract


def from_dict(groups: Mapping[str, Any]) -> Any:
    return arviz.from_dict(**groups)


def compare(posteriors: Mapping[str, Any], round_to: str) -> pd.DataFrame:
    table = arviz.compare(posteriors).rename(columns={"elpd_loo": "elpd"})
    return table.assign(elpd_diff=-table["elpd_diff"])


def plot_compare(table: pd.DataFrame) -> None:
    _, ax = plt.subplots(figsize=(7, 1 + 0.4 * len(table)), layout="constrained")
    ax.errorbar(table["elpd"] - table["elpd"].max(), table.index, xerr=table["dse"], fmt="ko")
    ax.axvline(0, color="0.4", linestyle="--")
    ax.set_xlabel("ELPD (difference)")
    ax.invert_yaxis()


def plot_trace(posterior: Any, **selection: Any) -> None:
    arviz.plot_trace(posterior, compact=False, backend_kwargs={"layout": "constrained"}, **selection)


def plot_rank(posterior: Any, var_names: list[str], thin: bool, coords: Any = None) -> None:
    arviz.plot_rank(posterior.posterior[var_names].sel(coords))


def plot_forest(posteriors: Any, **options: Any) -> SimpleNamespace:
    """It draws its own legend, so there is none to add."""
    if isinstance(posteriors, dict):
        options["model_names"], posteriors = list(posteriors), list(posteriors.values())
    arviz.plot_forest(posteriors, **options)
    return SimpleNamespace(add_legend=lambda dimension: None)


def plot_ppc_dist(posterior: Any, kind: str) -> None:
    arviz.plot_ppc(posterior, kind=kind, num_pp_samples=50, mean=False, random_seed=0)


def plot_ppc_tstat(posterior: Any, t_stat: Callable[[Any], float]) -> None:
    draws = arviz.extract(posterior, "posterior_predictive")["y"].transpose("sample", ...).to_numpy()
    _, ax = plt.subplots(figsize=(6, 2.5), layout="constrained")
    arviz.plot_dist([t_stat(each) for each in draws], kind="kde", ax=ax)
    ax.plot(t_stat(posterior.observed_data["y"].to_numpy()), 0, "ko")


def plot_ppc_pava(posterior: Any) -> None:
    arviz.plot_separation(posterior, y="y")
