"""The package's shape, and its docstrings."""

import ast
import doctest
import inspect
import math
import re
from collections import defaultdict

import pytest
import torch

import torch_srnl
from tests.support import ROOT, pyro_or_skip, run_python

MADE_BY_THE_PACKAGE = {"SamplerWarning", "Samples"}
LAYERS = re.findall(
    r"`([a-z]+)(?:\.py)?`[ ,]",
    "".join(re.findall(r"^\| `.*?\|", (ROOT / "docs/contributing.md").read_text(), re.M)),
)


def test_importing_loads_nothing_heavy():
    loaded = run_python("-c", "import sys, torch_srnl; print(*sys.modules)").split()
    assert not {"pandas", "sklearn", "matplotlib", "tensorboard", "arviz", "triton"} & set(loaded)


def test_imports_point_upward():
    for path in (ROOT / "torch_srnl").glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_srnl"):
                imported = node.module.split(".")[1]
                assert LAYERS.index(imported) <= LAYERS.index(package_of(path)), path


def package_of(path):
    return path.relative_to(ROOT / "torch_srnl").parts[0]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(source):
    """Those that a module defines, and those that it reaches for in other objects and modules."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            assigned_to_self = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if assigned_to_self else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    return set(filter(is_private, defined)), set(filter(is_private, used))


def trespasses(sources):
    """Private names that a package uses, and that only other packages define."""
    defined, used = defaultdict(set), defaultdict(set)
    for package, source in sources:
        definitions, uses = private_names(source)
        defined[package] |= definitions
        used[package] |= uses
    ours = set().union(*defined.values())
    return [(package, name) for package in used for name in used[package] & ours - defined[package]]


def test_no_package_touches_the_private_members_of_another():
    paths = (ROOT / "torch_srnl").rglob("*.py")
    assert trespasses((package_of(path), path.read_text()) for path in paths) == []
    example = [("a", "class A:\n  def __init__(self): self._x = 1"), ("b", "A()._x")]
    assert trespasses(example) == [("b", "_x")]


@pytest.mark.parametrize("name", torch_srnl.__all__)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "sample_pyro":
        pyro_or_skip()
    names = {"torch": torch, "math": math} | {k: getattr(torch_srnl, k) for k in torch_srnl.__all__}
    example = doctest.DocTestParser().get_doctest(names[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", sorted(set(torch_srnl.__all__) - MADE_BY_THE_PACKAGE))
def test_each_public_argument_is_typed_and_explained(name):
    member = getattr(torch_srnl, name)
    for parameter in inspect.signature(member).parameters.values():
        assert parameter.annotation not in (parameter.empty, "Any", "Any | None")
        assert re.search(rf"^ +(\w+, )*{parameter.name}(, \w+)*: ", member.__doc__, re.M), parameter
