"""A likelihood that solvers know only as a graph: a family with no closed form, or the user's own model."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from shrinkzoo.models.families import Family
from shrinkzoo.models.families.parameters import from_free
from shrinkzoo.models.likelihoods.base import Expansion, Likelihood
from shrinkzoo.models.likelihoods.density import FLAT, LIKELIHOOD, Box, Density
from shrinkzoo.models.likelihoods.observed import Observed
from shrinkzoo.models.likelihoods.program import Program
from shrinkzoo.models.numerics.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Compiled(Likelihood):
    """The density adds any offset itself, and its ``spread`` is only the unit of the prior."""

    density: Density
    source: Likelihood
    """What it takes the place of."""

    least_weight = FLAT

    @classmethod
    def in_place_of(cls, source: Likelihood, density: Density, spread: float | None) -> Self:
        same = {name: getattr(source, name) for name in ("family", "unit", "reach", "level", "parameters")}
        return cls(**same, spread=spread, density=density, source=source)

    @property
    def box(self) -> Box | None:
        return self.density.box

    @property
    def recorded(self) -> dict[str, Any]:
        return self.source.recorded | super().recorded

    def given(self, **values: float) -> Self:
        """The density reads them for itself. A Gaussian factory's prior follows sigma too."""
        source = self.source.given(**values)
        spread = source.spread if source.is_quadratic and "sigma" in values else self.spread
        return replace(self, source=source, parameters=source.parameters, spread=spread)

    def expansion(self, eta: Floats, spread: float, theta: Floats) -> Expansion:
        return *self.density.in_eta(eta, theta), self.density.local_weights(eta, theta)

    def best_theta(self, eta: Floats, near: Floats | None = None) -> tuple[Floats, float]:
        return self.density.best_theta(eta, self.density.names.start if near is None else near)

    def hessian(self, eta: Floats, theta: Floats, columns: Floats) -> Floats:
        return self.density.hessian(eta, theta, columns)

    def links_rows(self, eta: Floats, count: int) -> bool:
        step = 1e-3 * (1 + np.abs(eta))
        return bool(self.density.linked(eta, self.best_theta(eta)[0], step)[:count].any())

    def at_mode(self, eta: Floats, theta: Floats, deviance: float) -> dict[str, Any]:
        """Theta's prior leaves the deviance."""
        log_likelihood = self.density.counting(LIKELIHOOD).in_eta(eta, theta)[0]
        return {"deviance": -2 * log_likelihood, "point": self.density.named(eta, theta)}


class CompiledFamily(Compiled):
    """Theta is the family's learned parameters. Its graph is compiled once for all data sets."""

    @classmethod
    def of(cls, observed: Observed, offset: Floats) -> Self:
        each = observed.parameters.each
        program = _program(
            observed.family, tuple((one.prior is not None, np.ndim(one.value)) for one in each)
        )
        own = [np.asarray(one.value if one.prior is None else one.prior, dtype=float) for one in each]
        density = Density(program, [observed.y, observed.beside, offset, *own], observed.parameters)
        return cls.in_place_of(observed, density, observed.reach)

    def given(self, **values: float) -> Self:
        source = self.source.given(**values)
        assert isinstance(source, Observed)
        return self.of(source, self.offset)

    @property
    def offset(self) -> Floats:
        return self.density.inputs[2]

    def links_rows(self, eta: Floats, count: int) -> bool:
        return False

    def at_mode(self, eta: Floats, theta: Floats, deviance: float) -> dict[str, Any]:
        """Its density is in working units."""
        found = super().at_mode(eta, theta, deviance)
        return found | {"deviance": found["deviance"] + 2 * len(eta) * float(np.log(self.unit))}


@cache
def _program(family: Family, forms: tuple[tuple[bool, int], ...]) -> Program:
    """``forms`` say of each parameter whether it is learned, and its dimensions. A learned vector is last."""
    eta, theta, y, trials, offset, counted = pt.dvectors("eta", "theta", "y", "trials", "offset", "counted")
    inputs = [y, trials, offset]
    parameters = []
    total = 0.0
    place = 0
    for is_learned, ndim in forms:
        given = pt.tensor(dtype="float64", shape=(None,) * (ndim + is_learned))
        inputs.append(given)
        value = given
        if is_learned:
            free = theta[place:] if ndim else theta[place]
            value, log_prior, log_jacobian = from_free(free, given[0], given[1])
            total += counted[0] * log_prior + counted[1] * log_jacobian
            place += 1
        parameters.append(value)
    total += family.logp(y, eta + offset, *parameters, trials).sum()
    return Program(total, eta, theta, [*inputs, counted])
