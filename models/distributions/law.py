"""Make a PyMC random variable from a log density and a way to draw.

A *law* is a hashable object with a ``name`` and three methods of scalar parameters:
``logp(value, *params)``, ``draw(stream, *params)``, and ``start(*params)``, a value of finite density.
A law over arrays also has a ``signature``, such as ``"(q),(q,q)->(q)"``, and one that
can be exactly zero says so with ``has_point_mass``.

``pm.CustomDist`` registers its log density on a class made at run time, so a model that uses it
loses its ``logp`` when sent to another process. Here the dispatch is on one importable base class.
"""

import types
from functools import lru_cache
from typing import Any, ClassVar

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.random.utils import normalize_size_param

from shrinkzoo.models.numerics.arrays import Tensor


def as_floats(*values: Tensor) -> list[Tensor]:
    return [pt.cast(pt.as_tensor(value), "float64") for value in values]


class Stream:
    """Symbolic random draws of one size, each taking up the generator where the last left it."""

    def __init__(self, rng: Tensor, size: Tensor) -> None:
        self.rng = rng
        self.size = size

    def _draw(self, distribution: Any, *params: Tensor, shape: tuple[int, ...] = ()) -> Tensor:
        size = normalize_size_param([*self.size, *shape]) if shape else self.size
        self.rng, values = distribution.rv_op.make_node(self.rng, size, *params).outputs
        return values

    def normal(self, *shape: int) -> Tensor:
        """``shape`` is that of one value of a law over arrays."""
        return self._draw(pm.Normal, *as_floats(0.0, 1.0), shape=shape)

    def uniform(self, *shape: int) -> Tensor:
        return self._draw(pm.Uniform, *as_floats(0.0, 1.0), shape=shape)

    def log_gamma(self, alpha: Tensor, *shape: int) -> Tensor:
        """The log of a Gamma(alpha, 1) draw. It stays finite where a small alpha would underflow."""
        alpha, one = as_floats(alpha, 1.0)
        boosted = pt.log(self._draw(pm.Gamma, alpha + 1, one, shape=shape))
        return boosted - self._draw(pm.Exponential, one, shape=shape) / alpha

    def binomial(self, trials: Tensor, probability: Tensor) -> Tensor:
        return self._draw(pm.Binomial, pt.cast(trials, "int64"), probability)

    def poisson(self, log_mean: Tensor) -> Tensor:
        # Heavy-tailed priors draw means that no 64-bit count can hold.
        return self._draw(pm.Poisson, pt.exp(pt.minimum(log_mean, 40.0)))


class LawRV(SymbolicRandomVariable):
    law: ClassVar[Any]

    @classmethod
    def rv_op(cls, *params: Tensor, size: Tensor = None, rng: Tensor = None) -> Tensor:
        params = tuple(pt.as_tensor(param) for param in params)
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*params, ndims_params=cls.ndims_params)
        kinds = tuple(variable.type for variable in (rng, size, *params))
        kind: Any = cls
        return _operation(kind, kinds, infer_static_shape(list(size))[1])(rng, size, *params)


@lru_cache(maxsize=256)
def _operation(kind: Any, inputs: tuple[Any, ...], shape: tuple[int | None, ...]) -> LawRV:
    """Building its inner graph takes longer than fitting a small model, so models of one form share it."""
    rng, size, *params = (each() for each in inputs)
    known = [size[axis] if length is None else length for axis, length in enumerate(shape)]
    stream = Stream(rng, normalize_size_param(known))
    draws = kind.law.draw(stream, *params)
    return kind(inputs=[rng, size, *params], outputs=[stream.rng, draws])


@_logprob.register(LawRV)
def _law_logp(op: LawRV, values: Any, rng: Tensor, size: Tensor, *params: Tensor, **_: Any) -> Tensor:
    return op.law.logp(values[0], *params)


@_support_point.register(LawRV)
def _law_start(op: LawRV, rv: Tensor, rng: Tensor, size: Tensor, *params: Tensor) -> Tensor:
    start = op.law.start(*params)
    return start if op.ndim_supp else pt.full(size, start, dtype=rv.dtype)


@lru_cache(maxsize=256)
def rv_type(law: Any, n_params: int) -> type[LawRV]:
    """The PyTensor operation for ``law``."""
    inputs, output = getattr(law, "signature", ",".join(["()"] * n_params) + "->()").split("->")
    attributes = {
        "law": law,
        "name": law.name,
        "extended_signature": f"[rng],[size],{inputs}->[rng],{output}",
        "_print_name": (law.name, rf"\operatorname{{{law.name}}}"),
    }
    return types.new_class(f"{law.name}RV", (LawRV,), exec_body=lambda body: body.update(attributes))


def add_variable(name: str, law: Any, *params: Tensor, **kwargs: Any) -> Tensor:
    """Add a variable that follows ``law`` to the open model. ``kwargs`` are those of any distribution."""
    placed = kwargs if "shape" in kwargs else along(kwargs.pop("dims", None)) | kwargs
    return _distribution(law, len(params))(name, *params, **placed)


@lru_cache(maxsize=256)
def _distribution(law: Any, n_params: int) -> Any:
    kind = rv_type(law, n_params)

    class Variable(pm.Distribution):
        rv_op = kind.rv_op
        rv_type = kind

        @classmethod
        def dist(cls, *args: Tensor, **options: Any) -> Tensor:
            return super().dist(as_floats(*args), **options)

    return Variable


def along(dims: str | tuple[str, ...] | None) -> dict[str, Any]:
    """``dims`` and ``shape`` for a distribution. PyTensor is slow to work out a shape that is not given."""
    if dims is None:
        return {}
    coords = pm.modelcontext(None).coords
    return {
        "dims": dims,
        "shape": tuple(len(coords[dim]) for dim in ([dims] if isinstance(dims, str) else dims)),
    }


def add_dimension(name: str, labels: pd.Index) -> str:
    """Add a dimension to the open model. If the name is taken by other labels, number it."""
    model = pm.modelcontext(None)
    values = tuple(labels.tolist())
    dimension = name
    copy = 1
    while dimension in model.named_vars or tuple(model.coords.get(dimension, values) or ()) != values:
        copy += 1
        dimension = f"{name}_{copy}"
    if model.coords.get(dimension) is None:  # PyMC cannot compare labels of mixed shapes.
        model.add_coord(dimension, values)
    return dimension
