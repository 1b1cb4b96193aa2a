"""Splitting ``outcome ~ terms | effects | third part``, and parsing each part."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, types

from ..columns.names import quote
from ..support.errors import PanelDataError, show
from ..support.parallel import parses_code
from ..support.storage import Stored
from .dialects import QUOTED, check_conditions, translation, with_powers

MAX_LENGTH = 20_000
MAX_NESTING = 25
MAX_TERMS = 2_000
MAX_DEGREE = 8

#: formulaic takes a column named 1 for the intercept, so it sees this name instead.
ONE = "(column 1)"
SHAPE = "Write it as 'outcome ~ treatment + covariates | unit + time'."
IV_SHAPE = (
    "Write 'y ~ x | id + year | price ~ tax' or 'y ~ [price ~ tax] + x | id + year'."
)
_TOKEN = re.compile(QUOTED + r"|.", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_NAME = re.compile(r"[^\W\d][\w.]*")
_SLOPED = re.compile(rf"((?:{QUOTED}|[^\[`'\"])+)\[(.*)\]", re.DOTALL)
_WRAPPED = re.compile(r"([QC])\((.*)\)", re.DOTALL)


class Atom(NamedTuple):
    """One factor of a term, which is a column's name or a Python expression.

    The term ``d:np.log(x)`` has the atoms ``d`` and ``np.log(x)``. formulaic calls these
    factors, a word that this package keeps for ids.
    """

    text: str
    is_column: bool

    @property
    def written(self) -> str:
        """The atom as it can be written in another formula."""
        if self.is_column:
            return quote(self.text)
        call = re.fullmatch(r"[\w.]+(\(.*\))", self.text)
        one_call = call and len(split(f"{call[1]} ", " +-*/%<>=&|^")) == 2
        return self.text if one_call else f"{{{self.text}}}"


class Term(NamedTuple):
    """A product of atoms."""

    atoms: tuple[Atom, ...]

    @property
    def name(self) -> str:
        """The term as formulaic spells it."""
        return ":".join(atom.text for atom in self.atoms)

    @property
    def text(self) -> str:
        """The term as it can be written in another formula."""
        return ":".join(atom.written for atom in self.atoms)


class ParsedPart(NamedTuple):
    """One part of a formula: its terms as written, and whether it has a constant."""

    terms: tuple[Term, ...]
    intercept: bool

    @property
    def atoms(self) -> list[Atom]:
        """The distinct atoms, in order of appearance."""
        return list(dict.fromkeys(a for term in self.terms for a in term.atoms))


@dataclass(frozen=True)
class PanelFormula(Stored):
    """The parts of a formula.

    Each effect is a tuple of column names. `slopes` pairs an effect that is written
    as ``state[year]`` with the names in its brackets. With ``price ~ tax``, in either
    spelling, `endogenous` names the terms on its left, which are also among the
    `regressors`, and `third` holds the instruments.
    """

    text: str
    outcome: str
    regressors: str
    effects: tuple[tuple[str, ...], ...]
    third: str | None
    slopes: tuple[tuple[tuple[str, ...], tuple[str, ...]], ...] = ()
    endogenous: tuple[str, ...] = ()

    @property
    def evaluated(self) -> tuple[str, ...]:
        """The parts whose terms become columns: all but the effects."""
        return (self.outcome, self.regressors, *filter(None, [self.third]))


def _malformed(text: str, cause: str) -> PanelDataError:
    advice = translation(text) or SHAPE
    return PanelDataError(f"Cannot read the formula at {show(text)}: {cause}. {advice}")


def split(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside all brackets and quotes."""
    if len(text) > MAX_LENGTH:
        raise PanelDataError(
            f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
            "Use C() for sets of dummies, or move them behind the bar."
        )
    parts, expected, start = [], [], 0
    for match in _TOKEN.finditer(text):
        token = match.group()
        if token in _CLOSERS:
            expected.append(_CLOSERS[token])
            if len(expected) > MAX_NESTING:
                raise _malformed(text, f"brackets nest past the limit of {MAX_NESTING}")
        elif token in _CLOSERS.values():
            if not expected or expected.pop() != token:
                raise _malformed(text, f"{token!r} closes nothing")
        elif token in ("`", "'", '"'):
            raise _malformed(text, f"the quote {token} is never closed")
        elif not expected and len(token) == 1 and token in separators:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    if expected:
        raise _malformed(text, f"a {expected[-1]!r} is missing")
    return [*parts, text[start:].strip()]


