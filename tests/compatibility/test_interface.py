"""A program written against a release keeps working."""

import json
from pathlib import Path

import interface
import pytest

RELEASED = json.loads((Path(__file__).parent / "released/interface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def breaks(released, present):
    """List how a call that suited the released signature could now fail, or mean something else."""
    found = []
    places = {name: place for place, (name, _, _) in enumerate(present)}
    for place, (name, kind, default) in enumerate(released):
        if name not in places:
            found.append(f"{name} is gone")
            continue
        _, present_kind, present_default = present[places[name]]
        if kind in POSITIONAL and (places[name], present_kind) != (place, kind):
            found.append(f"{name} has moved")
        if default is not None and present_default != default:
            found.append(f"{name} has another default")
    known = {name for name, _, _ in released}
    for name, kind, default in present:
        if name not in known and default is None and not kind.startswith("VAR_"):
            found.append(f"{name} is new and required")
    return found


@pytest.fixture(scope="module")
def present(released_kinds):
    return interface.describe(released_kinds)


def test_each_kind_of_break_is_noticed():
    def released(data, alpha=0.05, *, seed=None): ...
    def extended(data, alpha=0.05, *, seed=None, more=1): ...
    def broken(alpha=0.1, data=None, *, more): ...

    before = interface.signature(released)
    assert breaks(before, interface.signature(extended)) == []
    assert breaks(before, interface.signature(broken)) == [
        "data has moved",
        "alpha has moved",
        "alpha has another default",
        "seed is gone",
        "more is new and required",
    ]


def test_released_names_keep_their_arguments(present):
    assert RELEASED["names"].keys() <= present["names"].keys()
    for name, signature in RELEASED["names"].items():
        assert signature is None or breaks(signature, present["names"][name]) == [], name


def test_released_results_keep_their_attributes_and_methods(present):
    for kind, members in RELEASED["objects"].items():
        now = present["objects"][kind]
        assert members.keys() <= now.keys(), kind
        for name, signature in members.items():
            assert signature is None or breaks(signature, now[name]) == [], (kind, name)


def test_released_flags_remain(present):
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(present["flags"][command])
