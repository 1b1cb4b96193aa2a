"""Recognising the syntax of R, Stata and other packages, to suggest ours instead."""

import re
from collections.abc import Callable

from ..support.errors import PanelDataError, show

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_TOKEN = re.compile(QUOTED + r"|[<>=!]=|.", re.DOTALL)
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}
_EXPONENT = re.compile(r"(?!\s*1(?![\d.]))\s*(-?\s*\.?\d|\([-+*/.\d\s]+\))")
_BASE = re.compile(r"(?<![\w.])[\d.]+\s*$")
_V = r"([^\W\d]\w*)"
_OPERATORS = {"l": "lag", "f": "lead", "d": "diff", "s": "diff"}
_FUNCTIONS = {
    "ifelse": "np.where",
    "is.na": "np.isnan",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "asinh": "np.arcsinh",
    "ln": "np.log",
    "ns": "cr",
    "as.numeric": "I",
    "as.integer": "I",
    **{name: f"np.{name}" for name in ("sqrt", "log1p", "floor", "sin", "cos")},
    **dict.fromkeys(("factor", "as.factor", "ordered"), "C"),
}
_INSTRUMENTS = (
    "For two-stage least squares, give fe 'y ~ x | id + year | price ~ tax' or "
    "'y ~ [price ~ tax] + x | id + year'."
)


def _shift(letter: str, variable: str, first: str | None, last: str | None) -> str:
    operator = _OPERATORS[letter.lower()]
    if last and operator == "lag":
        return f"Write lags({variable}, {first}, {last})."
    if last and operator == "lead":
        return f"Write lags({variable}, -{last}, -{first})."
    if letter in "dD" and first and first.strip() == "2":
        return f"Write diff(diff({variable})), or diff({variable}, 2) for two periods."
    return f"Write {operator}({variable}{f', {first}' if first else ''})."


def _dummies(variable: str, reference: str | None, times: str | None = None) -> str:
    contrast = f", Treatment({reference})" if reference else ""
    return f"Write C({variable}{contrast}){f':{times}' if times else ''}."


def _stata_product(match: re.Match[str]) -> str:
    sides = [
        name if kind == "c." else f"C({name})"
        for kind, name in (match.group(1, 2), match.group(4, 5))
    ]
    if sides[0] == sides[1] == match[2]:
        return f"Write {f'{match[2]} + ' * (match[3] == '##')}I({match[2]}**2)."
    term = (":" if match[3] == "#" else "*").join(sides)
    groups, slopes = (
        [name for name in match.group(2, 5) if (name in sides) == continuous]
        for continuous in (False, True)
    )
    effect = ":".join(groups) + "".join(f"[{name}]" for name in slopes)
    return f"Write {term}{f'; after the bar, {effect}' if groups else ''}."


