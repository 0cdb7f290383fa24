"""The factories, by name."""

import inspect
from collections.abc import Callable
from typing import Any

import pymc as pm

from shrinkzoo import models
from shrinkzoo.models.inputs.scalars import as_choice

PRIORS = [name for name in models.__all__ if name.islower()]


def as_factory(prior: str | Callable[..., pm.Model]) -> Callable[..., pm.Model]:
    return prior if callable(prior) else getattr(models, as_choice(prior, "prior", PRIORS))


def takes(prior: str | Callable[..., Any], argument: str) -> bool:
    return argument in inspect.signature(as_factory(prior)).parameters
