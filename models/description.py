"""The frozen description that a model carries of itself, for steps and EM to read."""

from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from shrinkzoo.models.arrays import Tensor
from shrinkzoo.models.design import Design
from shrinkzoo.models.inputs import listed

ARGUMENTS: ContextVar[Mapping[str, Any]] = ContextVar("arguments")
"""Set while a factory runs."""


@dataclass(frozen=True, eq=False)
class Description:
    """One regression inside a PyMC model."""

    design: Design
    prior: Any
    variables: Mapping[str, Tensor]
    """The free random variables, by their name in results (without any submodel's prefix)."""
    response: Tensor
    arguments: Mapping[str, Any] = field(default_factory=lambda: ARGUMENTS.get())
    """What the factory was called with, other than data that go by row. With them it can be called again."""

    def mark(self) -> None:
        """Leave this description on each free variable, which is all that PyMC shows a step method."""
        for variable in self.variables.values():
            variable.tag.shrinkzoo = self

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


def description_of(variable: Tensor) -> Description | None:
    """The description of a variable that a factory made.

    A copy of a model (``pm.do``, ``pm.observe``) keeps the mark but may mean something else,
    so only the very variable that was marked counts.
    """
    description = getattr(variable.tag, "shrinkzoo", None)
    if description is not None and any(variable is ours for ours in description.variables.values()):
        return description
    return None


def descriptions(model: pm.Model) -> list[Description]:
    """Every regression that a factory added to ``model``."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be the pm.Model that a factory returned, not {type(model).__name__}.")
    found = dict.fromkeys(filter(None, map(description_of, model.free_RVs)))
    if not found:
        raise ValueError(
            "model was not built by a factory in shrinkzoo.models, or is a transformed copy of one. "
            "Use pm.sample or pm.find_MAP on it."
        )
    return list(found)


def describe(model: pm.Model) -> Description:
    """The description of a model that holds exactly one regression."""
    found = descriptions(model)
    if len(found) > 1:
        responses = listed(description.response.name for description in found)
        raise ValueError(f"model holds several regressions ({responses}). Pass the submodel you mean.")
    return found[0]
