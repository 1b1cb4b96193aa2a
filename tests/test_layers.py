"""Data goes one way: a folder imports only the folders below it."""

import ast
from pathlib import Path

import statsmodels_panelte as pte

LAYERS = [
    ["support"],
    ["linalg"],
    ["panel"],
    ["graphics", "simulate"],
    ["base"],
    ["fixed_effects"],
    [
        "weighted_fe",
        "heterogeneous_fe",
        "random_coefficients",
        "mundlak",
        "marginal_structural",
    ],
    ["diagnostics"],
]


def test_imports_point_down():
    height = {folder: j for j, folders in enumerate(LAYERS) for folder in folders}
    for path in Path(pte.__file__).parent.glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert height[node.module.split(".")[0]] < height[path.parent.name], (
                    path
                )
