"""Every call that a release accepted is still accepted, and means the same."""

import json

import pytest

from tests.release.surface import REQUIRED, describe, describe_command_line
from tests.support import FIXTURES
from torch_srnl import cli

PARSER = cli._parser()
RELEASES = {
    commit: json.loads((FIXTURES / f"interface-{commit}.json").read_text())
    for commit in ("5820dfe", "3e75cf4")
}


def breaks(released, present):
    """What a caller of the released signature would find changed."""
    if "property" in (released, present):
        return [] if released == present else ["a property and a method are not interchangeable"]
    # Every released call passes a required argument, so giving it a default changes none.
    present = [
        [name, kind, REQUIRED if [name, kind, REQUIRED] in released else default]
        for name, kind, default in present
    ]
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


@pytest.mark.parametrize("release", RELEASES)
def test_the_public_signatures_have_only_gained_options(release):
    signatures = RELEASES[release]["python"]
    found = {path: breaks(signature, describe(path)) for path, signature in signatures.items()}
    assert {path: changes for path, changes in found.items() if changes} == {}


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "2"]], True),
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", REQUIRED]], False),
        ([["b", "POSITIONAL_OR_KEYWORD", "2"], ["a", "POSITIONAL_OR_KEYWORD", "1"]], False),
        ([["a", "POSITIONAL_OR_KEYWORD", "2"]], False),
        ([["a", "KEYWORD_ONLY", "1"]], False),
        ([["a", "POSITIONAL_OR_KEYWORD", REQUIRED]], False),
        ([], False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(changed, compatible):
    assert (not breaks([["a", "POSITIONAL_OR_KEYWORD", "1"]], changed)) == compatible


@pytest.mark.parametrize("release", RELEASES)
def test_the_command_line_keeps_its_flags_defaults_and_choices(release):
    present, flags = describe_command_line(), RELEASES[release]["command line"]
    for flag, released in flags.items():
        assert present[flag]["default"] == released["default"], flag
        assert set(released["choices"]) <= set(present[flag]["choices"]), flag
    added = set(present) - set(flags)
    assert [flag for flag in added if present[flag]["default"] == REQUIRED] == []


def parsed(command, flag):
    """What the command line makes of a flag: with no value, or else with one that suits most."""
    needed = {"demo": [], "fit": ["file", "--target", "y"], "predict": ["run", "file"]}[command]
    outcomes = []
    for value in ([], ["1"]):
        try:
            outcomes.append(PARSER.parse_args([command, *needed, flag, *value]))
        except ValueError as error:
            outcomes.append(str(error))
    return outcomes


@pytest.mark.parametrize("release", RELEASES)
def test_an_abbreviation_keeps_its_meaning_beside_newer_flags(release):
    flags = [flag for flag in RELEASES[release]["command line"] if " --" in flag]
    for flag in (flag for flag in flags if not flag.endswith("--help")):
        command, whole = flag.split()
        for typed in (whole[:end] for end in range(3, len(whole))):
            if sum(other.startswith(f"{command} {typed}") for other in flags) == 1:
                assert parsed(command, typed) == parsed(command, whole), (command, typed)
