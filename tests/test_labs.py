"""The handouts follow from the solutions, which CI executes."""

import importlib.util
import re
from pathlib import Path

import pytest

SPEC = importlib.util.spec_from_file_location(
    "build", Path(__file__).parents[1] / "notebooks" / "build.py"
)
build = importlib.util.module_from_spec(SPEC)
SPEC.loader.exec_module(build)

each_lab = pytest.mark.parametrize("path", build.SOLUTIONS, ids=lambda path: path.stem)


def test_handouts_and_solutions_come_in_pairs():
    handouts = sorted(path.name for path in build.FOLDER.glob("*.ipynb"))
    assert handouts
    assert handouts == [path.name for path in build.SOLUTIONS]


def test_the_course_lists_every_lab_in_the_order_of_its_number():
    readme = (build.FOLDER / "README.md").read_text(encoding="utf-8")
    listed = re.findall(r"\[(\d+)\. [^]]+\]\((\S+\.ipynb)\)", readme)
    assert listed == [(str(j), path.name) for j, path in enumerate(build.SOLUTIONS, 1)]
    for number, path in enumerate(build.SOLUTIONS, 1):
        assert build.text(build.read(path)[0]).startswith(f"# Lab {number}:")


@each_lab
def test_files_are_up_to_date_and_hold_no_outputs(path):
    for target, content in build.files(path).items():
        stale = target.read_text(encoding="utf-8") != content
        assert not stale, f"{target.name} is stale: run python notebooks/build.py"


@each_lab
def test_a_handout_runs_if_its_solution_does(path):
    answers = [
        build.is_solution(c) for c in build.read(path) if c["cell_type"] == "code"
    ]
    assert answers == sorted(answers), "the handout's code must precede every answer"


@each_lab
def test_every_exercise_is_answered_in_code_and_in_words(path):
    cells = build.read(path)
    starts = [
        j for j, c in enumerate(cells) if build.text(c).startswith("### Exercise")
    ]
    assert len(starts) >= 3
    for start, end in zip(starts, [*starts[1:], len(cells)], strict=True):
        question, *answer = cells[start:end]
        assert not build.is_solution(question)
        assert all(map(build.is_solution, answer))
        assert {cell["cell_type"] for cell in answer} == {"code", "markdown"}


@each_lab
def test_labs_open_alike_and_hide_no_warning(path):
    opening, *cells = map(build.text, build.read(path))
    assert all(f"**{part}.**" in opening for part in ("Aims", "Reading", "Length"))
    assert "warnings.formatwarning = " in cells[0]
    for hiding in ("simplefilter", "filterwarnings", "catch_warnings", "%%capture"):
        assert hiding not in "".join(cells)


def test_a_figure_must_be_printed_under_its_own_heading():
    def prose(source):
        return {"cell_type": "markdown", "source": source}

    cells = [
        prose("## One"),
        {"cell_type": "code", "source": "", "outputs": [{"text": "-0.2849 1.5e-03"}]},
        prose("It falls by 0.28 (p = 0.0015), not 0.29. See eq. 3.4 and 5.1, `7.5`."),
        prose("## Two\n\nIt fell by 0.28."),
    ]
    assert build.misquoted(cells) == [
        "0.29 is not printed under '## One'",
        "0.28 is not printed under '## Two'",
    ]