def _column_name(text: str) -> str:
    """Read one name after the bar: plain, in backticks, or in Q() or C()."""
    if _NAME.fullmatch(text):
        return text
    if re.fullmatch(r"`[^`]+`", text):
        return text[1:-1]
    wrapped = _WRAPPED.fullmatch(text)
    if wrapped and wrapped[1] == "C":
        return _column_name(wrapped[2].strip())
    if wrapped and re.fullmatch(r"'[^'\\]*'|\"[^\"\\]*\"", wrapped[2].strip()):
        return wrapped[2].strip()[1:-1]
    raise _malformed(text, "fixed effects are column names, joined by '+' or ':'")


def _effects(text: str) -> dict[tuple[str, ...], tuple[str, ...]]:
    """Read the part after the bar: each effect's columns, and those of its slopes."""
    effects: dict[tuple[str, ...], tuple[str, ...]] = {}
    for effect in () if text in ("0", "1") else split(text, "+"):
        sloped = _SLOPED.fullmatch(effect)
        if sloped and sloped[2].startswith("["):
            raise PanelDataError(
                f"Slopes without intercepts, as in {effect!r}, are not offered. Write "
                f"{sloped[1]}{sloped[2]}, which has both."
            )
        key = tuple(map(_column_name, split(sloped[1] if sloped else effect, ":^")))
        slopes = map(_column_name, split(sloped[2], ",+") if sloped else ())
        effects[key] = tuple(dict.fromkeys([*effects.get(key, ()), *slopes]))
    return effects


def _instrumented(text: str, parts: list[str]) -> tuple[list[str], tuple[str, ...]]:
    """Find ``price ~ tax`` in the parts between the bars, and name its endogenous terms.

    It may be the last part, as in fixest, or a term in square brackets, as in
    linearmodels. The parts are returned as regressors, effects and instruments.
    """
    brackets = [
        term
        for term in split(parts[0], "+-")
        if term[:1] + term[-1:] == "[]" and "~" in term
    ]
    last = len(parts) > 1 and len(split(parts[-1], "~")) > 1
    if not brackets and not last:
        return parts, ()
    if len(brackets) + last > 1 or len(parts) - last > 2:
        raise PanelDataError(
            f"Cannot read the formula {show(text)}: it must list its instruments in one "
            f"place, and have the effects after the first bar. {IV_SHAPE}"
        )
    sides = split(parts[-1] if last else brackets[0][1:-1], "~")
    if len(sides) != 2 or not all(side and parse_terms(side).terms for side in sides):
        raise PanelDataError(
            f"Cannot read the formula {show(text)}: it needs endogenous regressors on the "
            f"left of its second '~', and instruments on the right. {IV_SHAPE}"
        )
    left, right = sides
    exogenous = parts[0] if last else parts[0].replace(brackets[0], "1")
    endogenous = parse_terms(left).terms
    for role, others in (("a covariate", exogenous), ("an instrument", right)):
        seen = {frozenset(term.atoms) for term in parse_terms(others).terms}
        if twice := [term.name for term in endogenous if frozenset(term.atoms) in seen]:
            raise PanelDataError(
                f"{twice[0]!r} is both an endogenous regressor and {role}. Write it only "
                f"once. {IV_SHAPE}"
            )
    regressors = f"{left} + {parts[0]}" if last else parts[0].replace(brackets[0], left)
    effects = parts[1] if len(parts) - last == 2 else "0"
    return [regressors, effects, right], tuple(term.name for term in endogenous)


