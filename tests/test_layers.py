"""Data goes one way: a folder imports only the folders below it, and never in a circle."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import statsmodels_panelte as pte

ROOT = Path(pte.__file__).parent
METHODS = sorted(path.parent.name for path in ROOT.glob("methods/*/__init__.py"))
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
    ["stages"],
    ["methods"],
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


GRAPH = {path: set(imports(path)) for path in ROOT.glob("*/**/*.py")}


def folders(path):
    return path.relative_to(ROOT).parts


def test_imports_point_down():
    height = {folder: j for j, level in enumerate(LAYERS) for folder in level}
    for path, targets in GRAPH.items():
        for target in targets:
            own, other = folders(path)[0], folders(target)[0]
            assert own == other or height[other] < height[own], path


def test_a_method_imports_only_the_baseline_regressions_from_other_methods():
    for path, targets in GRAPH.items():
        for target in targets:
            if folders(path)[0] == folders(target)[0] == "methods":
                assert folders(target)[1] in (folders(path)[1], "fixed_effects"), path


def test_no_files_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(GRAPH)


@pytest.mark.parametrize("folder", METHODS)
def test_every_method_has_the_same_skeleton(folder):
    stems = {path.stem for path in (ROOT / "methods" / folder).glob("*.py")}
    assert {"model", "estimator", "results"} <= stems


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py"))
    nodes = (node for tree in trees for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
