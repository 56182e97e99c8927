"""Every call that a release accepted is still accepted, and means the same."""

import json

import pytest

from tests.release.surface import REQUIRED, describe, describe_command_line
from tests.support import FIXTURES

RELEASED = json.loads((FIXTURES / "interface-5820dfe.json").read_text())


def breaks(released, present):
    """What a caller of the released signature would find changed."""
    if "property" in (released, present):
        return [] if released == present else ["a property and a method are not interchangeable"]
    found = [f"{entry} is gone or changed" for entry in released if entry not in present]
    positional = [entry for entry in released if entry[1] == "POSITIONAL_OR_KEYWORD"]
    if present[: len(positional)] != positional:
        found.append("the order has changed")
    added = [entry for entry in present if entry not in released]
    return found + [
        f"{name} is new and required"
        for name, kind, default in added
        if default == REQUIRED and not kind.startswith("VAR_")
    ]


@pytest.mark.parametrize("path", RELEASED["python"])
def test_a_public_signature_has_only_gained_options(path):
    assert breaks(RELEASED["python"][path], describe(path)) == []


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "2"]], True),
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", REQUIRED]], False),
        ([["b", "POSITIONAL_OR_KEYWORD", "2"], ["a", "POSITIONAL_OR_KEYWORD", "1"]], False),
        ([["a", "POSITIONAL_OR_KEYWORD", "2"]], False),
        ([["a", "KEYWORD_ONLY", "1"]], False),
        ([], False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(changed, compatible):
    assert (not breaks([["a", "POSITIONAL_OR_KEYWORD", "1"]], changed)) == compatible


def test_the_command_line_keeps_its_flags_defaults_and_choices():
    present = describe_command_line()
    for flag, released in RELEASED["command line"].items():
        assert present[flag]["default"] == released["default"], flag
        assert set(released["choices"]) <= set(present[flag]["choices"]), flag
    added = set(present) - set(RELEASED["command line"])
    assert [flag for flag in added if present[flag]["default"] == REQUIRED] == []
