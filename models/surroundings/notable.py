"""How large a change in a term is notable to one likelihood, read from that likelihood's graph.

Where the term moves the location of the data, it is the change that moves them by the noise's width. Under a
link, it is the change that moves the link's argument by 1.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import basic as scalar
from pytensor.scalar import math as special
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.special import LogSoftmax, Softmax

from shrinkzoo.models.distributions.product import Predictor
from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.likelihoods.density import signs
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.surroundings.linear import core_of, linear_parts, replaced
from shrinkzoo.models.surroundings.tangent import Tangent, unexplained_spread

PROBITS = (special.Erf, special.Erfc, special.Erfcx)
"""Their argument is a normal deviate over the root of 2."""
LINKS = (*PROBITS, special.Sigmoid, scalar.Exp, scalar.Exp2, scalar.Expm1, scalar.Tanh, Softmax, LogSoftmax)
"""Functions of a pure number. So is an exponent, and a softplus that is part of a log density."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A term, in graphs whose only inputs are ``beta`` and shared variables."""

    description: Description
    beta: Tensor
    others: Mapping[Tensor, Floats]
    """The shared variables that stand for the model's other continuous variables, and their values."""

    def notable_to_data(self, rv: Tensor, observed: Floats) -> float | None:
        """None if the graph does not say."""
        law = getattr(rv.owner.op, "law", None)
        if law in [
            each for each in FAMILIES.values() if not each.has_noise_scale
        ]:  # It is a factory's offset.
            return self._by_link(rv.owner.inputs[2])
        y = pt.constant(observed, dtype=rv.dtype)
        density = pm.logp(rv, y, warn_rvs=False)
        of_y, of_term = _reached(density, y), _reached(density, self.beta)
        links = list(_links(density, of_term, set(ancestors([rv]))))
        linked = set().union(*(_reached(density, link) for link, _ in links))
        for node in toposort([density]):
            sides = {(each in of_y, each in of_term) for each in node.inputs}
            is_residual = isinstance(core_of(node), scalar.Sub) and sides == {(True, False), (False, True)}
            if is_residual and node.outputs[0] not in linked:
                return self._by_noise(node.outputs[0], rv)
        if links:
            return self._by_link(links[0][1])
        with suppress(NotImplementedError):
            return self._by_noise(y - _mean(rv), rv)
        return None

    def notable_to_potential(self, density: Tensor) -> float | None:
        """Its data have no name, so a residual is known by its form, or by the want of any link."""
        parts = linear_parts(density, [self.beta])
        links = [argument for _, argument in _links(density, _reached(density, self.beta), set())]
        units = chain(
            map(self._by_noise, filter(_is_standardised, parts)),
            map(self._by_link, links) if links else map(self._by_noise, parts),
        )
        return next(filter(None, units), None)

    def terms_in(self, tensor: Tensor) -> list[Tensor]:
        return Predictor(self.description.prefix).found_in(tensor)

    def _by_link(self, argument: Tensor) -> float | None:
        if not (gain := self._gain(argument)).any():
            return None
        return 1.0 if np.isclose(_size(gain), 1) else 1 / _size(gain)  # A link's constants may be float32.

    def _by_noise(self, residual: Tensor, rv: Tensor | None = None) -> float | None:
        if not (gain := self._gain(residual)).any():
            return None
        tangent = Tangent(residual, {self.beta: self._zero, **self.others})
        noise = unexplained_spread(tangent, np.flatnonzero((gain != 0) & np.isfinite(tangent.value)))
        if not noise > 0:
            return None
        if rv is not None and (scales := self._learned_scalars(rv)):
            fitted = replaced(residual, dict.fromkeys(scales, pt.constant(noise, dtype=float)))
            # Sigma may multiply the term. If it scales the data too, it has already cancelled.
            if np.array_equal(Tangent(fitted, {self.beta: self._zero}).value, tangent.value):
                gain = self._gain(fitted)
        return noise / _size(gain)

    def _learned_scalars(self, rv: Tensor) -> list[Tensor]:
        """The likelihood's own parameters, such as sigma, where they are not fixed."""
        found = []
        for each in rv.owner.inputs:
            while each.owner and isinstance(each.owner.op, DimShuffle):
                each = each.owner.inputs[0]
            read = set(ancestors([each]))
            if getattr(each, "ndim", None) == 0 and self.beta not in read and read & set(self.others):
                found.append(each)
        return found

    @property
    def _zero(self) -> Floats:
        return np.zeros(self.description.design.p)

    def _gain(self, tensor: Tensor) -> Floats:
        """How far each entry moves as each row of the term moves by 1, up or down."""
        design = self.description.design
        step = pt.dscalar("step")
        if terms := self.terms_in(tensor):
            moves = {each: step * pt.sign(pt.sin(pt.arange(1, each.shape[0] + 1) ** 2)) for each in terms}
        else:  # The model reads beta alone.
            coef = signs(design.p)
            moves = {self.beta: step * (coef / design.columns.scale / _size(coef @ design.columns))}
        moved = replaced(replaced(tensor, moves), {self.beta: pt.constant(self._zero)})
        if step not in set(ancestors([moved])):
            return np.zeros(0)
        return np.nan_to_num(Tangent(moved, {step: np.zeros(())}).change(np.ones(1)), posinf=0, neginf=0)


def _size(values: Floats) -> float:
    return float(np.sqrt(np.mean(values[values != 0] ** 2)))


def _is_standardised(part: Tensor) -> bool:
    """Whether it is a difference over a scale, but for its sign."""
    steps = []
    while part.owner and isinstance(core_of(part.owner), scalar.Neg | scalar.TrueDiv | scalar.Sub):
        steps.append(type(core_of(part.owner)))
        part = part.owner.inputs[0]
    return [each for each in steps if each is not scalar.Neg][:2] == [scalar.TrueDiv, scalar.Sub]


def _reached(graph: Tensor, source: Tensor) -> set[Tensor]:
    """What depends on the value of ``source``."""
    reached = {source}
    for node in toposort([graph]):
        if reached.intersection(node.inputs) and not isinstance(node.op, Shape | Shape_i):
            reached.update(node.outputs)
    return reached


def _links(density: Tensor, of_term: set[Tensor], parameters: set[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """The value and the argument of each link that reads the term, the innermost first.

    Among a distribution's ``parameters``, a softplus only keeps one positive, and leaves it its units.
    """
    for node in toposort([density]):
        kinds = LINKS if node.outputs[0] in parameters else (*LINKS, special.Softplus)
        if isinstance(core_of(node), (*kinds, scalar.Pow)) and node.inputs[-1] in of_term:
            yield node.outputs[0], node.inputs[-1] * (2**0.5 if isinstance(core_of(node), PROBITS) else 1)


def _mean(rv: Tensor) -> Tensor:
    """PyMC's central value for it, without the rounding that makes that a count."""
    centre = _support_point(rv.owner.op, rv, *rv.owner.inputs)
    rounding = scalar.Floor | scalar.RoundHalfToEven | scalar.RoundHalfAwayFromZero
    nodes = [node for node in toposort([centre]) if isinstance(core_of(node), rounding)]
    return replaced(centre, {node.outputs[0]: node.inputs[0] for node in nodes})
