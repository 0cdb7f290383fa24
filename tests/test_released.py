"""A program written against a release still runs. Its saved files are opened in the tests of storage."""

import json
from pathlib import Path

import pytest

from helpers import interface

RELEASES = {
    path.stem: json.loads(path.read_text("utf-8"))
    for path in (Path(__file__).parent / "data" / "interface").glob("*.json")
}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def breaks(old, new):
    """How a call that suited the ``old`` parameters could fail or change under the ``new``."""
    now = {name: (kind, default) for name, kind, default in new}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            found.append(f"{name} is gone")
        elif kind in BY_POSITION and new[place][:2] != [name, kind]:
            found.append(f"{name} has moved")
        elif default is not None and now[name][1] != default:
            found.append(f"{name} has another default")
    optional = {name for name, _, default in old if default is not None}
    required = {name for name, _, _ in old} - optional
    added = [name for name, kind, default in new if default is None and not kind.startswith("VAR")]
    return found + [f"{name} is now required" for name in added if name not in required]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_signature_still_works(release):
    pinned, now = RELEASES[release]["names"], interface.names()
    assert set(pinned) - set(now) == set()
    assert {name: found for name, old in pinned.items() if old and (found := breaks(old, now[name]))} == {}


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_and_flag_still_works(release):
    now = interface.flags()
    for name, old in RELEASES[release]["flags"].items():
        assert now[name]["arguments"][: len(old["arguments"])] == old["arguments"]
        assert set(now[name]["options"]) >= set(old["options"])
        assert set(now[name]["required"]) <= set(old["required"])


def test_a_break_is_noticed():
    X, draws = ["X", "POSITIONAL_OR_KEYWORD", None], ["draws", "POSITIONAL_OR_KEYWORD", "1000"]
    assert RELEASES
    assert breaks([X, draws], [X, draws, ["thin", "KEYWORD_ONLY", "1"]]) == []
    assert breaks([X, draws], [X]) == ["draws is gone"]
    assert breaks([X, draws], [X, ["draws", "KEYWORD_ONLY", "1000"]]) == ["draws has moved"]
    assert breaks([X, draws], [X, [*draws[:2], "500"]]) == ["draws has another default"]
    assert breaks([X], [X, ["y", "KEYWORD_ONLY", None]]) == ["y is now required"]