def parse_formula(text: object) -> PanelFormula:
    """Split a formula into its parts, and check that each can be parsed."""
    if not isinstance(text, str):
        raise PanelDataError(
            f"The formula must be a string; got a {type(text).__name__}. {SHAPE}"
        )
    sides = split(text, "~")
    if len(sides) < 2:
        raise _malformed(text, "it needs exactly one '~'")
    parts = split("~".join(sides[1:]), "|")
    if any(len(split(part, "~")) > 1 for part in parts[:-1] or parts):
        raise _malformed(text, "it needs exactly one '~' outside the instruments' part")
    check_conditions(with_powers(text))
    if len(parts) > 3:
        raise _malformed(
            text, "it has more than two '|'; clusters go to fit(cov_kwds=)"
        )
    if not sides[0] or not all(parts):
        raise _malformed(text, "one of its parts is empty")
    if len(parse_terms(sides[0]).terms) != 1:
        raise _malformed(text, "it needs one outcome; put arithmetic inside I()")
    parts, endogenous = _instrumented(text, parts)
    third = parts[2] if len(parts) == 3 else None
    parse_terms(parts[0])
    if third is not None and not parse_terms(third).terms:
        raise _malformed(text, "its third part has no terms")
    effects = _effects(parts[1]) if len(parts) > 1 else {}
    slopes = tuple((key, names) for key, names in effects.items() if names)
    return PanelFormula(
        text, sides[0], parts[0], tuple(effects), third, slopes, endogenous
    )


def _expansion(root: Any) -> float:
    """Return an upper bound on the number of terms that a syntax tree expands to."""
    nodes = [root]
    sizes: dict[int, float] = {}
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        args = [sizes[id(arg)] for arg in getattr(node, "args", ())]
        symbol = node.operator.symbol if hasattr(node, "operator") else ""
        if symbol == ".":
            raise ValueError("'.' for all other columns is not offered; name each term")
        symbol = symbol if len(args) == 2 else "+"
        size = float(sum(args) or 1)
        if symbol == ":":
            size = args[0] * args[1]
        elif symbol == "*":
            size += args[0] * args[1]
        elif symbol in ("**", "^"):
            power = getattr(node.args[1], "token", "")
            if not power.isdecimal() or int(power) > MAX_DEGREE:
                raise ValueError(f"a power of terms must be from 1 to {MAX_DEGREE}")
            if args[0] == 1:
                raise ValueError(
                    "a power of one variable belongs inside I(), as I(x**2)"
                )
            size = max(args[0], args[0] ** int(power) / int(power))
        sizes[id(node)] = min(size, 1e9)
    return sizes[id(root)]


@parses_code
def _formulaic_terms(text: str) -> list[types.Term]:
    if len(split(text, "#")) > 1:
        raise ValueError("'#' is no operator")
    if len(split(text, "|~")) > 1:
        raise ValueError("'|' and '~' do not belong here")
    if _expansion(DefaultFormulaParser().get_ast(text)) > MAX_TERMS + 1:
        raise ValueError(f"it expands past the limit of {MAX_TERMS:,} terms")
    return list(Formula.from_spec(text, ordering="none"))


@lru_cache(maxsize=256)
def parse_terms(text: str) -> ParsedPart:
    """Parse one part of a formula with formulaic, keeping the written order."""
    try:
        parsed = _formulaic_terms(with_powers(text).replace("`1`", f"`{ONE}`"))
        factors = [
            [(f.expr.replace(ONE, "1"), f.eval_method.value) for f in t.factors]
            for t in parsed
        ]
    except PanelDataError:
        raise
    except Exception as error:  # formulaic passes on errors of many kinds
        cause = (str(error) or type(error).__name__).splitlines()[0]
        raise _malformed(text, cause.rstrip(".")) from error
    constant = [("1", "literal")]
    terms = []
    for term in factors:
        if term == constant:
            continue
        if any(method == "literal" for _, method in term):
            raise _malformed(text, "arithmetic with numbers belongs inside I()")
        if len(term) > MAX_DEGREE:
            raise _malformed(text, f"a term is past the limit of {MAX_DEGREE} factors")
        terms.append(Term(tuple(Atom(expr, how == "lookup") for expr, how in term)))
    return ParsedPart(tuple(terms), constant in factors)


@parses_code
def syntax_tree(atom: Atom) -> ast.expr:
    """Parse an atom as Python, with every quoted column spelled ``Q('name')``."""
    if atom.is_column:
        return ast.Call(ast.Name("Q"), [ast.Constant(atom.text)], [])
    text = re.sub(
        QUOTED, lambda m: f"Q({m[0][1:-1]!r})" if m[0][0] == "`" else m[0], atom.text
    )
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        raise _malformed(atom.text, "this is not a Python expression") from error
