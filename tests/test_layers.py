"""Data goes one way: a folder imports only the folders below it, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import statsmodels_panelte as pte

ROOT = Path(pte.__file__).parent
METHODS = [
    "weighted_fe",
    "heterogeneous_fe",
    "random_coefficients",
    "mundlak",
    "marginal_structural",
]
LAYERS = [
    ["support"],
    ["linalg"],
    ["columns"],
    ["formula"],
    ["panel", "simulate"],
    ["solvers"],
    ["inference"],
    ["partitions"],
    ["reporting"],
    ["base"],
    ["fixed_effects"],
    METHODS,
    ["diagnostics"],
]


def imports(path):
    """Yield the files of ours that one imports, in functions and for typing too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            target = path.parents[node.level - 1].joinpath(
                *(node.module or "").split(".")
            )
            if target.is_dir():
                yield from (target / f"{alias.name}.py" for alias in node.names)
            else:
                yield target.with_suffix(".py")


GRAPH = {path: set(imports(path)) for path in ROOT.glob("*/*.py")}


def test_imports_point_down():
    height = {folder: j for j, folders in enumerate(LAYERS) for folder in folders}
    for path, targets in GRAPH.items():
        for target in targets:
            if target.parent != path.parent:
                assert height[target.parent.name] < height[path.parent.name], path


def test_no_files_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(GRAPH)


@pytest.mark.parametrize("folder", ["fixed_effects", *METHODS])
def test_every_method_has_the_same_skeleton(folder):
    skeleton = {"model", "options", "estimator", "cautions", "results", "plots"}
    assert skeleton <= {path.stem for path in (ROOT / folder).glob("*.py")}
