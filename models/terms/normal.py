"""A normal term, such as a background or varying effects: its effects share one learned variance."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from shrinkzoo.models.distributions.covariance import NormalRows
from shrinkzoo.models.distributions.law import Stream, add_dimension, add_variable, along
from shrinkzoo.models.numerics.arrays import Floats, Tensor

RATIO_SHAPE = 2.0
"""A term's part of its own and the noise's variance is Beta(1, this). Were it uniform, a binary response
would leave the term's variance a tail too heavy to have a mean."""


class Surroundings(NamedTuple):
    """What a term's summaries may read of its regression."""

    features: pd.Index
    sparse: Tensor
    """X beta, with the rows along the last axis."""
    unit: Tensor
    """The variance, or the Sigma, that a ratio of 1 stands for."""
    noise: Tensor
    across: tuple[str, ...]
    """The responses' dimension, if there are several."""


class NormalTerm(Protocol):
    @property
    def ratio_name(self) -> str:
        """Of the variable that is the term's variance in a typical row, over the unit's."""

    @property
    def effect_name(self) -> str: ...

    @property
    def reserved(self) -> list[str]:
        """The names of all its variables."""

    @property
    def levels(self) -> pd.Index:
        """Label the effects. Their name is the dimension's."""

    @property
    def column_scale(self) -> float:
        """What the columns were divided by."""

    @property
    def columns(self) -> Floats:
        """(effects, rows), in working units."""

    def times(self, effects: Tensor) -> Tensor:
        """The term's value, from effects in original units. Both go along the last axis."""

    def add_summaries(self, variables: dict[str, Tensor], value: Tensor, around: Surroundings) -> None:
        """Add to the open model what results need besides the free variables."""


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


def add_to_model(term: NormalTerm, unit: Tensor, across: tuple[str, ...]) -> tuple[dict[str, Tensor], Tensor]:
    """The free variables, and the term's value in each row.

    With several responses, ``across`` names their dimension and ``unit`` is a covariance.
    """
    log = pm.distributions.transforms.log
    ratio = add_variable(term.ratio_name, Lomax(), RATIO_SHAPE, default_transform=log)
    variance = ratio * unit / term.column_scale**2
    dims = (add_dimension(str(term.levels.name), term.levels), *across)
    if across:
        q = len(pm.modelcontext(None).coords[across[0]])
        mean = np.zeros((len(term.levels), q))
        effects = add_variable(term.effect_name, NormalRows(q), mean, variance, dims=dims)
    else:
        effects = pm.Normal(term.effect_name, 0.0, pt.sqrt(variance), **along(dims))
    return {term.ratio_name: ratio, term.effect_name: effects}, term.times(effects.T).T
