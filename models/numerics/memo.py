"""Remember what is slow to work out from some data, for as long as the data live."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

Function = TypeVar("Function", bound=Callable[..., Any])


def remembered(function: Function) -> Function:
    """The first argument is the data. The result must not refer to it, or neither would ever be freed."""
    known: WeakKeyDictionary[Any, dict[tuple[Hashable, ...], Any]] = WeakKeyDictionary()

    @wraps(function)
    def recall(data: Any, *others: Hashable) -> Any:
        found = known.setdefault(data, {})
        if others not in found:
            found[others] = function(data, *others)
        return found[others]

    return cast(Function, recall)
