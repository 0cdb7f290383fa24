"""What a result keeps of the likelihood around its terms, to predict the response without the model."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.record import AROUND
from shrinkzoo.models.regression.description import descriptions
from shrinkzoo.models.surroundings.response import sum_of_terms

FEW = 20
"""The draws that show whether a tensor is alike in every row."""


def around(
    model: pm.Model, at_draws: Callable[[Mapping[str, Tensor], int | None], dict[str, Floats]]
) -> tuple[str, dict[str, Any]]:
    """The prefix of the regression that is to keep them, and a number for each draw under each name.

    "rest" is what the linear predictor holds besides the terms, or NaN if that differs from row to row. Each
    comes with the same attributes: the family and the other terms. ``at_draws`` takes at most so many draws.
    """
    found = sum_of_terms(model, descriptions(model))
    if found is None:
        return "", {}
    tried = at_draws(found.tensors, FEW)
    alike = {name for name, each in tried.items() if not np.ptp(each.reshape(len(each), -1), axis=1).any()}
    if set(found.tensors) - alike - {"rest"}:
        return "", {}
    scalars = {name: each.ravel()[0] for name, each in found.tensors.items() if name in alike}
    values = at_draws(scalars | ({} if "rest" in alike else {"rest": np.nan}), None)
    about = {
        "family": found.family,
        "terms": json.dumps([each.prefix.removesuffix("::") for each in found.terms]),
    }
    return found.owner.prefix, {AROUND + name: (each, about) for name, each in values.items()}
