"""The transitions as PyMC steps: being picked by ``pm.sample``, and what they refuse."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.random import Generator
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from shrinkzoo.models.columns.tensors import Snapshot
from shrinkzoo.models.compat import ChainHook, start_chain_of
from shrinkzoo.models.distributions.ising import IsingRV
from shrinkzoo.models.inputs.scalars import as_count
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.numerics.waiting import watching_compilation
from shrinkzoo.models.regression.description import Description, descriptions, mark_of
from shrinkzoo.samplers import separate as _separate  # noqa: F401  The wrappers register themselves.
from shrinkzoo.samplers.binding import Binding
from shrinkzoo.samplers.following import Following
from shrinkzoo.samplers.forms import Values
from shrinkzoo.samplers.groups.transition import GroupTransition
from shrinkzoo.samplers.kernels.tally import Tally
from shrinkzoo.samplers.mixture.transition import ScaleMixtureTransition
from shrinkzoo.samplers.slab.transition import SpikeSlabTransition
from shrinkzoo.samplers.transition import Transition

TOTALS = "shrinkzoo_totals"


@dataclass(frozen=True)
class Totals:
    """A chain's tally. In an object, PyMC can hold it as one statistic."""

    tally: Tally


class RegressionStep(ChainHook, BlockedStep):
    """A PyMC step that runs a ``Transition`` on each regression or term it is given.

    Any of their variables that the transition cannot move, such as a hyperparameter that a potential reads,
    are slice sampled, or for a normal term's go to NUTS.

    Parameters
    ----------
    vars
        All the free variables of one or more regressions. By default, every one this step handles.
    sweeps
        Sweeps for each stored draw. By default, tuning chooses them for each chain.
    thin
        Multiplies them, which is the same as storing one draw in so many.
    draws
        How many each chain keeps. The statistics of the last then hold its ``Totals``.
    """

    name: ClassVar[str]
    transition: ClassVar[type[Transition]]
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        sweeps: int | None = None,
        thin: int = 1,
        draws: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Values | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model).root
        sweeps = None if sweeps is None else as_count(sweeps, "sweeps")
        if vars is None:
            handled = [d for d in descriptions(model) if self.transition.handles(d)]
            vars = [rv for description in handled for rv in description.variables.values()]
        self.vars = get_value_vars_from_user_vars(vars, model)
        thin = as_count(thin, "thin")
        found = self._checked_descriptions(model)
        default = model.initial_point(random_seed=0)
        self.regressions = [Binding(each, model, default, sweeps, thin) for each in found]
        self.draws = draws
        self.following = Following.of(model, found)
        self.others = self._steps_for_the_rest(model, found)
        offsets = [each.design.offset_tensor for each in found if each.stands_alone(model)]
        read_afresh = Snapshot(each for each in offsets if each is not None).values
        self.data = Snapshot(each for each in model.data_vars if each not in read_afresh)
        self.start_chain(get_random_generator(rng))
        # Compile now, so that forked chains inherit the machine code and spawned ones find it cached.
        with watching_compilation(quiet=not logging.getLogger("pymc").isEnabledFor(logging.INFO)):
            self._advance(
                np.random.default_rng(0), default if initial_point is None else initial_point, False
            )
        self.start_chain(self.rng)
        dtypes = {key: object if value is None else type(value) for key, value in self.statistics.items()}
        self.stats_dtypes_shapes: dict[str, Any] = {key: (dtype, []) for key, dtype in dtypes.items()}
        self.stats_dtypes = [dtypes]

    def _checked_descriptions(self, model: pm.Model) -> list[Description]:
        given = [model.values_to_rvs[value] for value in self.vars]
        foreign = [rv.name for rv in given if self.competence(rv, False) != Competence.IDEAL]
        if foreign:
            raise ValueError(f"{type(self).__name__} cannot sample {listed(foreign)}.")
        found = [mark.within(model) for mark in dict.fromkeys(filter(None, map(mark_of, given)))]
        for description in found:
            description.warn_if_stale()
            elsewhere = [rv.name for rv in description.variables.values() if rv not in set(given)]
            if elsewhere:
                raise ValueError(
                    f"{type(self).__name__} updates a regression's variables together, but "
                    f"{listed(elsewhere)} went to another step. Give it all of them, or none."
                )
        return [each for each in found if "beta" in each.variables]

    def _steps_for_the_rest(self, model: pm.Model, found: list[Description]) -> list[Any]:
        moved = {rv for each in self.regressions for rv in each.variables.values()}
        left = [value for value in self.vars if model.values_to_rvs[value] not in moved]
        if discrete := [value.name for value in left if value.dtype in pm.vartypes.discrete_types]:
            raise ValueError(
                f"beta is fixed, and {listed(discrete)} says where it is not zero. Fix that too."
            )
        for each in self.regressions:
            couplings = getattr(each.transition.model, "couplings", None)
            if couplings is not None and couplings.needs_exchange and {"a", "b"} & each.unmoved:
                raise ValueError(
                    "On a graph with so many cycles, a and b can be learned only if nothing else in the "
                    "model reads them, and if included is free. Give them as numbers."
                )
        of_terms = {
            each.prefix + name for each in found for t in each.design.normal_terms for name in t.reserved
        }
        many = [value for value in left if model.values_to_rvs[value].name in of_terms]
        few = [value for value in left if value not in many]
        steps = [pm.Slice(few, tune=False, model=model, blocked=True)] if few else []
        return steps + ([pm.NUTS(many, model=model)] if many else [])

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool) -> Competence:
        description = mark_of(var)
        ours = description is not None and cls.transition.handles(description)
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE

    def start_chain(self, rng: Generator) -> None:
        self.rng = rng
        self.tune = True
        if changed := self.data.changed({}):
            raise ValueError(f"{listed(changed)} has changed since this step was made. Make a new one.")
        for regression in self.regressions:
            regression.forget()
        if self.following is not None:
            self.following.forget()
        for step in self.others:
            start_chain_of(step, rng)
            if isinstance(step, pm.NUTS):
                step.reset_tuning()
        self.kept = 0

    @property
    def statistics(self) -> dict[str, Any]:
        found = {key: value for each in self.regressions for key, value in each.statistics.items()}
        for each in self.regressions if self.draws else ():
            found[each.prefix + TOTALS] = Totals(each.tally) if self.kept == self.draws else None
        return found

    def step(self, point: Values) -> tuple[Values, list[dict[str, Any]]]:
        self.kept += not self.tune
        return self._advance(self.rng, point, self.tune), [self.statistics]

    def _advance(self, rng: Generator, point: Values, tuning: bool) -> Values:
        with one_thread():
            for regression in self.regressions:
                point = point | regression.update(rng, point, tuning)
            if self.following is not None:
                point = self.following(rng, point, tuning)
            for step in self.others:
                step.tune = tuning and isinstance(step, pm.NUTS)
                point, _ = step.step(point)
        return point


