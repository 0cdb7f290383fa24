"""Label arrays by a model's dimensions, as ``pm.sample`` would."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from shrinkzoo.models.inputs.tables import as_labels
from shrinkzoo.models.regression.description import Description


class Labels:
    """A model's dimensions. Each index is made once, which matters when there are many features."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.indexes = {dim: as_labels(values) for dim, values in model.coords.items() if values is not None}

    def attach(self, name: str, values: Any, leading: dict[str, Any] | None = None) -> xr.DataArray:
        leading = leading or {}
        dims = self.model.named_vars_to_dims.get(name, ())[: np.ndim(values) - len(leading)]
        unnamed = [f"{name}_dim_{axis}" for axis in range(np.ndim(values) - len(leading))]
        indexes = {dim: self.indexes[dim] for dim in dims if dim in self.indexes}
        return xr.DataArray(values, leading | indexes, (*leading, *(dims or unnamed)))

    def of_beta(self, description: Description, *, by_role: bool) -> xr.DataArray:
        """One draw's shape and labels. The nonzero draws name a dimension ``by_role``."""
        name = description.prefix + "beta"
        like = self.attach(
            name, np.zeros([len(self.indexes[dim]) for dim in self.model.named_vars_to_dims[name]])
        )
        return like.rename(dict(zip(like.dims, ("feature", "response"), strict=False))) if by_role else like
