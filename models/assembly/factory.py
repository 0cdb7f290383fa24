"""Turn the definition of a prior into a factory, which composes it with a family and data, and a term."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Protocol, cast

import pymc as pm

from shrinkzoo.models.assembly.variables import add_regression, add_term
from shrinkzoo.models.columns.tensors import read_tensors
from shrinkzoo.models.inputs.hyperparameters import symbolic, typical
from shrinkzoo.models.numerics.arrays import Tensor
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.regression.description import SHARED, Description
from shrinkzoo.models.regression.preparation import prepare, prepare_term
from shrinkzoo.models.regression.responses import (
    Responses,
    conjugate_responses,
    no_response,
    separate_responses,
)
from shrinkzoo.models.terms.prior import Prior
from shrinkzoo.models.terms.scale_mixture import BASELINE

BY_ROW = ("covariates", "offset", "trials", "event", "varying")
Definition = Callable[..., Prior]
"""Takes a ``Setting``, and then the prior's own arguments by keyword."""


class Term(Protocol):
    def __call__(self, X: Any, **arguments: Any) -> Tensor: ...


class Factory(Protocol):
    term: Term
    """The same prior, with no likelihood."""

    def __call__(self, X: Any, y: Any = None, **arguments: Any) -> pm.Model: ...


def factory(define: Definition) -> Factory:
    """For one response, or a copy for each. The factory has the definition's name and docstring."""
    return _compose(define, separate_responses)


def conjugate_factory(define: Definition) -> Factory:
    """For one response or several, with a conjugate prior on the noise."""
    return _compose(define, conjugate_responses)


def _compose(define: Definition, read: Callable[..., Responses]) -> Factory:
    own = _keywords(define)
    data = list(inspect.signature(read).parameters.values())[:2]
    # Every argument is spelled out, for ``help``, completion and typo errors.
    keywords = own | _keywords(read) | _keywords(prepare)
    signature = inspect.Signature([*data, *keywords.values()], return_annotation=pm.Model)

    @functools.wraps(define, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
    def composed(*args: Any, **kwargs: Any) -> pm.Model:
        given, tensors = read_tensors(_bound(define, signature, args, kwargs))
        arguments = {
            key: value for key, value in given.items() if key not in ("X", "y", "background", *BY_ROW)
        }
        model = pm.Model.get_context(error_if_none=False)
        with one_thread(), pm.Model() if model is None else model as model:
            description = _define(define, read, given)
            if description.prior is BASELINE:
                arguments = {key: value for key, value in arguments.items() if key in _keywords(prepare)}
            add_regression(replace(description, arguments=arguments), tensors)
        return model

    vars(composed).update(__signature__=signature, term=_term(define, read is conjugate_responses))
    return cast(Factory, composed)


def _define(define: Definition, read: Callable[..., Responses], given: dict[str, Any]) -> Description:
    """The data and the prior, before any of their variables are in the model."""
    own = _keywords(define)
    hyperparameters = symbolic(given, [*own, *SHARED])
    given = given | typical(hyperparameters)
    responses = read(**{key: value for key, value in given.items() if key not in own})
    if not responses.first.p:
        responses = replace(responses, noise_scale=None) if responses.names is None else responses
        return Description(responses, BASELINE, hyperparameters=hyperparameters)
    prior = define(responses.setting, **{key: given[key] for key in own if key in given})
    kept = responses.setting.kept
    for name in {"log_odds", "s", "b"}.intersection(hyperparameters):  # They may go by column of X.
        if hyperparameters[name].ndim and not kept.is_whole:
            hyperparameters[name] = hyperparameters[name][kept.positions]
            given[name] = given[name][kept.positions]
    if of_prior := {name: given[name] for name in hyperparameters if name in own}:
        prior = prior.given(**of_prior)
    return Description(responses.under(prior), prior, hyperparameters=hyperparameters)


def _term(define: Definition, conjugate: bool) -> Term:
    own = _keywords(define)
    X, *shared = inspect.signature(prepare_term).parameters.values()
    name = inspect.Parameter("name", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=str | None)
    signature = inspect.Signature([X, *own.values(), *shared, name], return_annotation=Tensor)

    def term(*args: Any, **kwargs: Any) -> Tensor:
        if pm.Model.get_context(error_if_none=False) is None:
            raise TypeError(
                f"A term adds to an open model. Call {define.__name__} inside `with pm.Model():`."
            )
        given, tensors = read_tensors(_bound(define, signature, args, kwargs))
        submodel = given.pop("name", None)
        with one_thread(), nullcontext() if submodel is None else pm.Model(submodel):
            description = _define(define, functools.partial(no_response, conjugate=conjugate), given)
            has_unit = given.get("unit") is not None or not description.design.columns.are_individuals
            return add_term(description, tensors, has_unit=has_unit)

    term.__name__ = term.__qualname__ = define.__name__
    term.__module__ = "shrinkzoo.terms"
    term.__doc__ = f"The prior of ``models.{define.__name__}`` as a term: it returns the tensor X beta."
    vars(term).update(__signature__=signature)
    return term


def _bound(define: Definition, signature: inspect.Signature, args: Any, kwargs: Any) -> dict[str, Any]:
    try:
        bound = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        raise TypeError(f"{define.__name__}() {error}") from None
    return {key: list(value) if isinstance(value, Iterator) else value for key, value in bound.items()}


def _keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: each for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
