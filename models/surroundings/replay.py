"""Write a user's model again, with only some rows of its data in the likelihood."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from shrinkzoo.models.inputs.hyperparameters import is_distribution, swapped
from shrinkzoo.models.inputs.offsets import evaluate
from shrinkzoo.models.numerics.arrays import Floats, Ints, Tensor
from shrinkzoo.models.regression.description import Description, descriptions
from shrinkzoo.models.surroundings.unit import Unit


def responses_of(model: pm.Model) -> dict[Tensor, Floats]:
    """The user's own observed variables that go by row, and their data. The first that reads a term says how
    many rows there are, unless a factory does."""
    found = descriptions(model)
    of_factories = {each.response: each.design.n for each in found if each.response is not None}
    betas = {each.variables["beta"] for each in found}
    data = {rv: evaluate(model.rvs_to_values[rv]) for rv in model.observed_RVs if rv not in of_factories}
    data = {rv: y for rv, y in data.items() if y.ndim and betas.intersection(ancestors([rv]))}
    counts = [*of_factories.values(), *map(len, data.values())]
    return {rv: y for rv, y in data.items() if len(y) == counts[0]}


class Replay:
    """The ``model`` is a new one, in which all that was derived from the response is derived afresh.

    A term keeps its columns. A factory is called again, by ``rebuild``, inside its submodel.
    """

    def __init__(
        self, original: pm.Model, rows: Ints, rebuild: Callable[[Description, "Replay"], None]
    ) -> None:
        self.original = original
        self.model = pm.Model(model=None)
        self.whole: dict[Tensor, Tensor] = {}
        """For each of ``responses_of``: the same distribution over every row, given the new variables."""
        self._new: dict[Tensor, Tensor] = {}
        found = descriptions(original)
        units = {}
        for each in ancestors(original.free_RVs):
            if each.owner and isinstance(each.owner.op, Unit):
                units[each.owner.op.beta] = unit = Unit(self.model, each.owner.op.beta)
                self._new[each] = unit()
        factories = {
            rv: each for each in found if each.response is not None for rv in each.variables.values()
        }
        responses = responses_of(original)
        with self.model:
            for name, old in original.named_vars.items():
                if old in factories and name not in self.model.named_vars:
                    with pm.Model(factories[old].prefix.removesuffix("::")):
                        rebuild(factories[old], self)
                if name in self.model.named_vars:
                    self._new[old] = self.model[name]
                elif old in responses:
                    self._observe(old, responses[old], rows)
                else:
                    self._add(old)
                for each in found:
                    if each.response is None and name == each.variables["beta"].name:
                        self._mark(each, units.get(name))

    def __call__(self, tensor: Tensor) -> Tensor:
        """A tensor of the original model, in terms of the new one's variables."""
        return swapped(tensor, self._new)

    def _mark(self, term: Description, unit: Unit | None) -> None:
        variables = {key: self(rv) for key, rv in term.variables.items()}
        given = {key: self(each) for key, each in term.hyperparameters.items()}
        term = term if unit is None else term.with_likelihood(unit=1.0)
        replace(term, variables=variables, hyperparameters=given, unit=unit).mark()

    def _distribution(self, rv: Tensor) -> Tensor:
        inputs = [
            pytensor.shared(np.random.default_rng()) if isinstance(each.type, RandomType) else self(each)
            for each in rv.owner.inputs
        ]
        return rv.owner.clone_with_new_inputs(inputs, strict=False).outputs[rv.index]

    def _add(self, old: Tensor) -> None:
        original = self.original
        dims = original.named_vars_to_dims.get(old.name)
        for dim in filter(None, dims or ()):
            if dim not in self.model.coords:
                self.model.add_coord(dim, original.coords[dim], length=original.dim_lengths[dim])
        if old in original.data_vars:
            self.model.register_data_var(old, dims)
        elif old in original.free_RVs:
            options = {"default_transform": original.rvs_to_transforms[old], "dims": dims}
            start = original.rvs_to_initial_values[old]
            self._new[old] = self.model.register_rv(
                self._distribution(old), old.name, initval=start, **options
            )
        elif old in original.observed_RVs:
            data = original.rvs_to_values[old]
            self._new[old] = self.model.register_rv(
                self._distribution(old), old.name, observed=data, dims=dims
            )
        elif old in original.potentials:
            pm.Potential(old.name, self(old).copy())
        elif old.name.rpartition("::")[2] in ("included", "group_included"):
            pm.Deterministic(old.name, self(old), dims=dims)

    def _observe(self, rv: Tensor, y: Floats, rows: Ints) -> None:
        self.whole[rv] = self._distribution(rv)
        part = self._cut(self.whole[rv], rows, rv.name)
        self.model.register_rv(part, rv.name, observed=y[rows].astype(rv.dtype))

    def _cut(self, distribution: Tensor, rows: Ints, name: str) -> Tensor:
        """That of those rows. One that is made of others, as a censored one is, has them cut too."""
        node = distribution.owner
        op = node.op
        batch = distribution.ndim - (getattr(op, "ndim_supp", None) or 0)
        if not batch or getattr(op, "ndims_params", None) is None:
            raise ValueError(f"{name} is not a separate observation for each row, so none can be held out.")
        parameters = []
        for each, core in zip(op.dist_params(node), op.ndims_params, strict=True):
            if each.ndim - core < batch or each.type.broadcastable[0]:
                parameters.append(each)
            elif is_distribution(each) and each not in self.model.basic_RVs:
                parameters.append(self._cut(each, rows, name))
            else:
                parameters.append(each[rows])
        size = (len(rows), *distribution.type.shape[1:batch])
        if isinstance(op, RandomVariable):
            return op.make_node(node.inputs[0], size, *parameters).outputs[1]
        return op.rv_op(*parameters, size=size)
