"""Run the chains through ``pm.sample``, which also moves any variables of the user's own."""

from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from shrinkzoo.fitting.labels import Labels
from shrinkzoo.fitting.mass_matrix import nuts_options
from shrinkzoo.fitting.store import INDICATORS, Store, tallied
from shrinkzoo.models.compat import Posterior, from_groups, groups_of, interpreted
from shrinkzoo.models.regression.description import Description, descriptions
from shrinkzoo.results.layout import nonzero_group
from shrinkzoo.samplers import step_for
from shrinkzoo.samplers.chains import Schedule
from shrinkzoo.samplers.forms import Values
from shrinkzoo.samplers.kernels.tally import Tally
from shrinkzoo.samplers.steps import TOTALS, Totals


def run_in_pymc(
    model: pm.Model,
    schedule: Schedule,
    starts: list[Values],
    rng: np.random.Generator,
    *,
    nonzero: bool,
    **kwargs: Any,
) -> Posterior:
    """``kwargs`` are those of ``pm.sample``."""
    regressions = descriptions(model.root)
    own_steps = "step" not in kwargs
    is_plain = own_steps and kwargs.get("return_inferencedata", True) and "nuts_sampler" not in kwargs
    if is_plain or schedule.sweeps is not None or schedule.thin > 1:
        options = {
            "sweeps": schedule.sweeps,
            "thin": schedule.thin,
            "draws": schedule.draws if is_plain else None,
        }
        kwargs |= {
            name: options | kwargs.get(name, {}) for name in {step_for(each).name for each in regressions}
        }
    watcher = _Watcher(model.root, regressions, schedule, nonzero, kwargs.get("callback"), own_steps)
    if nonzero:
        dropped = {prefix + key for prefix in watcher.stores for key in ("beta", *INDICATORS)}
        names = kwargs.get("var_names") or [each.name for each in model.root.unobserved_RVs]
        kwargs["var_names"] = [name for name in names if name not in dropped]
    given = kwargs.get("nuts", {})
    if own_steps and not holds_nothing_else(model) and not {"scaling", "potential"} & set(given):
        kwargs |= {"nuts": given | found} if (found := nuts_options(model.root)) else {}
    # All that PyMC would compile is run a few times, or does no more than copy values.
    is_ours = holds_nothing_else(model) and all(each.stands_alone(model) for each in descriptions(model))
    with interpreted() if own_steps and is_ours else nullcontext():
        result = pm.sample(
            schedule.draws,
            tune=schedule.tune,
            chains=schedule.chains,
            cores=schedule.cores,
            initvals=starts,
            random_seed=rng,
            compute_convergence_checks=False,  # PyMC's is slow for many features, and misreads point masses.
            model=model.root,
            **kwargs | ({"callback": watcher} if "nuts_sampler" not in kwargs else {}),
        )
    return watcher.complete(result) if is_plain or nonzero else result


def holds_nothing_else(model: pm.Model) -> bool:
    """Whether every free variable came from a factory."""
    return sum(len(each.variables) for each in descriptions(model)) == len(model.root.free_RVs)


class _Watcher:
    """It sees each draw as PyMC makes it, and keeps what ``run_directly`` would besides the trace."""

    def __init__(
        self,
        model: pm.Model,
        regressions: list[Description],
        schedule: Schedule,
        nonzero: bool,
        callback: Callable[..., None] | None,
        own_steps: bool,
    ) -> None:
        self.labels = Labels(model)
        self.regressions = regressions
        sparse = [each for each in regressions if each.prior.point_mass and nonzero]
        self.stores = {each.prefix: Store(each, schedule, True) for each in sparse}
        self.schedule = schedule
        self.callback = callback
        self.takes_turns = schedule.cores == 1 and own_steps
        self.counts: Counter[int] = Counter()
        self.tallies: dict[str, dict[int, Tally]] = defaultdict(dict)

    def __call__(self, trace: Any, draw: Any) -> None:
        self.counts[draw.chain] += 1
        length = self.schedule.tune + self.schedule.draws
        # Run one after another, PyMC's chains take Ctrl-C to mean just the current one. This stops the rest.
        if self.takes_turns and any(n < length for chain, n in self.counts.items() if chain != draw.chain):
            raise KeyboardInterrupt
        if (number := self.counts[draw.chain] - self.schedule.tune - 1) >= 0:
            for prefix, store in self.stores.items():
                store.keep(draw.chain, number, {"beta": draw.point[prefix + "beta"][None]})
        for statistics in draw.stats:
            for key, value in statistics.items():
                if isinstance(value, Totals):
                    self.tallies[key][draw.chain] = value.tally
        if self.callback is not None:
            self.callback(trace=trace, draw=draw)

    def complete(self, result: Posterior) -> Posterior:
        groups = {
            name: group.drop_vars([key for key in group.data_vars if str(key).endswith(TOTALS)])
            for name, group in groups_of(result).items()
        }
        chains, length = groups["posterior"]["chain"].to_numpy(), groups["posterior"].sizes["draw"]
        for each in self.regressions:
            store = self.stores.get(each.prefix)
            like = self.labels.of_beta(each, by_role=False)
            found = self.tallies[each.prefix + TOTALS]
            if len(found) == self.schedule.chains:
                tallies = [found[chain] for chain in sorted(found)]
                groups["sample_stats"] = groups["sample_stats"].assign(tallied(each, like, tallies, length))
            if store is not None:
                sizes = (("chain", "draw"), store.draws["model_size"][chains, :length])
                groups["posterior"] = groups["posterior"].assign({each.prefix + "model_size": sizes})
                name = nonzero_group(each.prefix, is_alone=len(self.stores) == 1)
                groups[name] = xr.Dataset(
                    store.entries_of(chains, length, self.labels.of_beta(each, by_role=True))
                )
        return from_groups(groups)