_RANGE = r"(?:\s*,\s*(?:k\s*=\s*)?(-?\d+)(?:\s*:\s*(-?\d+))?)?\s*\)"
_TRANSLATIONS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"(?:Entity|Time|Fixed)Effects": "Name the effects after a bar: 'y ~ d | id + year'.",
    r"\[[^\]]*~[^\]]*\]|\([^()]*(?:~|\s=\s)[^()]*\)|\|[^|]*~.*": _INSTRUMENTS,
    rf"\(\s*1[^()|]*\|\s*{_V}\s*\)": lambda m: (
        f"Write 'y ~ d | {m[1]}', in re for a random effect or in fe for a fixed one."
    ),
    rf"([ci]\.)?{_V}(##?)([ci]\.)?{_V}": _stata_product,
    rf"([LFDSlf])(\d+)?\.{_V}": lambda m: _shift(m[1], m[3], m[2], None),
    rf"([LFlf])\((\d+)/(\d+)\)\.{_V}": lambda m: _shift(m[1], m[4], m[2], m[3]),
    rf"([lfd])\(\s*{_V}{_RANGE}": lambda m: _shift(m[1], m[2], m[3], m[4]),
    rf"lag\(\s*{_V}\s*,\s*(\d+)\s*:\s*(\d+)\s*\)": lambda m: _shift("l", *m.groups()),
    rf"i(?:b(\d+))?\.{_V}": lambda m: (
        f"{_dummies(m[2], m[1])} To absorb it, put {m[2]} alone after the bar."
    ),
    rf"c\.{_V}": lambda m: f"Write {m[1]}.",
    rf"d\.{_V}": lambda m: f"Write diff({m[1]}).",
    r"i\([^()]*(?:c\(|\[)": "For two references, write event(d, -5, 4, ref=[-5, -1]).",
    rf"C\(\s*{_V}\s*,\s*(?:ref|base)\s*=\s*([^(),]+)\)": lambda m: _dummies(m[1], m[2]),
    rf"i\(\s*{_V}(?:\s*,\s*{_V}(?!\w|\s*=))?(?:\s*,\s*(?:ref\s*=\s*)?([^,()=]+))?[^()]*\)?": (
        lambda m: _dummies(m[1], m[3], m[2]) + " For event time, use event(d, -5, 4)."
    ),
    rf"relevel\((?:factor\()?{_V}\)?\s*,\s*(?:ref\s*=\s*)?([^()]+)\)": lambda m: (
        _dummies(m[1], m[2])
    ),
    r"sunab\(": "There is none. pte.did with controls='never' gives the same estimates.",
    r"c?sw0?\(|c\([^()]*\)\s*~": "Fit one model at a time, and join them with pte.compare.",
    r"offset\(": "Pass offset= to feglm; in a linear model, subtract it from the outcome.",
    r"(?:vce|cluster)\(": "Pass the clusters to fit(cov_kwds={'groups': 'state'}).",
    r"absorb\(": "Name the effects after a bar: 'y ~ d | id + year'.",
    r"TRUE\b|FALSE\b": lambda m: f"Write {m[0].title()}.",
    rf"({'|'.join(map(re.escape, _FUNCTIONS))})\(": lambda m: (
        f"Write {_FUNCTIONS[m[1]]}() for {m[1]}()."
    ),
    rf"{_V}\s*%in%\s*c\(([^()]*)\)": lambda m: f"Write {m[1]}.isin([{m[2]}]).",
    r"%%|%/%|&&|\|\|": lambda m: f"Write {m[0][0] if m[0] != '%/%' else '//'}.",
    rf"(\d+)\.(?![eE][-+\d]){_V}": lambda m: f"Write I({m[2]} == {m[1]}).",
    r"!(?!=)": "Write ~ for 'not', inside I().",
}


def translation(text: str, columns: Callable[[str], bool] | None = None) -> str | None:
    """Suggest our syntax for the first piece of another package's syntax in `text`.

    This is called only once the text has failed. `columns` tells whether a name is a
    column, which is then not taken for syntax.
    """
    bare = re.sub(r"`[^`]*`", "quoted", text)
    for pattern, advice in _TRANSLATIONS.items():
        match = re.search(rf"(?:(?<![\w.])|(?=[|!%&]))(?:{pattern})", bare)
        if match and not (columns and columns(match[0])):
            remedy = advice if isinstance(advice, str) else advice(match)
            return f"{show(match[0])} is another package's syntax. {remedy}"
    return None


def _code_tokens(text: str) -> list[tuple[re.Match[str], int]]:
    """List the tokens inside Python calls, each with the position where its argument starts."""
    opened: list[tuple[int, bool]] = []
    tokens = []
    for match in _TOKEN.finditer(text):
        inside = bool(opened) and opened[-1][1]
        if match[0] in ("(", "[", "{"):
            called = re.search(
                r"\w\s*$", text[max(0, match.start() - 9) : match.start()]
            )
            opened.append((match.start(), inside or match[0] == "{" or bool(called)))
        elif match[0] in (")", "]", "}"):
            opened = opened[:-1]
        elif inside:
            if match[0] == ",":
                opened[-1] = match.start(), True
            tokens.append((match, opened[-1][0]))
    return tokens


def with_powers(text: str) -> str:
    """Turn ``I(x^2)`` into a power before Python takes it for an exclusive or."""
    for match, _ in reversed(_code_tokens(text) if "^" in text else []):
        before, after = text[: match.start()], text[match.end() :]
        if match[0] == "^" and (_EXPONENT.match(after) or _BASE.search(before[-40:])):
            text = f"{before}**{after}"
    return text


def check_conditions(text: str) -> None:
    """Refuse ``I(a & t > 5)``, which R reads one way and Python another."""
    tokens = _code_tokens(text)
    compared = {start for match, start in tokens if match[0] in _COMPARISONS}
    for match, start in tokens:
        if match[0] in ("&", "|", "^") and start in compared:
            raise PanelDataError(
                f"In {show(text[start:])}, Python applies {match[0]!r} before it compares. "
                "Put each comparison in brackets, as in I((year >= 2005) & (treat == 1)); "
                "for a power, write **."
            )
