"""Everything that differs between PyMC 5 with ArviZ 0, and PyMC 6 with ArviZ 1."""

from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from pymc.util import get_random_generator

Posterior: TypeAlias = Any
"""What ``pm.sample`` returns: an ``InferenceData`` in PyMC 5, a ``DataTree`` in PyMC 6."""


class ChainHook:
    """Gives a step one ``start_chain`` hook. PyMC 5 calls it ``set_rng`` and PyMC 6 ``setup_chain``."""

    def start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.start_chain(get_random_generator(rng, copy=False))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)


def group_of(result: Posterior, name: str) -> xr.Dataset | None:
    """One group of a result, or None if it has no such group."""
    if isinstance(result, xr.DataTree):
        return result[name].to_dataset() if name in result.children else None
    group = getattr(result, name, None)
    return group if isinstance(group, xr.Dataset) else None


def set_group(result: Posterior, name: str, group: xr.Dataset) -> None:
    """Add or replace a group of a result, in place."""
    if isinstance(result, xr.DataTree):
        result[name] = group
    elif name in result.groups():
        setattr(result, name, group)
    else:
        result.add_groups({name: group})
