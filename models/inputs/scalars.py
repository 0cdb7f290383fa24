"""Check an argument that is a number, a pair or one of a few words."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from shrinkzoo.models.inputs.tables import listed


def as_number(value: Any, name: str, *, allow_zero: bool = False, allow_infinite: bool = False) -> float:
    """Check a positive scalar hyperparameter."""
    number = _as_float(value, name)
    in_range = number >= 0 if allow_zero else number > 0
    if not in_range or (np.isinf(number) and not allow_infinite):
        wanted = ("zero or more" if allow_zero else "positive") + ("" if allow_infinite else " and finite")
        raise ValueError(f"{name} must be {wanted}, not {value}.")
    return number


def as_real(value: Any, name: str) -> float:
    """Check a finite scalar of either sign."""
    number = _as_float(value, name)
    if not np.isfinite(number):
        raise ValueError(f"{name} must be finite, not {value}.")
    return number


def _as_float(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    return float(value)


def as_pair(value: Any, name: str, parts: tuple[str, str]) -> tuple[float, float]:
    """Check two positive numbers, such as a gamma prior's shape and rate."""
    if np.shape(value) != (2,):
        raise TypeError(f"{name} must be a pair ({', '.join(parts)}), not {value!r}.")
    return as_number(value[0], f"{name}'s {parts[0]}"), as_number(value[1], f"{name}'s {parts[1]}")


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Check a whole-number setting."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {type(value).__name__}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def as_probability(value: Any, name: str) -> float:
    """Check a number strictly between 0 and 1."""
    number = as_number(value, name)
    if number >= 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}.")
    return number


def tail_outside(probability: Any, name: str) -> float:
    """Check the probability of a central interval, and give what lies beyond each end."""
    return (1 - as_probability(probability, name)) / 2


def as_choice(value: Any, name: str, options: Iterable[str]) -> str:
    """Check an argument that takes one of a few words."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listed(options, len(options))}, not {value!r}.")
    return value


def as_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
