"""The frozen description that a model carries of itself, for steps and EM to read."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.columns.tensors import Snapshot
from shrinkzoo.models.inputs.hyperparameters import as_given, swapped
from shrinkzoo.models.inputs.offsets import by_row, evaluate, is_random
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.likelihoods.outcome import response_summary
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.record import Record
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.responses import Responses
from shrinkzoo.models.terms.prior import Prior

OF_FAMILIES = ("sigma", "dispersion", "df")
SHARED = (*OF_FAMILIES, "unshrunk_sd", "k", "unit")
"""The hyperparameters that are no one prior's own."""
STALE = 3.0
"""Priors no longer suit an offset that has moved the intercept by this many prior standard deviations, or
changed the response's scale by this factor."""


P = TypeVar("P", bound=Prior, covariant=True)


class Unit(Protocol):
    """A term's unit, which follows a likelihood that is written after it."""

    @property
    def value(self) -> float: ...

    def in_copy(self, model: pm.Model) -> float: ...


@dataclass(frozen=True, eq=False)
class Description(Generic[P]):
    """One regression inside a PyMC model."""

    responses: Responses
    prior: P
    prefix: str = ""
    """What the names of its variables begin with, in a submodel."""
    variables: Mapping[str, Tensor] = field(default_factory=dict)
    """The free random variables, by the names that solvers know them by."""
    response: Tensor = None
    """A term has none."""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    """What the factory was called with, other than data that go by row. With them it can be called again."""
    data: Snapshot = field(default_factory=Snapshot)
    """What it was built from that is held in ``pm.Data``, other than the offset."""
    original: "Description[P] | None" = None
    """In a copy of a model, as made by ``pm.do``: the description of the model that was copied."""
    unit: Unit | None = None
    """A term's, if it is to follow the likelihood. ``within`` puts its value in the design."""
    hyperparameters: Mapping[str, Tensor] = field(default_factory=dict)
    """The arguments that were tensors. The prior and the likelihood hold typical values in their place."""

    def mark(self) -> None:
        """Leave this description on each free variable, which is all that PyMC shows a step method."""
        for variable in self.variables.values():
            variable.tag.shrinkzoo = self

    def name_of(self, key: str) -> str:
        """The name in the model of what solvers know by that key."""
        return self.variables[key].name if key in self.variables else self.prefix + key

    @property
    def design(self) -> Design:
        """The first response's. The others have the same columns."""
        return self.responses.first

    @property
    def is_separate(self) -> bool:
        """Whether it has several responses, each with a copy of the prior."""
        return self.responses.names is not None and not self.prior.joins_responses

    def part(self, design: Design) -> "Description[P]":
        """One response alone, under the same prior."""
        alone = Responses((design,), origin=self.responses.setting)
        return replace(self.outline, responses=alone, hyperparameters=self.hyperparameters)

    @property
    def outline(self) -> "Description[P]":
        """Without the graphs, which solvers do not need and which are slow to send to a worker."""
        return Description(self.responses, self.prior, self.prefix)

    def given(self, values: Mapping[str, Any]) -> "Description[P]":
        """With its ``hyperparameters`` at those numbers."""
        if not values:
            return self
        left = {name: as_given(value) for name, value in values.items()}
        of_family = {name: left.pop(name) for name in OF_FAMILIES if name in left}
        likelihood = self.design.likelihood
        prior = self.prior
        changes: dict[str, Any] = {"unshrunk_sd": left.pop("unshrunk_sd", self.design.unshrunk_sd)}
        if of_family:
            changes["likelihood"] = likelihood.given(**of_family)
        if (unit := left.pop("unit", None)) is not None:
            # The working units stay as they are, and the prior takes this for its noise.
            changes["likelihood"] = replace(likelihood, spread=unit / likelihood.unit)
        responses = self.responses.derived(
            (replace(design, **changes) for design in self.responses.designs),
            noise_scale=left.pop("k", self.responses.noise_scale),
        )
        prior = prior.given(**left)
        if unit is not None and self.design.columns.is_standardised:
            prior = prior.in_unit(unit / likelihood.unit)
        return replace(self, responses=responses, prior=prior)

    def with_likelihood(self, **changes: Any) -> "Description[P]":
        return self.with_design(likelihood=replace(self.design.likelihood, **changes))

    def with_designs(self, **changes: Any) -> "Description[P]":
        """Every response's."""
        designs = (replace(design, **changes) for design in self.responses.designs)
        return replace(self, responses=self.responses.derived(designs))

    def with_design(self, design: Design | None = None, **changes: Any) -> "Description[P]":
        """For one response, and with the prior as it is."""
        return replace(self, responses=self.responses.derived([replace(design or self.design, **changes)]))

    def within(self, model: pm.Model) -> "Description[P]":
        """As it stands in that model: in its unit and, in a copy, with the variables that are still free."""
        named = model.root.named_vars
        if changed := self.data.changed(named):
            raise ValueError(
                f"{listed(changed)} has changed since {self.prior.name} was standardised and scaled to it. "
                "New data are for predicting. To fit them, build the model again."
            )
        if all(named.get(rv.name) is rv for rv in self.variables.values()):
            return self if self.unit is None else self._in_unit(self.unit.value)
        free = {rv.name: rv for rv in model.root.free_RVs if mark_of(rv) is self}
        variables = {key: free[rv.name] for key, rv in self.variables.items() if rv.name in free}
        response = None if self.response is None else named.get(self.response.name)
        copy = replace(self, variables=variables, response=response, original=self)
        # The response reads a family's parameter under its own name, which ``pm.do`` may have taken over.
        hyperparameters = {
            name: in_copy(named.get(self.prefix + name, each) if name in OF_FAMILIES else each, model.root)
            for name, each in self.hyperparameters.items()
        }
        copy = replace(copy, hyperparameters=hyperparameters)
        if self.unit is None or "beta" not in variables:
            return copy
        return copy._in_unit(self.unit.in_copy(model.root))

    def _in_unit(self, unit: float) -> "Description[P]":
        return replace(self.with_likelihood(unit=unit), unit=None)

    def stands_alone(self, model: pm.Model) -> bool:
        """Whether its own family is all the likelihood there is, as when a factory has just made it."""
        return self.original is None and self.response is not None and not self.dependants(model.root)

    @property
    def record(self) -> Record:
        design = self.design
        columns = design.columns
        held = {"beta": True, "intercept": columns.has_intercept, "covariate_effect": len(columns.covariates)}
        parts = columns.recorded | design.likelihood.recorded
        parts |= {} if design.background is None else design.background.recorded
        if design.normal_terms:
            parts["varying"] = [term.recorded for term in design.varying] or None
            parts["normal_unit"] = self.responses.normal_unit
        if self.unit or {"sigma", "dispersion"} & set(self.hyperparameters):
            parts["spread"] = None
        if parts["held"]:
            parts["held"] = {name: v for name, v in parts["held"].items() if name not in self.hyperparameters}
        record = Record(
            prior=self.prior.name,
            coefficients=[name for name, present in held.items() if present],
            offset="model" if is_random(design.offset_tensor) else "known" if design.has_offset else "none",
            point_mass=self.prior.point_mass,
            notes={} if not self.prior.joins_responses else {"k": repr(self.responses.noise_scale)},
            **parts,
        )
        record = self.prior.annotate(record)
        return replace(record, mixture=None) if self.is_separate else record  # Its weights go by response.

    def moved_offset(self) -> Floats | None:
        """(rows, responses): the offset in original units, if ``pm.set_data`` has changed it."""
        tensor = self.design.offset_tensor
        if tensor is None or is_random(tensor):
            return None
        now = by_row(evaluate(tensor), (self.design.n, self.responses.q))
        if not np.isfinite(now).all():
            raise ValueError("offset has been set to values that are missing or infinite.")
        then = self.responses.offset.T
        return None if np.array_equal(now / self.responses.unit, then) else now

    def with_current_offset(self) -> "Description[P]":
        """The same regression, with any offset and hyperparameters in ``pm.Data`` read as numbers."""
        known = {name: each for name, each in self.hyperparameters.items() if not is_random(each)}
        if known:
            left = {name: each for name, each in self.hyperparameters.items() if name not in known}
            now = self.given({name: evaluate(each) for name, each in known.items()})
            return replace(now, hyperparameters=left).with_current_offset()
        if self.design.offset_tensor is None or is_random(self.design.offset_tensor):
            return self
        moved = self.moved_offset()
        designs = tuple(
            replace(
                each,
                offset_tensor=None,
                offset=each.offset if moved is None else moved[:, k] / each.likelihood.unit,
            )
            for k, each in enumerate(self.responses.designs)
        )
        return replace(self, responses=replace(self.responses, designs=designs))

    def warn_if_stale(self) -> None:
        """Priors are scaled to the offset once, and do not follow ``pm.set_data``."""
        moved = self.moved_offset()
        if moved is not None and not all(map(_suits, self.responses.designs, moved.T)):
            warnings.warn(
                "offset has changed so much since the model was built that the priors, which were centred "
                "and scaled to it, no longer suit the data. Call the factory again.",
                stacklevel=2,
            )

    def dependants(self, model: pm.Model) -> list[str]:
        """The other random variables and potentials of ``model`` that depend on ours."""
        ours = set(self.variables.values())
        others = [
            v for v in (*model.basic_RVs, *model.potentials) if v not in ours and v is not self.response
        ]
        # An observed variable is data to whatever follows it, so the search stops there.
        return [
            other.name
            for other in others
            if ours.intersection(
                ancestors([other], blockers=[v for v in model.observed_RVs if v is not other])
            )
        ]


