"""Remember what is slow to work out from some data, for as long as the data live."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, Generic, TypeVar, cast
from weakref import WeakKeyDictionary

Value = TypeVar("Value")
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


class Later(Generic[Value]):
    """A value that is worked out when it is first asked for, or pickled. What that needed is then let go."""

    def __init__(self, compute: Callable[[], Value]) -> None:
        self.compute = compute

    @classmethod
    def known(cls, value: Value) -> "Later[Value]":
        return cls(lambda: value)

    def __call__(self) -> Value:
        value = self.compute()
        self.compute = lambda: value
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Later.known, (self(),)
