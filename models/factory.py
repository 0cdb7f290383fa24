"""Turn the definition of a prior into a factory, which composes it with a family and data."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import pymc as pm

from shrinkzoo.models.data.design import prepare
from shrinkzoo.models.data.responses import Responses, conjugate_responses, one_response
from shrinkzoo.models.regression import build
from shrinkzoo.models.term import Prior

BY_ROW = ("covariates", "offset", "trials")
Definition = Callable[..., Prior]
"""Takes a ``Setting``, and then the prior's own arguments by keyword."""


class Factory(Protocol):
    def __call__(self, X: Any, y: Any, **arguments: Any) -> pm.Model: ...


def factory(define: Definition) -> Factory:
    """For one response. The factory has the definition's name and docstring."""
    return _compose(define, one_response)


def conjugate_factory(define: Definition) -> Factory:
    """For one response or several, with a conjugate prior on the noise."""
    return _compose(define, conjugate_responses)


def _compose(define: Definition, read: Callable[..., Responses]) -> Factory:
    own = _keywords(define)
    data = list(inspect.signature(prepare).parameters.values())[:2]
    # Every argument is spelled out, for ``help``, completion and typo errors.
    keywords = own | _keywords(read) | _keywords(prepare)
    signature = inspect.Signature([*data, *keywords.values()], return_annotation=pm.Model)

    @functools.wraps(define, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
    def composed(*args: Any, **kwargs: Any) -> pm.Model:
        try:
            bound = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{define.__name__}() {error}") from None
        given = {key: list(value) if isinstance(value, Iterator) else value for key, value in bound.items()}
        responses = read(**{key: value for key, value in given.items() if key not in own})
        prior = define(responses.setting, **{key: given[key] for key in own if key in given})
        arguments = {key: value for key, value in given.items() if key not in ("X", "y", *BY_ROW)}
        return build(responses, prior, arguments)

    composed.__signature__ = signature  # type: ignore[attr-defined]
    return composed


def _keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: each for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
