"""The public interface as plain data. Run this file to print it, when a release is to be pinned."""

import argparse
import inspect
import json

import torch_srnl
from torch_srnl import cli

SET_METHODS = ("project", "contains", "equalities")
"""A set's other methods serve the samplers, and are not public. Nor are a skew's or a D's."""

OPERATORS = ("Skew", "Preconditioner")
REQUIRED = "required"


def describe_signature(function):
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def public_members(cls):
    """The names that the package defines, as opposed to those of torch and scikit-learn."""
    if issubclass(cls, torch_srnl.Constraint):
        return SET_METHODS
    if cls.__name__.endswith(OPERATORS):
        return ()
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torch_srnl")]
    special = ("__call__", "__len__", "__getitem__", "__iter__", "__enter__", "__exit__")
    return sorted(
        name
        for base in ours
        for name, member in vars(base).items()
        if (inspect.isfunction(member) or isinstance(member, property))
        and (not name.startswith("_") or name in special)
        and not name.startswith("set_")  # scikit-learn generates these
    )


def describe(path):
    """The signature at a dotted path below the package, or "property"."""
    member = torch_srnl
    for name in path.split("."):
        member = getattr(member, name)
    if isinstance(member, property):
        return "property"
    return [] if member is torch_srnl.SamplerWarning else describe_signature(member)


def describe_python():
    paths = []
    for name in torch_srnl.__all__:
        member = getattr(torch_srnl, name)
        methods = public_members(member) if inspect.isclass(member) else ()
        paths += [name, *(f"{name}.{method}" for method in methods)]
    return {path: describe(path) for path in paths}


def describe_command_line():
    [commands] = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "default": REQUIRED if action.required else repr(action.default),
            "choices": sorted(action.choices or ()),
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    sections = {"python": describe_python(), "command line": describe_command_line()}
    blocks = [
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in sections.items()
    ]
    print("{" + ",\n".join(blocks) + "}")
