"""Rules for the package's files. `make lint` checks the direction of its imports."""

import ast
import collections

import pytest
from launch import ROOT

MODULES = sorted((ROOT / "whdg_fenicsx").rglob("*.py"))
# DOLFINx and UFL offer these in no other way.
FOREIGN = {"_cpp_object", "_ufl_expr_reconstruct_"}


def private_names_of_others(source):
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if getattr(node.value, "id", None) == "self"}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    used = {node.attr for node in attributes} - own
    used |= {alias.name for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names}
    return {name for name in used - FOREIGN if name.startswith("_") and not name.endswith("__")}


@pytest.mark.parametrize("source", ["from a import _b", "def f(a): return a._b"])
def test_the_search_finds_a_private_name(source):
    assert private_names_of_others(source) == {"_b"}


def test_no_module_reaches_into_another():
    found = {path.name: private_names_of_others(path.read_text()) for path in MODULES}
    assert not {name: private for name, private in found.items() if private}


def test_modules_have_names_of_their_own():
    stems = collections.Counter(path.stem.removesuffix("s") for path in MODULES)
    assert [stem for stem, count in stems.items() if count > 1] == ["__init__"]
