"""The interface as plain data. Run this file, in a release's checkout, to print what its manual shows."""

import dataclasses
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import typer

MODULES = ["", "datasets", "em", "estimators", "graphs", "models", "plots", "readers", "samplers", "terms"]


def _parameters(function):
    """Each one's name, its kind, and whether it may be left out."""
    return [
        [p.name, p.kind.name, p.default is not p.empty or p.kind.name.startswith("VAR")]
        for p in inspect.signature(function).parameters.values()
    ]


def _is_ours(value):
    return getattr(value, "__module__", "").startswith("shrinkzoo")


def _members(cls):
    """The public attributes that this package gives a class, with the parameters of the methods."""
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(cls):  # Users are given these, and do not make them.
        names.discard("__init__")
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
    group = typer.main.get_command(import_module("shrinkzoo_cli").app)
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "required": [p.name for p in command.params if p.required],
            "options": sorted(s for p in command.params for s in (*p.opts, *p.secondary_opts) if s[0] == "-"),
        }
        for name, command in {"": group, **group.commands}.items()
    }


def documented(root):
    """Of ``names``, those in the API reference, with the attributes that the manual's code mentions."""
    pages = [root / "README.md", *root.glob("docs/*.md")]
    code = " ".join(
        re.findall(r"```.*?```|`.*?`", "\n".join(page.read_text("utf-8") for page in pages), re.S)
    )
    words = {"__init__", *re.findall(r"[.`](\w+)", code)}
    reference = (root / "docs" / "api.md").read_text("utf-8")
    listed = {f"shrinkzoo.{name}" for name in re.findall(r"`sz\.([\w.]+)`", reference)}
    everything = names()

    def is_shown(path):
        owner, _, member = path.rpartition(".")
        return path in listed or (owner in listed and owner.split(".")[-1][0].isupper() and member in words)

    return {path: parameters for path, parameters in everything.items() if is_shown(path)}


if __name__ == "__main__":
    entries = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in documented(Path()).items()]
    print('{"flags":', json.dumps(flags()), ',\n"names": {\n' + ",\n".join(entries), "\n}}")
