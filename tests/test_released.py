"""A program that follows the latest release's manual still runs. Defaults, and all else, may change."""

import json
from pathlib import Path

from helpers import interface

RELEASED = json.loads((Path(__file__).parent / "data" / "released_interface.json").read_text("utf-8"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def breaks(old, new):
    """How a call that suited the ``old`` parameters could fail under the ``new``."""
    found = []
    for place, (name, kind, _) in enumerate(old):
        if name not in [each[0] for each in new]:
            found.append(f"{name} is gone")
        elif kind in BY_POSITION and new[place][:2] != [name, kind]:
            found.append(f"{name} has moved")
    required = {name for name, _, optional in old if not optional}
    added = [name for name, _, optional in new if not optional and name not in required]
    return found + [f"{name} is now required" for name in added]


def test_every_name_and_signature_still_works():
    pinned, now = RELEASED["names"], interface.names()
    assert set(pinned) - set(now) == set()
    assert {name: found for name, old in pinned.items() if old and (found := breaks(old, now[name]))} == {}


def test_every_command_and_flag_still_works():
    now = interface.flags()
    for name, old in RELEASED["flags"].items():
        assert now[name]["arguments"][: len(old["arguments"])] == old["arguments"]
        assert set(now[name]["options"]) >= set(old["options"])
        assert set(now[name]["required"]) <= set(old["required"])


def test_a_break_is_noticed():
    X, draws = ["X", "POSITIONAL_OR_KEYWORD", False], ["draws", "POSITIONAL_OR_KEYWORD", True]
    assert breaks([X, draws], [X, draws, ["thin", "KEYWORD_ONLY", True]]) == []
    assert breaks([X, draws], [X]) == ["draws is gone"]
    assert breaks([X, draws], [X, ["draws", "KEYWORD_ONLY", True]]) == ["draws has moved"]
    assert breaks([X, draws], [X, [*draws[:2], False]]) == ["draws is now required"]
    assert breaks([X], [X, ["y", "KEYWORD_ONLY", False]]) == ["y is now required"]
