"""A result's draws as values of its model's free variables."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.columns.storage import as_dense, blocks
from shrinkzoo.models.numerics.arrays import Floats, Ints, Tensor
from shrinkzoo.models.surroundings.draws import AtDraws
from shrinkzoo.results.layout import dataset
from shrinkzoo.results.view import view_of


def mode_of(result: Any) -> MapFit | None:
    """If the result is a mode, or one for each term: any of them, since they share their ``point``."""
    first = next(iter(result.values())) if type(result) is dict else result
    return first if isinstance(first, MapFit) else None


def draws_of(result: Any, names: Iterable[str], at: Ints) -> dict[str, Any]:
    """Those variables at those draws, counted through the chains in turn. A mode is one draw."""
    if (mode := mode_of(result)) is not None:
        return {name: np.asarray(mode.point[name])[None][at] for name in names}
    posterior = dataset(result, "posterior")
    found = {}
    for name in names:
        if name in posterior:
            found[name] = posterior[name].to_numpy()[np.divmod(at, posterior.sizes["draw"])]
        else:  # Only the effects that are not zero were stored.
            submodel, _, key = name.rpartition("::")
            draws = view_of(result, submodel).beta
            beta = as_dense(draws.values[at]).reshape(len(at), draws.p, *draws.across)
            found[name] = beta if key == "beta" else np.moveaxis(beta != 0, 1, -1)
    return found


def at_draws(
    model: pm.Model, tensors: Mapping[str, Tensor], result: Any, most: int | None = None
) -> dict[str, Floats]:
    """Those tensors under each draw of the model's result, or under the first few, along a leading axis."""
    function = AtDraws(model, tensors)
    sizes = {"chain": 1, "draw": 1} if mode_of(result) else dataset(result, "posterior").sizes
    every = np.arange(sizes["chain"] * sizes["draw"])[:most]
    width = sum(np.size(each) for each in draws_of(result, function.inputs, every[:1]).values())
    parts = [
        function(draws_of(result, function.inputs, every[at]) or {"": every[at]})
        for at in blocks(len(every), width // 16)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in tensors}
