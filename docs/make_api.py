"""Write api.md from the docstrings. A test checks that it is current."""

import inspect
import re
from pathlib import Path
from typing import Any

import shrinkzoo as sz

MODULES = ["models", "terms", "", "em", "plots", "graphs", "readers", "datasets", "estimators"]


def _public(module: Any) -> list[tuple[str, Any]]:
    own = [
        name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
    ]
    names = [name for name in getattr(module, "__all__", own) if not name.startswith("_")]
    repeated = sz.__all__ if module in (sz.models, sz.em) else []
    return [
        (name, value) for name in names if callable(value := getattr(module, name)) and name not in repeated
    ]


def _signature(value: Any) -> str:
    function = getattr(value, "dist", value)  # A distribution's arguments are those of its ``dist``.
    if inspect.isclass(function) and (
        issubclass(function, Warning) or hasattr(function, "__dataclass_fields__")
    ):
        return ""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))


def _markdown(text: str) -> str:
    text = re.sub(r"^(\w+)\n-+\n", r"*\1*\n\n", inspect.cleandoc(text), flags=re.MULTILINE)
    text = re.sub(r"^(\S[^\n`]{0,60})\n    (?=\S)", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^    ", "  ", text, flags=re.MULTILINE).replace("``", "`")
    return re.sub(r"(?<=\w)\*\*(?=[\w(])", "^", text)


def _entry(path: str, value: Any) -> list[str]:
    lines = [
        f"### `{path}`",
        *([f"`{path.rpartition('.')[2]}{_signature(value)}`"] if _signature(value) else []),
    ]
    lines += [_markdown(value.__doc__)] if value.__doc__ else []
    members = vars(value).items() if inspect.isclass(value) else []
    methods = [
        f"- `.{name}{'' if isinstance(each, property) else _signature(each)}`: "
        + inspect.cleandoc(each.__doc__).splitlines()[0].replace("``", "`")
        for name, each in members
        if not name.startswith("_")
        and (inspect.isfunction(each) or isinstance(each, property))
        and each.__doc__
    ]
    return lines + (["\n".join(methods)] if methods else [])


def reference() -> str:
    parts = ["# API reference", "Made from the docstrings by `make docs`."]
    for name in MODULES:
        module, prefix = getattr(sz, name) if name else sz, f"sz.{name}".rstrip(".")
        parts += [f"## `{prefix}`", _markdown(module.__doc__ or "")]
        parts += [line for key, value in _public(module) for line in _entry(f"{prefix}.{key}", value)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), "utf-8")
