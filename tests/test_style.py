"""Rules of plain code that ruff does not have."""

import ast

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "botorch_ext"


def packs_assignments(node):
    if not isinstance(node, ast.Assign):
        return False
    return isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)


def has_a_conditional_argument(node):
    if not isinstance(node, ast.Call):
        return False
    arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
    return any(isinstance(argument, ast.IfExp) for argument in arguments)


def probes_for_an_attribute(node):
    """`hasattr`, or `getattr` with a default, stands in for a contract. Dunders are Python's."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return False
    is_probe = node.func.id == "hasattr" or (node.func.id == "getattr" and len(node.args) == 3)
    return is_probe and not ast.unparse(node.args[1]).startswith("'__")


@pytest.mark.parametrize(
    ("breaks_the_rule", "allowed_in"),
    [
        (packs_assignments, ()),
        (has_a_conditional_argument, ()),
        (probes_for_an_attribute, ("_botorch.py", "internals.py")),
    ],
)
def test_no_line_breaks_the_rule(breaks_the_rule, allowed_in):
    places = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if path.name not in allowed_in and breaks_the_rule(node)
    ]
    assert not places
