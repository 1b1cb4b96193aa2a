"""Rendering tables as text, HTML, LaTeX and CSV, with users' text kept as text."""

import copy
import csv
import html
import io
import itertools
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_NARROWEST = 12
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",  # like "[", it would be read as part of the line break before it
}
_NUMBER = re.compile(r"[-+]?[\d,.]+(e[-+]?\d+)?%?")


def figure(value: float, decimals: int = 4) -> str:
    """Format a number in at most ten characters, without rounding it to zero."""
    size = abs(value)
    if size == 0 or 10.0 ** (1 - decimals) <= size < 1e4:
        return f"{value:.{decimals}f}"
    return f"{value:.1f}" if 1e4 <= size < 1e7 else f"{value:.2e}"


def as_latex(text: str) -> str:
    """Escape text for LaTeX."""
    return "".join(_LATEX.get(mark, mark) for mark in text)


def _as_cell(text: str) -> str:
    """Keep a spreadsheet from running a CSV cell as a formula."""
    risky = text.lstrip(" ")[:1] in tuple("=+-@\t\r") and not _NUMBER.fullmatch(text)
    return f"'{text}" if risky else text


def _as_text(value: object) -> str:
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return "" if pd.isna(value) else figure(float(value))
    return str(value)


@dataclass
class Grid:
    """A table of plain strings.

    `stubs` are the row labels, as in statsmodels. `aligns` has the letter l or r for
    each column of `rows`.
    """

    rows: list[list[str]]
    headers: list[str] | None = None
    stubs: list[str] | None = None
    aligns: str = ""
    #: The heading of the stubs.
    corner: str = ""

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> "Grid":
        """Format a frame: whole numbers with commas, other numbers as figures."""
        return cls(
            [[*map(_as_text, row)] for row in frame.itertuples(index=False)],
            [str(name) for name in frame.columns],
            [str(name) for name in frame.index],
            corner=str(frame.index.name or ""),
        )

    def edited(self, table: SimpleTable) -> "Grid":
        """Read back the table that `simple` made, which the user may have edited.

        This grid's layout is kept as far as the edits allow.
        """
        cells = [[str(cell.data) for cell in row] for row in table]
        if cells == self.cells():
            return self
        width = max(map(len, cells), default=0)
        cells = [row + [""] * (width - len(row)) for row in cells]
        if self.headers is None and self.rows and width == len(self.rows[0]):
            return type(self)(cells, aligns=self.aligns)
        headed = len(cells) > 1 and table[0][-1].datatype == "header"
        aligns = "l" + "r" * (width - 1)
        return Grid(cells[headed:], cells[0] if headed else None, aligns=aligns)

    def cells(self) -> list[list[str]]:
        """Return all rows, with the headers and the stubs."""
        rows = [self.headers, *self.rows] if self.headers else self.rows
        if self.stubs is None:
            return rows
        stubs = [self.corner, *self.stubs] if self.headers else self.stubs
        return [[stub, *row] for stub, row in zip(stubs, rows, strict=True)]

    def alignment(self) -> str:
        """Return an l or r for each column of `cells`."""
        return ("" if self.stubs is None else "l") + (
            self.aligns or "r" * len(self.rows[0])
        )

    def _widths(self) -> list[int]:
        """Choose column widths that fill the page, narrowing the widest if need be."""
        widths = [
            max(1, *map(len, column)) for column in zip(*self.cells(), strict=True)
        ]
        available = WIDTH - len(widths) + 1
        while sum(widths) > available and max(widths) > _NARROWEST:
            widths[widths.index(max(widths))] -= 1
        growing = itertools.cycle(range(self.stubs is not None, len(widths)))
        for j in itertools.islice(growing, max(available - sum(widths), 0)):
            widths[j] += 1
        return widths

    def text(self, first: bool) -> list[str]:
        """Return the lines, wrapping cells that are too wide."""
        widths, lines = self._widths(), ["=" * WIDTH] if first else []
        marks = [{"l": "<", "r": ">"}[align] for align in self.alignment()]
        for number, row in enumerate(self.cells()):
            wrapped = [
                textwrap.wrap(cell, width, drop_whitespace=len(cell) > width)
                for cell, width in zip(row, widths, strict=True)
            ]
            for line_cells in itertools.zip_longest(*wrapped, fillvalue=""):
                line = map("{:{}{}}".format, line_cells, marks, widths)
                lines.append(" ".join(line).rstrip())
            if self.headers and number == 0:
                lines.append("-" * WIDTH)
        return [*lines, "=" * WIDTH]

    def simple(
        self, escape: Callable[[str], str] = str, title: str = ""
    ) -> SimpleTable:
        """Return statsmodels' table of the escaped cells."""
        table = SimpleTable(
            [[escape(cell) for cell in row] for row in self.rows],
            self.headers and [escape(cell) for cell in self.headers],
            self.stubs and [escape(cell) for cell in self.stubs],
            title=escape(title),
        )
        if self.corner:
            table[0][0].data = escape(self.corner)
        return table

    def latex(self) -> str:
        """Return a booktabs tabular; columns of long text wrap."""
        longest = [max(map(len, column)) for column in zip(*self.cells(), strict=True)]
        columns = [
            r"p{0.35\linewidth}" if size > 40 else align
            for align, size in zip(self.alignment(), longest, strict=True)
        ]
        rows = [" & ".join(map(as_latex, row)) + r" \\" for row in self.cells()]
        if self.headers:
            rows.insert(1, r"\midrule")
        begin = rf"\begin{{tabular}}{{{''.join(columns)}}}"
        return "\n".join([begin, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"])


class _Header(Grid):
    """The top table of a summary, with two labelled values in each row if they fit."""

    def text(self, first: bool) -> list[str]:
        half, lines = WIDTH // 2 - 1, ["=" * WIDTH] * first
        for row in self.rows:
            items = [row[:2], row[2:]]
            if all(len(label) + len(value) < half for label, value in items):
                halves = (
                    label + value.rjust(half - len(label)) for label, value in items
                )
                lines.append("  ".join(halves).rstrip())
            else:
                lines += [_wrapped(" ".join(item)) for item in items if item[0]]
        return [*lines, "=" * WIDTH]


def paired(facts: dict[str, str]) -> Grid:
    """Lay out labelled values in two columns, as statsmodels' header does."""
    items = [[f"{label}:", str(value)] for label, value in facts.items()]
    half = (len(items) + 1) // 2
    pairs = itertools.zip_longest(items[:half], items[half:], fillvalue=["", ""])
    return _Header([left + right for left, right in pairs], aligns="lrlr")


class Report(summary.Summary):
    """statsmodels' Summary, within 80 columns and with all text escaped.

    A note indented by four spaces is code, and keeps its line breaks. As in
    statsmodels, what is printed is what `tables` and `extra_txt` hold.
    """

    def __init__(self, title: str, grids: Sequence[Grid], notes: Sequence[str]) -> None:
        super().__init__()
        self._heading = title
        self._built = [(grid.simple(), grid) for grid in grids if grid.rows]
        self.tables = [table for table, _ in self._built]
        self._write(list(notes))

    def _write(self, notes: list[str]) -> None:
        self.extra_txt = "\n".join(map(_wrapped, notes))
        self._written = self.extra_txt, notes

    @property
    def _title(self) -> str:
        return (self.tables and self.tables[0].title) or self._heading

    @property
    def _grids(self) -> list[Grid]:
        styles = {id(table): grid for table, grid in self._built}
        grids = (styles.get(id(t), Grid([])).edited(t) for t in self.tables)
        return [grid for grid in grids if grid.rows]

    @property
    def _notes(self) -> list[str]:
        text, notes = self._written
        return notes if self.extra_txt == text else (self.extra_txt or "").splitlines()

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes under the tables."""
        self._write([*self._notes, *etext])

    def as_text(self) -> str:
        """Return the summary as plain text."""
        lines = [
            line.center(WIDTH).rstrip() for line in textwrap.wrap(self._title, WIDTH)
        ]
        for number, grid in enumerate(self._grids):
            lines += grid.text(first=number == 0)
        return "\n".join([*lines, self.extra_txt or ""]).rstrip()

    def as_html(self) -> str:
        """Return the summary as HTML."""
        tables = [
            grid.simple(as_html, "" if number else self._title).as_html()
            for number, grid in enumerate(self._grids)
        ]
        return "\n".join([*tables, *map(_paragraph, self._notes)])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        parts = [
            rf"\textbf{{{as_latex(self._title)}}}",
            *(g.latex() for g in self._grids),
        ]
        centred = "\\begin{center}\n" + "\n\n".join(parts) + "\n\\end{center}"
        return "\n\n".join([centred, *map(as_latex, self._notes)])

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        rows = [[self._title], *(row for grid in self._grids for row in grid.cells())]
        rows += [[note] for note in self._notes]
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerows([_as_cell(cell.strip(" ")) for cell in row] for row in rows)
        return buffer.getvalue()


def _is_code(note: str) -> bool:
    return note.startswith("    ")


def _paragraph(note: str) -> str:
    tag = "pre" if _is_code(note) else "p"
    return f"<{tag}>{as_html(note)}</{tag}>"


def _wrapped(note: str) -> str:
    if _is_code(note):
        return note
    return textwrap.fill(note, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def as_html(text: str) -> str:
    """Escape text for HTML; a notebook would typeset what stands between dollars."""
    return html.escape(text, quote=False).replace("$", "<span>$</span>")


class Report2(summary2.Summary):
    """statsmodels' ``summary2.Summary``, with all text escaped."""

    def _escaped(self, escape: Callable[[str], str]) -> summary2.Summary:
        def cell(value: object) -> object:
            return escape(value) if isinstance(value, str) else value

        other = summary2.Summary()
        other.settings = copy.deepcopy(self.settings)
        other.tables = [
            t.map(cell).rename(index=cell, columns=cell) for t in self.tables
        ]
        other.title, other.extra_txt = cell(self.title), [*map(escape, self.extra_txt)]
        return other

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return self._escaped(as_html).as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX."""
        # statsmodels escapes some marks itself, and would escape our escapes.
        # So every mark passes through it as a private-use character.
        hidden = {mark: chr(0xE000 + j) for j, mark in enumerate(_LATEX)}
        text = self._escaped(lambda s: s.translate(str.maketrans(hidden))).as_latex(
            label
        )
        return text.translate({ord(hidden[mark]): _LATEX[mark] for mark in _LATEX})
