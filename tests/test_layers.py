"""Imports point down, and enter a package through its __init__."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sktkaczmarz"
# From the bottom up. What is not listed, in each folder, stands at `None`.
LAYERS = {
    (): [
        {"_common"},
        {"algebra"},
        {"theory", "datasets"},
        {"solver"},
        {"_inputs"},
        None,
        {"experiments", "imaging", "plot"},
    ],
    ("solver",): [
        {"_compile"},
        {"_intrinsics"},
        {"_vectors"},
        {"data"},
        {"systems"},
        {"_settings"},
        {"_report"},
        {"spectral"},
        {"proximal"},
        {"kaczmarz"},
        {"_options"},
        {"_route"},
        None,
    ],
}


def imports(path):
    """Yield the path of each module of the package that a file imports from."""
    here = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("sktkaczmarz") for alias in node.names)
        if isinstance(node, ast.ImportFrom) and node.level:
            yield (*here[: len(here) - node.level + 1], *node.module.split("."))
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("sktkaczmarz")


def height(layers, name):
    listed = [i for i, names in enumerate(layers) if names and name in names]
    return listed[0] if listed else layers.index(None)


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.rglob("*.py")), ids=lambda p: str(p.relative_to(PACKAGE))
)
def test_a_file_imports_only_what_is_below_it_and_offered(path):
    own = path.relative_to(PACKAGE).with_suffix("").parts
    for target in imports(path):
        folder = target[:-1]
        assert own[: len(folder)] == folder, f"{target} is private to its package"
        if folder in LAYERS:
            layers = LAYERS[folder]
            assert height(layers, target[-1]) <= height(layers, own[len(folder)]), (
                target
            )


def test_no_two_classes_share_a_name():
    names = [
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    ]
    assert {name for name in names if names.count(name) > 1} == set()
