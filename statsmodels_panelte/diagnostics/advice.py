"""Which methods the findings leave standing, and how to call them."""

import textwrap
from collections.abc import Collection

import pandas as pd

from ..formula.parsing import parse_terms, quote, split
from ..panel.source import Source

#: What it means when each test rejects.
FINDINGS = {
    "carryover": "past treatment moves the outcome",
    "feedback": "past outcomes move treatment",
    "pretrend": "switchers' earlier trends differ",
    "heterogeneity": "effects differ between units or periods",
}
LIMITS = (
    "No test can show that there is no unobserved confounder that changes over time, and "
    "all of these methods assume so. A test that does not reject may only lack power. "
    "Feedback and anticipation can set off the other tests too."
)
_CODE_WIDTH = 74
_STATIC = ("carryover", "feedback", "pretrend")
#: For each method, the findings that count against it, and what it offers.
_METHODS = {
    "fe": (
        (*_STATIC, "heterogeneity"),
        "It is the most precise if the effect is constant.",
    ),
    "wfe": (_STATIC, "It averages effects that differ, with known weights."),
    "wfe with leads": (
        ("feedback", "pretrend"),
        "It matches on treatment history and traces the effect after a switch.",
    ),
    "hfe": (_STATIC, "It reaches units that never switch, given a strong instrument."),
    "crc": (_STATIC, "It gives each unit its own slope, and averages over movers."),
    "gme": (_STATIC, "It adjusts flexibly for the covariates and their unit means."),
    "msm": (
        (),
        "It allows feedback and carryover, if the propensity model holds all that drives "
        "treatment and changes over time. It is biased in short panels.",
    ),
}


def _calls(source: Source, binary: bool, extra: str) -> dict[str, str]:
    """Write a call of each method that this treatment and index allow."""
    formula = source.formula
    unit = ":".join(map(quote, source.unit_key or ()))
    time = source.time_key[0] if source.time_key else None
    y, d = formula.outcome, source.treatment_text
    terms = [term.text for term in parse_terms(formula.regressors).terms]
    effects = f"{unit} + {quote(str(time))}" if "time" in source.roles else unit
    whole = f"{y} ~ {formula.regressors} | {effects}"

    def call(method: str, text: str, options: str = "") -> str:
        return f"pte.{method}({text!r}, data{options}{extra}"

    common = f" | {' + '.join(terms[1:])}" if len(terms) > 1 else ""
    index = f", time={time!r}" if time and "time" not in source.roles else ""
    named = "" if source.roles[0] == "unit" else f", unit={unit.strip('`')!r}"
    calls = {"fe": call("fe", formula.text, named + index)}
    if binary:
        calls["wfe"] = call("wfe", whole, index)
    if binary and time:
        both = f"{y} ~ {formula.regressors} | {unit} + {quote(time)}"
        reach = min(2, (source.calendar.periods.size - 1) // 2)
        if reach:
            calls["wfe with leads"] = call(
                "wfe", both, f", lags={reach}, leads={reach}"
            )
        if common:
            calls["hfe"] = call("hfe", whole, index)
    calls["crc"] = call("crc", f"{y} ~ {d} | {effects}{common}", index)
    calls["gme"] = call("gme", whole, index)
    if binary and time and d.strip("`") in source.frame:
        propensity = f"{d} ~ {' + '.join([f'lag({d})', f'lag({y})', *terms[1:]])}"
        options = f", time={time!r}, propensity={propensity!r}"
        calls["msm"] = call("msm", f"{y} ~ {d} + lag({d}) | {unit}", options)
    return calls


def folded(call: str) -> str:
    """Indent a call and break it into lines that still run when pasted."""
    if len(call) <= _CODE_WIDTH:
        return f"    {call}"
    model, _, fitting = call.rpartition(").fit(")
    head, _, arguments = model.partition("(")
    lines = []
    for argument in split(arguments, ","):
        name, mark, text = argument.partition(argument[-1])
        pieces = [argument]
        if mark in "'\"" and "\\" not in text:  # adjacent string literals are joined
            parts = textwrap.wrap(
                text[:-1], _CODE_WIDTH - 8 - len(name), drop_whitespace=False
            )
            pieces = [
                f"{name * (j == 0)}{mark}{part}{mark}" for j, part in enumerate(parts)
            ]
        lines += [*pieces[:-1], f"{pieces[-1]},"]
    return "\n".join(
        [f"    {head}(", *(f"        {line}" for line in lines), f"    ).fit({fitting}"]
    )


def recommend(
    source: Source, binary: bool, rejected: Collection[str], extra: str
) -> pd.DataFrame:
    """Judge each applicable method by the tests that reject.

    `extra` ends each call, from its last shared options to its ``fit()``.
    """
    rows = {}
    for method, call in _calls(source, binary, extra).items():
        ruled_out_by, merit = _METHODS[method]
        against = [FINDINGS[name] for name in ruled_out_by if name in rejected]
        reason = f"It is biased when {' or '.join(against)}." if against else merit
        if method != "fe" and "other" in source.roles:
            reason += " It takes no fixed effects but the unit's and the period's."
        rows[method] = (not against, reason, call)
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["standing", "reason", "call"]
    )
