"""Everything that differs between PyMC 5 with ArviZ 0, and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.util import get_random_generator

IS_PYMC_5 = pm.__version__.startswith("5.")
Posterior: TypeAlias = Any
"""What ``pm.sample`` returns: an ``InferenceData`` in PyMC 5, a ``DataTree`` in PyMC 6."""
SHORTFALL_SIGN = 1 if IS_PYMC_5 else -1
"""That of ``elpd_diff`` in ``az.compare``, for a model that is worse than the best."""
FINDINGS = "findings"
FINDINGS_GROUP = "constant_data" if IS_PYMC_5 else FINDINGS
"""Where ``sample`` puts what it works out from the data. PyMC 6 replaces ``constant_data`` when it extends a
result with predictive draws. PyMC 5 keeps it, and its ``az.concat`` refuses other groups without draws."""


class ChainHook:
    """Gives a step one ``start_chain`` hook. PyMC 5 calls it ``set_rng`` and PyMC 6 ``setup_chain``."""

    def start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.start_chain(get_random_generator(rng, copy=False))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)


def start_chain_of(step: Any, rng: np.random.Generator) -> None:
    """Call that hook on a step of PyMC's own."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, 0, 0)
    else:
        step.set_rng(rng)


def group_of(result: Posterior, name: str) -> xr.Dataset | None:
    """One group of a result, or None if it has no such group."""
    if isinstance(result, xr.DataTree):
        return result[name].to_dataset() if name in result.children else None
    group = getattr(result, name, None)
    return group if isinstance(group, xr.Dataset) else None


def groups_of(result: Posterior) -> dict[str, xr.Dataset]:
    names = result.children if isinstance(result, xr.DataTree) else result.groups()
    return {name: group for name in names if (group := group_of(result, name)) is not None}


def add_to_group(result: Posterior, name: str, variables: Mapping[str, xr.DataArray]) -> None:
    """Add variables to a group of a result, in place, making the group if need be."""
    old = group_of(result, name)
    group = xr.Dataset(variables) if old is None else old.assign(variables)
    if isinstance(result, xr.DataTree):
        result[name] = group
    elif old is not None:
        setattr(result, name, group)
    else:
        result.add_groups({name: group})


def from_groups(groups: dict[str, xr.Dataset]) -> Posterior:
    """A result of the kind that this PyMC returns."""
    if not IS_PYMC_5:
        return xr.DataTree.from_dict(groups)
    import arviz as az

    with warnings.catch_warnings(action="ignore"):  # Of groups that it has no name for.
        return az.InferenceData(**groups)


def statistics() -> Any:
    """The module that has ArviZ's ``rhat``, ``ess`` and ``loo``. It is slow to import."""
    return import_module("arviz" if IS_PYMC_5 else "arviz_stats")


def loo_terms(loo: Any) -> tuple[Any, Any]:
    """Each observation's elpd and Pareto k, from a pointwise ``az.loo``."""
    return np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i), np.asarray(loo.pareto_k)


def for_plot_compare(table: pd.DataFrame) -> pd.DataFrame:
    """A ranking, with any other columns that ``az.plot_compare`` needs."""
    return table.assign(elpd_loo=table["elpd"], scale="log") if IS_PYMC_5 else table


def interpreted() -> AbstractContextManager[Any]:
    """Within this, PyTensor runs graphs in Python. It would compile them with C or, in PyMC 6, Numba."""
    return pytensor.config.change_flags(mode="FAST_COMPILE")


def is_posterior(result: Any) -> bool:
    return isinstance(result, xr.DataTree) or type(result).__name__ == "InferenceData"
