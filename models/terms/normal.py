"""A background's variables in a PyMC model.

Zhou, X., Carbonetto, P. and Stephens, M. (2013). Polygenic modeling with Bayesian sparse linear mixed models.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from shrinkzoo.models.distributions.covariance import NormalRows
from shrinkzoo.models.distributions.law import Stream, add_variable, along
from shrinkzoo.models.distributions.product import times_columns
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.record import HIDDEN, LOADINGS, RATIO, RAW, SHARES
from shrinkzoo.models.terms.background import RATIO_SHAPE, Background
from shrinkzoo.models.terms.prior import add_dimension

RESERVED = [RATIO, RAW, *SHARES]


@dataclass(frozen=True)
class Lomax:
    """The odds of a Beta(1, shape) probability."""

    name = "Lomax"

    def logp(self, value: Tensor, shape: Tensor) -> Tensor:
        return pt.switch(value >= 0, pt.log(shape) - (shape + 1) * pt.log1p(value), -np.inf)

    def draw(self, stream: Stream, shape: Tensor) -> Tensor:
        return pt.expm1(pt.exp(stream.log_gamma(1.0)) / shape)

    def start(self, shape: Tensor) -> Tensor:
        return 1 / shape


def add_to_model(
    background: Background, noise_variance: Tensor, across: tuple[str, ...]
) -> tuple[dict[str, Tensor], Tensor]:
    """The free variables, and the background's value in each row.

    With several responses, ``across`` names their dimension and ``noise_variance`` is their Sigma.
    """
    ratio = add_variable(RATIO, Lomax(), RATIO_SHAPE, default_transform=pm.distributions.transforms.log)
    count = len(background.values)
    dims = (add_dimension("background_component", pd.RangeIndex(count)), *across)
    if across:
        q = len(pm.modelcontext(None).coords[across[0]])
        raw = add_variable(RAW, NormalRows(q), np.zeros((count, q)), ratio * noise_variance, dims=dims)
    else:
        raw = pm.Normal(RAW, 0.0, pt.sqrt(ratio * noise_variance), **along(dims))
    return {RATIO: ratio, RAW: raw}, times_columns(raw.T * np.sqrt(background.values), background.vectors).T


def shares(background: Any, sparse: Any, noise: Any) -> dict[str, Any]:
    """From those three variances, as arrays or as tensors."""
    total = background + sparse + noise
    return dict(zip(SHARES, (background / total, sparse / total), strict=True))


def add_shares(background: Tensor, sparse: Tensor, noise_variance: Tensor, across: tuple[str, ...]) -> None:
    """From the two parts' variances over the rows."""
    noise = pt.diag(noise_variance) if across else noise_variance
    for name, share in shares(background, sparse, noise).items():
        pm.Deterministic(name, share, dims=across or None)


def add_loadings(background: Background, features: pd.Index) -> None:
    """With them, a result predicts without the model."""
    by = ("feature", features) if background.kind == "features" else ("background_row", background.sources)
    leading = pd.RangeIndex(background.loadings.shape[1])
    dims = (add_dimension(*by), add_dimension("background_leading", leading))
    model = pm.modelcontext(None)
    data = pytensor.shared(
        background.loadings, model.name_for(LOADINGS + HIDDEN), borrow=True
    )  # pm.Data would copy.
    model.register_data_var(data, dims=dims)