class ScaleMixtureGibbs(RegressionStep):
    """Block Gibbs sampling with collapsed, swap and partly centred moves. See ``RegressionStep``."""

    name = "scale_mixture_gibbs"
    transition = ScaleMixtureTransition


class GroupGibbs(RegressionStep):
    """Block Gibbs sampling with collapsed add, drop and swap moves. See ``RegressionStep``."""

    name = "group_gibbs"
    transition = GroupTransition


class SpikeSlabGibbs(RegressionStep):
    """Informed single-site sampling, with moves on pairs, paths and loci. See ``RegressionStep``."""

    name = "spike_slab_gibbs"
    transition = SpikeSlabTransition


class IsingFlips(pm.BinaryGibbsMetropolis):
    """PyMC's own step for indicators, which does not know that an Ising variable is a set of them."""

    name = "ising_flips"

    @staticmethod
    def competence(var: Tensor) -> Competence:
        theirs = isinstance(var.owner.op, IsingRV) and not hasattr(var.tag, "shrinkzoo")
        return Competence.IDEAL if theirs else Competence.INCOMPATIBLE


STEPS: tuple[type[RegressionStep], ...] = (ScaleMixtureGibbs, GroupGibbs, SpikeSlabGibbs)
STEP_METHODS.extend(step for step in (*STEPS, IsingFlips) if step not in STEP_METHODS)


def step_for(description: Description) -> type[RegressionStep]:
    """The step that samples a regression."""
    return next(step for step in STEPS if step.transition.handles(description))
