"""Reading the first version of a formula's JSON, which held formulaic's own state of each transform."""

from collections.abc import Iterator
from typing import Any

from shrinkzoo.formulas.transforms import Learnt


def from_first_version(description: dict[str, Any]) -> dict[str, Any]:
    for part in description["parts"]:
        part["learnt"] = [learnt for state in part.pop("states") for learnt in _learnt(_unpacked(state))]
    return description


def _learnt(state: dict[Any, Any]) -> Iterator[Learnt]:
    """For each column that the transform was given. The keys tell which transform it was."""
    if "ddof" in state:
        origin, unit = state["center"], state["scale"]
        yield {"origin": 0.0 if origin is None else origin, "unit": 1.0 if unit is None else unit}
    elif "alpha" in state:
        centres, squares = ([value for _, value in sorted(state[key].items())] for key in ("alpha", "norms2"))
        yield {"centres": centres, "squares": squares}
    elif "knots" in state or not state:
        yield {key: state[key] for key in ("knots", "constraints") if key in state}
    else:
        for column in state.values():
            yield from _learnt(column)


def _unpacked(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    return state["array"] if "array" in state else {key: _unpacked(value) for key, value in state["items"]}
