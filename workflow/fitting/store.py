"""Where a regression's draws are kept while its chains run, whoever runs them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.models.record import ACCEPTANCE, INCLUSION, SWITCH
from shrinkzoo.models.regression.description import Description
from shrinkzoo.results.diagnostics import EFFECTS
from shrinkzoo.results.mixing import shortfall
from shrinkzoo.samplers.chains import Schedule
from shrinkzoo.samplers.forms import Values
from shrinkzoo.samplers.kernels.tally import MOVES, REST, Tally, mean_of

INDICATORS = ("included", "group_included")
"""They say only where ``beta`` is not zero."""


def tallied(
    description: Description, like: xr.DataArray, tallies: Sequence[Tally], draws: int
) -> dict[str, xr.DataArray]:
    """The statistics that a chain has as a whole. ``like`` is one draw of beta."""
    chains = {"chain": np.arange(len(tallies))}
    accepted, tried, *_ = np.transpose([each.moves[:REST] for each in tallies])
    rates = accepted / np.where(tried > 0, tried, np.nan)
    found = {ACCEPTANCE + MOVES[k]: xr.DataArray(rates[k], chains) for k in np.flatnonzero(tried.any(axis=1))}
    if description.prior.point_mass:
        chances = [mean_of(each.chance) for each in tallies]
        coords = chains | {like.dims[0]: like[like.dims[0]]}
        found[INCLUSION] = xr.DataArray(chances, coords, attrs={"draws": draws})
    return {description.prefix + key: values for key, values in found.items()}


class Store:
    """Where the chains put their draws, each from its own thread."""

    def __init__(
        self,
        description: Description,
        schedule: Schedule,
        nonzero: bool,
        derive: Callable[[Values], Values] = lambda _: {},
    ) -> None:
        """``derive`` gives any further variables from some draws."""
        self.derive = derive
        self.shape = (schedule.chains, schedule.draws)
        self.nonzero = nonzero
        self.derived: set[str] = set()
        self.groups = description.prior.groups if description.prior.point_mass else None
        self.draws: dict[str, Any] = {}
        self.entries: dict[int, list[tuple[Any, ...]]] = defaultdict(list)

    def keep(self, chain: int, first: int, values: Values) -> None:
        beta = values["beta"]
        derived = self.derive(values)
        self.derived.update(derived)
        values = values | derived
        if self.groups is not None and "included" not in values:
            included = beta.reshape(*beta.shape[:2], -1).any(axis=2)
            values = values | {"included": included.view(np.int8)}
            if len(self.groups):
                in_group = ((self.groups.membership @ included.T).T > 0) & (values.get(SWITCH, 1) > 0)
                values["group_included"] = in_group.astype(np.int8)
        if self.nonzero:
            draw, feature = np.divmod(
                np.flatnonzero(beta.reshape(*beta.shape[:2], -1).any(axis=2)), beta.shape[1]
            )
            self.entries[chain].append((first + draw, feature, beta[draw, feature]))
            values = {key: value for key, value in values.items() if key not in ("beta", *INDICATORS)}
            values["model_size"] = np.bincount(draw, minlength=len(beta))
        for key, value in values.items():
            if key not in self.draws:
                self.draws.setdefault(key, np.empty((*self.shape, *value.shape[1:]), value.dtype))
            self.draws[key][chain, first : first + len(value)] = value

    def shortfall(self) -> float:
        """By what factor the chains must at least be longer, to bring every parameter within its limits."""
        judged = [values for key, values in self.draws.items() if key not in (*EFFECTS, *self.derived)]
        return shortfall(np.dstack([values.reshape(*self.shape, -1) for values in judged])) if judged else 1.0

    def halve(self) -> None:
        """Keep every second draw, as the first half."""
        for values in self.draws.values():
            for chain in values:
                chain[: len(chain) // 2] = chain[1::2].copy()
        for legs in self.entries.values():
            legs[:] = [(at[at % 2 == 1] // 2, *(each[at % 2 == 1] for each in rest)) for at, *rest in legs]

    def entries_of(self, chains: Ints, length: int, like: xr.DataArray) -> dict[str, xr.DataArray]:
        """The nonzero effects and their summaries. ``like`` has the shape and labels of one draw of beta."""
        legs = [
            (np.full(len(leg[0]), k), *leg) for k, chain in enumerate(chains) for leg in self.entries[chain]
        ]
        columns = list(map(np.concatenate, zip(*legs, strict=True)))
        of_chain, of_draw, feature, value = (each[columns[1] < length] for each in columns)
        mean, square = np.zeros((2, *like.shape))
        np.add.at(mean, feature, value / (len(chains) * length))
        np.add.at(square, feature, value**2 / (len(chains) * length))
        return {
            "of_chain": xr.DataArray(of_chain.astype(np.int32), dims="entry"),
            "of_draw": xr.DataArray(of_draw.astype(np.int32), dims="entry"),
            "of_feature": xr.DataArray(feature.astype(np.int32), dims="entry"),
            "value": xr.DataArray(value, dims=("entry", *like.dims[1:])),
            "mean": like.copy(data=mean),
            "sd": like.copy(data=np.sqrt(np.maximum(square - mean**2, 0))),
        }
