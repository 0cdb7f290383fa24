"""Labels and attributes that NetCDF has no type for. They are written as JSON, beside a readable form."""

import datetime
import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.models.inputs.tables import as_labels

LABELS = "shrinkzoo_labels"
ATTRIBUTES = "shrinkzoo_attributes"


def encode(group: xr.Dataset) -> xr.Dataset:
    group = group.copy().drop_encoding()
    exact = {}
    for name, index in list(group.indexes.items()):
        if isinstance(index, pd.MultiIndex) and name in group.dims:
            group = group.drop_vars([name, *index.names])
        elif name not in group.dims or (isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufM"):
            continue
        if not all(isinstance(label, str) and label and "\0" not in label for label in index):
            exact[str(name)] = [_to_json(label) for label in index]
        texts = [_readable(label) for label in index]
        group = group.assign_coords({name: np.array(texts, dtype=object if texts else str)})
    for name, coordinate in list(group.coords.items()):
        if coordinate.ndim == 0 and coordinate.dtype.kind == "O":  # What selecting one label leaves.
            exact[str(name)] = [_to_json(coordinate.item())]
            group = group.assign_coords({name: _readable(coordinate.item())})
    for name, variable in group.data_vars.items():
        if variable.dtype.kind == "O" and not all(isinstance(value, str) for value in variable.values.flat):
            raise ValueError(f"{name} holds Python objects, which NetCDF cannot. Drop it before saving.")
    for holder in _holders(group):
        odd = {key: _to_json(value) for key, value in holder.attrs.items() if not _is_plain(value)}
        plain = {key: value for key, value in holder.attrs.items() if key not in odd}
        holder.attrs = plain | ({ATTRIBUTES: json.dumps(odd)} if odd else {})
    return group.assign_attrs({LABELS: json.dumps(exact)} if exact else {})


def decode(group: xr.Dataset) -> xr.Dataset:
    group = group.drop_encoding()
    exact = json.loads(group.attrs.pop(LABELS, "{}"))
    for holder in _holders(group):
        holder.attrs |= {k: _from_json(v) for k, v in json.loads(holder.attrs.pop(ATTRIBUTES, "{}")).items()}
    for name, labels in exact.items():
        values = as_labels(map(_from_json, labels)).reshape(group[name].shape)
        group = group.assign_coords({name: xr.Variable(group[name].dims, values)})
    return group


def _readable(label: Any) -> str:
    return str(label).replace("\0", " ") or " "


def _holders(group: xr.Dataset) -> list[Any]:
    return [group, *group.variables.values()]


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float | np.number) and not isinstance(value, bool)


def _to_json(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_to_json(each) for each in value]
    if isinstance(value, tuple):
        return {"tuple": _to_json(list(value))}
    if isinstance(value, dict):
        return {"dict": [_to_json([key, each]) for key, each in value.items()]}
    if isinstance(value, pd.Interval):
        return {"interval": _to_json([value.left, value.right, value.closed])}
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    return str(value)


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, contents),) = value.items()
    makers: dict[str, Any] = {
        "tuple": tuple,
        "dict": dict,
        "time": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "interval": lambda parts: pd.Interval(*parts),
    }
    return makers[kind](_from_json(contents))
