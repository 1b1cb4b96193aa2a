"""Make the handouts from the solutions, or run the solutions.

The notebooks in ``solutions/`` are the source. A handout is one of them with an empty
cell in place of each run of cells tagged "solution".
"""

import argparse
import itertools
import json
import re
import sys
from pathlib import Path

FOLDER = Path(__file__).parent
SOLUTIONS = sorted((FOLDER / "solutions").glob("*.ipynb"))
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}

DECIMAL = re.compile(r"\d+\.\d+(?:e[-+]\d+)?")
# Code, mathematics, and references such as "section 4.3" or "eq. 3.4".
NOT_A_FIGURE = re.compile(
    r"`[^`]*`|\$\$.*?\$\$|\$[^$]*\$"
    r"|\b(?:sections?|eq\.|assumption|remark)\s+[\d.]+(?:(?:,| and| to)\s+[\d.]+)*",
    re.DOTALL | re.IGNORECASE,
)


def read(path: Path) -> list[dict]:
    return json.loads(path.read_text(encoding="utf-8"))["cells"]


def text(cell: dict) -> str:
    return "".join(cell["source"])


def is_solution(cell: dict) -> bool:
    return "solution" in cell["metadata"].get("tags", [])


def handout(cells: list[dict]) -> list[dict]:
    """Replace each answer with an empty cell for the student."""
    blank = {"cell_type": "code", "metadata": {}, "source": ""}
    kept = []
    for answer, group in itertools.groupby(cells, is_solution):
        kept += [blank] if answer else group
    return kept


def render(cells: list[dict]) -> str:
    """Write a notebook with no outputs, and no trace of the last session."""
    clean = []
    for number, cell in enumerate(cells):
        unrun = {"execution_count": None, "outputs": []}
        clean.append(
            {
                "cell_type": cell["cell_type"],
                "id": f"cell-{number}",
                "metadata": {"tags": ["solution"]} if is_solution(cell) else {},
                "source": text(cell).splitlines(keepends=True),
                **(unrun if cell["cell_type"] == "code" else {}),
            }
        )
    notebook = {
        "cells": clean,
        "metadata": {"kernelspec": KERNEL, "language_info": {"name": "python"}},
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False) + "\n"


def files(solution: Path) -> dict[Path, str]:
    """Return what a lab's two files should hold."""
    cells = read(solution)
    return {solution: render(cells), FOLDER / solution.name: render(handout(cells))}


def printed(cell: dict) -> str:
    """Return a code cell's source and the text of its outputs."""
    outputs = [
        output.get("text") or output.get("data", {}).get("text/plain", "")
        for output in cell["outputs"]
    ]
    return "\n".join([text(cell), *outputs])


def is_rounded(figure: str, numbers: list[float]) -> bool:
    half_step = 0.5001 * 10 ** -len(figure.partition(".")[2])
    return any(abs(float(figure) - number) <= half_step for number in numbers)


def misquoted(cells: list[dict]) -> list[str]:
    """List the decimals in the prose that no code under the same heading shows.

    Signs are ignored, since prose says "falls by 0.02" for -0.02.
    """
    sections: list[list[dict]] = []
    for cell in cells:
        if not sections or (cell["cell_type"] == "markdown" and text(cell)[:1] == "#"):
            sections.append([])
        sections[-1].append(cell)
    faults = []
    for section in sections:
        shown = " ".join(printed(c) for c in section if c["cell_type"] == "code")
        prose = " ".join(text(c) for c in section if c["cell_type"] == "markdown")
        numbers = [float(number) for number in DECIMAL.findall(shown)]
        heading = text(section[0]).partition("\n")[0]
        faults += [
            f"{figure} is not printed under {heading!r}"
            for figure in DECIMAL.findall(NOT_A_FIGURE.sub("", prose))
            if not is_rounded(figure, numbers)
        ]
    return faults


def run(path: Path) -> list[dict]:
    """Execute a notebook, and return its cells with their outputs."""
    import nbclient
    import nbformat

    return nbclient.execute(nbformat.read(path, as_version=4)).cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--run",
        type=Path,
        metavar="NOTEBOOK",
        help="execute this solution, and check the figures that its prose quotes",
    )
    path = parser.parse_args().run
    if path is None:
        for solution in SOLUTIONS:
            for target, content in files(solution).items():
                target.write_text(content, encoding="utf-8", newline="\n")
    elif faults := misquoted(run(path)):
        sys.exit("\n".join(f"{path.name}: {fault}" for fault in faults))


if __name__ == "__main__":
    main()
