"""Checking the terms of the structural formula and of the propensity formula."""

from typing import Any

import numpy as np
import pandas as pd

from ...columns.values import factorize, floats, is_numeric
from ...formula.blocks import Block, Part
from ...formula.parsing import PanelFormula, parse_formula
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...panel.read import require_binary
from ...panel.source import Source
from ...support.cautions import Caution
from ...support.errors import PanelDataError, counted, listing, show
from ...support.types import Array
from .cautions import propensity_terms_after_treatment, time_varying_structural_terms
from .options import StructuralPlan
from .switching import require_reversals
from .windows import candidates, complete, scored_rows, treatment, unbroken, window_rows

#: Lags past this stand for unit_mean(), which reads every period.
_UNLIMITED = 10**8


def read_propensity(given: Any) -> PanelFormula:
    """Parse the `propensity` option."""
    if not isinstance(given, str) or "~" not in given:
        got = show(given) if np.ndim(given) == 0 else f"a {type(given).__name__}"
        raise PanelDataError(
            "`propensity` must be a formula with the treatment on its left, such as "
            f"'d ~ lag(d) + x', or 'd ~ 1' for no covariates; got {got}."
        )
    formula = parse_formula(given)
    if formula.effects or formula.third:
        raise PanelDataError(
            f"`propensity` takes no bar; got {show(given)}. Its fixed effects are those "
            "after the bar of the main formula: 'y ~ d + lag(d) | id'."
        )
    return formula


def raw_column(source: Source, name: str) -> pd.Series:
    """Return a variable of the formulas, from the frame or the caller's scope."""
    if name in source.frame:
        column = source.frame[name]
    else:
        column = source.frame.aligned(source.scope.find(name), name)[0]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column


def _comparable(source: Source, panel: Panel, name: str) -> Array:
    """Return a variable on the panel's rows as floats, with codes in place of labels."""
    column = raw_column(source, name)
    if is_numeric(column):
        return floats(column)[panel.rows]
    codes = factorize(column, name)[0][panel.rows]
    return np.where(codes < 0, np.nan, codes)


def determined(values: Array, groups: Groups) -> bool:
    """Tell whether `values`, where present, are constant within `groups`."""
    present = ~np.isnan(values)
    within = Groups(groups.codes[present], groups.size)
    return not present.any() or not within.varies(values[present]).any()


def treatment_column(panel: Panel) -> str:
    """Return the name of the frame's column from which the treatment is computed."""
    return min(panel.blocks["treatment"].variables(0))


def outcome_column(source: Source, panel: Panel) -> str:
    """Return the name of the outcome's column, or the outcome's own if it reads several."""
    expressions = Part(source, source.formula.outcome).expressions.values()
    names = {name for expression in expressions for name, _ in expression.lags}
    return names.pop() if len(names) == 1 else panel.outcome


def check_treatment(source: Source, panel: Panel) -> None:
    """Require the left side of `propensity` to be a binary column, or a recoding of one."""
    block = panel.blocks["treatment"]
    text = block.recipe.text
    if block.recipe.categories or len(block.names) != 1:
        seen = next(iter(block.recipe.categories.values()), block.names)
        raise PanelDataError(
            f"msm needs the treatment {text!r} to be one binary column, but it holds "
            f"{listing(seen)}. Recode it as 0/1, or as an ordered categorical with the "
            "untreated level first."
        )
    d, name = treatment(panel)
    require_binary(d, name, "msm")
    plain = [lag for _, lag in block.lags[0]] == [0]
    if plain and name != treatment_column(panel):
        values = _comparable(source, panel, treatment_column(panel))
        plain = determined(values, Groups((d == 1).astype(np.intp), 2))
    if not plain:
        require_reversals(source, panel)  # adopted(first) would fail as a column too
        raise PanelDataError(
            f"The treatment {text!r} must be a column, or a recoding of one that has two "
            "values. Make it a column first, and use that in both formulas."
        )


def reads(block: Block) -> list[tuple[str, str, int]]:
    """List each (term, variable, lag) of a block."""
    return [
        (term, name, lag)
        for term, pairs in zip(block.terms, block.lags, strict=True)
        for name, lag in sorted(pairs)
    ]


def _depth(block: Block) -> int:
    """Return the deepest lag that a block reads."""
    return max([0, *(lag for _, _, lag in reads(block) if lag < _UNLIMITED)])


def read_window(panel: Panel, window: int | None) -> int:
    """Return the number of weighted periods, which must cover every lag in the model."""
    column = treatment_column(panel)
    lags = [(lag, term) for term, name, lag in reads(panel.x) if name == column]
    lag, term = min(lags, default=(0, ""))
    if lag < 0:
        raise PanelDataError(
            f"The structural term {term!r} reads {column!r} after the outcome's period. "
            "Use the treatment and a fixed number of its lags."
        )
    lag, term = max(lags, default=(0, ""))
    if window is not None and window <= lag:
        raise PanelDataError(
            f"`window` must be at least {lag + 1}, since {term!r} reaches "
            f"{counted(lag, 'period')} back; got {window}. A treatment outside the "
            "window is not weighted, so its coefficient would be confounded."
        )
    return window or lag + 1