def _suits(design: Design, offset: Floats) -> bool:
    seen = ~np.isnan(design.observed.y)
    shift = offset[seen] / design.likelihood.unit
    spread, level = response_summary(
        design.family,
        design.observed.y[seen],
        design.observed.beside[seen],
        shift,
        design.columns.has_intercept,
        design.likelihood.reach,
    )
    prior_sd = np.sqrt(design.unshrunk_prior()[1][0]) if design.columns.has_intercept else np.inf
    return bool(
        abs(level - design.likelihood.level) < STALE * prior_sd
        and 1 / STALE < spread / design.likelihood.reach < STALE
    )


def in_copy(tensor: Tensor, model: pm.Model) -> Tensor:
    """A tensor of the original model, in terms of the variables that have those names in a copy."""
    named = [each for each in ancestors([tensor]) if each.name in model.named_vars]
    swaps = {each: each.type.filter_variable(pt.cast(model[each.name], each.dtype)) for each in named}
    return swapped(tensor, swaps)


def mark_of(variable: Tensor) -> Description[Prior] | None:
    """The description that a factory or a term left on a variable. A copy of a model keeps it."""
    return getattr(variable.tag, "shrinkzoo", None)


def descriptions(model: pm.Model) -> list[Description[Prior]]:
    """Every regression that a factory or a term added to ``model``."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be the pm.Model that a factory returned, not {type(model).__name__}.")
    marks = dict.fromkeys(filter(None, map(mark_of, model.free_RVs)))
    found = [each for mark in marks if "beta" in (each := mark.within(model)).variables]
    if not found:
        raise ValueError(
            "model was not built by a factory in shrinkzoo.models, and has no term of shrinkzoo.terms whose "
            "beta is free. Use pm.sample or pm.find_MAP on it."
        )
    for description in found:
        description.warn_if_stale()
    return found


def describe(model: pm.Model) -> Description[Prior]:
    """The description of a model that holds exactly one regression, with its offset as it is now."""
    found = descriptions(model)
    if len(found) > 1:
        names = listed(description.prefix + "beta" for description in found)
        raise ValueError(f"model holds several regressions ({names}). Pass the submodel you mean.")
    return found[0].with_current_offset()
