"""The container that every loader and simulator returns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A regression problem, ready for a factory."""

    X: pd.DataFrame
    y: pd.Series | pd.DataFrame
    description: str
    groups: Any = None
    """A Series of labels indexed by feature or, where groups overlap, a mapping from group to members."""
    graph: pd.DataFrame | None = None
    """An edge list."""
    covariates: pd.DataFrame | None = None
    features: pd.DataFrame | None = None
    """What is known about each column, such as its place on the genome."""
    beta: pd.Series | pd.DataFrame | None = None
    sigma: float | None = None
    Sigma: Any = None
    """The truth, for simulated data."""

    def __repr__(self) -> str:
        return f"Dataset of {len(self.X)} rows and {self.X.shape[1]} features\n{self.description}"
