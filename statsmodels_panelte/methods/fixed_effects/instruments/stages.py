"""The first stages and the reduced form, as formulas for `fe` on the same rows."""

import numpy as np

from ....columns.frame import Frame
from ....columns.names import quote
from ....formula.parsing import parse_terms
from ....panel.data import Panel
from ....panel.source import Source


def _effects_text(source: Source) -> str:
    slopes = dict(source.formula.slopes)
    return " + ".join(
        ":".join(map(quote, key))
        + (f"[{', '.join(map(quote, slopes[key]))}]" if key in slopes else "")
        for key in source.formula.effects
    )


def on_instruments(
    source: Source, panel: Panel, used: list[str], column: str | None
) -> Source:
    """Return the source that regresses an endogenous `column` on the instruments.

    Without a column it is the outcome's regression. `used` names the columns of the
    instruments and the regressors that the fit kept.
    """
    formula, z = source.formula, panel.third
    assert formula.third is not None
    assert z is not None
    own, given = parse_terms(formula.regressors), parse_terms(formula.third)
    texts = {term.name: term.text for term in (*own.terms, *given.terms)}
    columns = zip([*z.names, *panel.x.names], [*z.terms, *panel.x.terms], strict=True)
    terms = dict.fromkeys(
        texts[term]
        for name, term in columns
        if name in used and term not in formula.endogenous
    )
    outcome = formula.outcome
    if column is not None:
        outcome = texts.get(column, quote(column.replace("`", "'")))
    right = " + ".join(terms) + " - 1" * (not own.intercept)
    text = " | ".join(filter(None, [f"{outcome} ~ {right}", _effects_text(source)]))
    other = source.with_formula(text)
    if column is not None and column not in texts:  # one of a term's several columns
        values = np.full(len(source.frame), np.nan)
        values[panel.rows] = panel.x.values[:, panel.x.names.index(column)]
        added = {column.replace("`", "'"): values}
        other.frame = Frame(source.frame.data.assign(**added))
    if len(panel) < len(source.frame):
        other.subset = np.zeros(len(source.frame), dtype=bool)
        other.subset[panel.rows] = True
    return other
