"""The public interface as plain data. ``python tests/helpers/interface.py`` prints it, to pin a release."""

import dataclasses
import inspect
import json
from importlib import import_module

import typer

MODULES = ["", "datasets", "em", "estimators", "graphs", "models", "plots", "readers", "samplers", "terms"]


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _is_ours(value):
    return getattr(value, "__module__", "").startswith("shrinkzoo")


def _members(cls):
    """The public attributes that this package gives a class, with the parameters of the methods."""
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    members = {}
    for name in sorted(name for name in names if name == "__init__" or not name.startswith("_")):
        value = getattr(cls, name)
        members[name] = _parameters(value) if inspect.isroutine(value) else None
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else []
    return members | {field.name: None for field in fields}


def names():
    """Each public name, and its parameters if it is a function or a method."""
    found = {}
    for suffix in MODULES:
        module = import_module(f"shrinkzoo.{suffix}".rstrip("."))
        defined = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__]
        for name in getattr(module, "__all__", [name for name in defined if not name.startswith("_")]):
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = _parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": each for member, each in _members(value).items()}
    return found


def flags():
    """For each command, its arguments in order, and the spellings of its options."""
    group = typer.main.get_command(import_module("shrinkzoo.cli").app)
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "required": [p.name for p in command.params if p.required],
            "options": sorted(s for p in command.params for s in (*p.opts, *p.secondary_opts) if s[0] == "-"),
        }
        for name, command in {"": group, **group.commands}.items()
    }


if __name__ == "__main__":
    entries = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in names().items()]
    print('{"flags":', json.dumps(flags()), ',\n"names": {\n' + ",\n".join(entries), "\n}}")