def check_propensity_terms(source: Source, panel: Panel) -> list[Caution]:
    """Refuse the treatment as its own predictor, and warn of terms measured after it."""
    column, outcome, late = treatment_column(panel), outcome_column(source, panel), []
    for term, name, lag in reads(panel.blocks["propensity"]):
        if name == column and lag <= 0:
            raise PanelDataError(
                f"The propensity term {term!r} reads the current or a later value of the "
                f"treatment {column!r}. Use only its lags."
            )
        if -_UNLIMITED < lag < 0 or (name == outcome and lag <= 0):
            late.append(term)
    return [propensity_terms_after_treatment(list(dict.fromkeys(late)))] if late else []


def _is_derived_treatment(panel: Panel, values: Array, window: int) -> bool:
    """Tell whether `values` are a function of the treatments in the window."""
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[unbroken(panel, rows, window)]
    if not len(rows) or window > 60:
        return False
    d, keys = treatment(panel)[0], np.zeros(len(rows), dtype=np.int64)
    known = np.ones(len(rows), dtype=bool)
    for lag in range(window):
        keys, known = 2 * keys + (d[rows - lag] == 1), known & ~np.isnan(d[rows - lag])
    histories = Groups.of(keys[known])
    # If few histories repeat, any column would look like a function of them.
    repeated = 0 < 2 * histories.size <= known.sum()
    return repeated and determined(values[rows[known]], histories)


def sort_structural_terms(
    source: Source, panel: Panel, window: int, pairs: bool
) -> tuple[tuple[int, ...], tuple[str, ...], list[Caution]]:
    """Sort the structural terms into functions of the treatment, and covariates.

    A covariate counts as measured at baseline if it is constant within units, depends on
    the period alone, or is lagged to before the window. The last is not enough with `pairs`,
    because the periods that serve as comparisons may be earlier still.

    Returns
    -------
    causal : tuple of int
        The columns that depend on the treatment.
    derived_treatments : tuple of str
        The frame's columns that are functions of the window's treatments.
    warnings : list of Caution
        A warning if some covariate is not measured at baseline.
    """
    x, column = panel.x, treatment_column(panel)
    lags: dict[str, set[int]] = {}
    for _, name, lag in reads(x):
        lags.setdefault(name, set()).add(lag)
    derived_treatments, varying = [], []
    for name in lags:
        if name == column or (min(lags[name]) >= window and not pairs):
            continue
        values = _comparable(source, panel, name)
        if determined(values, panel.unit) or determined(values, panel.periods):
            continue
        if lags[name] == {0} and _is_derived_treatment(panel, values, window):
            derived_treatments.append(name)
        else:
            varying.append(name)
    causal = [
        j for j in range(len(x.names)) if x.variables(j) & {column, *derived_treatments}
    ]
    if 0 not in causal:
        raise PanelDataError(
            f"The formula's first term must be a function of the treatment {column!r}, "
            f"the left side of `propensity`; got {(x.terms or ['1'])[0]!r}. Put the "
            "treatment and its lags first, and baseline covariates after them."
        )
    warnings = [time_varying_structural_terms(varying, column)] if varying else []
    return tuple(causal), tuple(derived_treatments), warnings


def refuse_missing(source: Source, panel: Panel, plan: StructuralPlan) -> None:
    """Honour ``missing="raise"`` for the values that the fit would use.

    A lag that reaches before a unit's first period is not a missing value.
    """
    propensity, (d, name) = panel.blocks["propensity"], treatment(panel)
    ends, window = candidates(panel, plan)[0], plan.window
    last = np.full(panel.unit.size, -1)
    last[panel.unit.codes[ends]] = ends
    rows = np.flatnonzero(np.arange(len(panel)) <= panel.unit.expand(last))
    rows = rows[unbroken(panel, rows, _depth(propensity) + 1)]
    missing = {
        name: rows[np.isnan(d[rows])],
        propensity.recipe.text: rows[~complete(propensity)[rows]],
    }
    ends = ends[unbroken(panel, ends, window)]
    if len(ends):
        ends = ends[scored_rows(panel)[window_rows(ends, window)].all(axis=0)]
    missing[panel.outcome] = ends[np.isnan(panel.y[ends])]
    ends = ends[unbroken(panel, ends, _depth(panel.x) + 1)]
    missing.setdefault(panel.x.recipe.text, ends[~complete(panel.x)[ends]])
    for text, found in missing.items():
        if len(found):
            raise PanelDataError(
                f"{text!r} is missing in {counted(len(found), 'row')} that the fit needs, "
                f"first at index {show(source.frame.index[panel.rows[found].min()])}. "
                "Fill or remove them, or pass missing='drop'."
            )
