"""Imports point only downwards, and every public name is documented."""

import ast
import inspect
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import napari_massreg

PACKAGE = Path(napari_massreg.__file__).parent
LAYERS = [  # from the top, as in docs/development.md
    {"viewer", "cli", "files"},
    {"workflows"},
    {"io", "samples"},
    {"series", "epi"},
    {"registration"},
    {"large"},
    {"run", "solver"},
    {"uncertainty"},
    {"exact", "binning"},
    {"track"},
    {"delivery"},
    {"update"},
    {"result"},
    {"assess"},
    {"options"},
    {"deformation"},
    {"core"},
    {"errors"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
FRONT_ENDS = {"napari": "viewer", "magicgui": "viewer", "qtpy": "viewer", "argparse": "cli"}
MODULES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
# These hand on names from above, and load them only on use.
FACADES = {Path("__init__.py"), Path("io/__init__.py")}


def imports(path):
    package = ".".join(["napari_massreg", *path.parts[:-1]])
    for node in ast.walk(MODULES[path]):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_imports_point_downwards():
    wrong = []
    for path in MODULES.keys() - FACADES:
        own = Path(path.parts[0]).stem
        for root, *rest in imports(path):
            if root == "napari_massreg" and rest[0] != own and DEPTH.get(rest[0], -1) <= DEPTH[own]:
                wrong.append((str(path), ".".join(rest)))
            if FRONT_ENDS.get(root, own) != own:
                wrong.append((str(path), root))
    assert wrong == []


@pytest.mark.parametrize("module", ["napari_massreg", "napari_massreg.io"])
def test_every_public_name_has_an_example(module):
    module = import_module(module)
    assert [name for name in module.__all__ if ">>>" not in inspect.getdoc(getattr(module, name))] == []


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("run", "Run"),
        ("registration", "warm_up"),
        ("solver.paper", "AlgebraicMultigridSolver"),
        ("solver.paper", "BlockTriangularSolver"),
        ("solver.paper", "above_coarsest"),
    ],
)
def test_released_imports_still_work(module, name):
    assert callable(getattr(import_module(f"napari_massreg.{module}"), name))
