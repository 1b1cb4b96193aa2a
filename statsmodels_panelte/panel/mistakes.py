"""Detecting a swapped index, or a formula whose first term is not the treatment."""

import re

import numpy as np

from ..columns.ids import Factor
from ..formula.blocks import Part
from ..formula.parsing import PanelFormula, split
from ..support.cautions import Cure
from ..support.errors import IdentificationError
from ..support.types import Array
from .cautions import treatment_not_first, unit_and_time_swapped
from .data import Panel
from .deferred import DeferredCheck
from .period_column import labels_like_periods, name_score

_AFTER = re.compile(r"post|after", re.IGNORECASE)


def swapped_index(unit: Factor | None, time: Factor | None) -> DeferredCheck | None:
    """Check whether the unit column looks more like a period than the time column does."""
    if not unit or not time:
        return None
    period = unit.name
    if unit.levels.nlevels > 1:  # as in '| state:year + firm'
        period = max(unit.name.split(":"), key=name_score)
        swapped = name_score(period) > 0 > name_score(time.name)
    else:
        # Arrays and index levels without names are called after their roles.
        named = (unit.name.strip("()"), time.name.strip("()")) != ("unit", "time")
        first, second = (
            named * name_score(own.name)
            + labels_like_periods(own.levels, max(60, other.size))
            for own, other in ((unit, time), (time, unit))
        )
        swapped = first > max(second, 0) and (second <= 0 or name_score(time.name) < 1)
    if not swapped:
        return None
    cure = Cure(unit=time.name, time=period)
    return DeferredCheck(unit_and_time_swapped(unit.name, time.name, cure))


def _is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _constant_in(panel: Panel, values: Array) -> Factor | None:
    """Return the unit or the period, if the values are constant within it."""
    index = [panel.unit if panel.has_units else None, panel.time]
    for factor in filter(None, index):
        first_rows = factor.select(np.arange(min(len(values), 1_000)))
        if not (first_rows.varies(values[:1_000]).any() or factor.varies(values).any()):
            return factor
    return None


def _product_term(panel: Panel) -> int | None:
    """Find the first column of `x` that is the product of the first term and another."""
    x, first = panel.x, panel.x.variables(0)
    for j, term in enumerate(x.terms):
        if term != x.terms[0] and first < x.variables(j):
            return j
    head = x.values[:: 1 + len(x.values) // 2_000, :6]  # a product made by hand
    for j, k in np.ndindex(head.shape[1], head.shape[1]):
        if 0 in (j, k) or not 0 < head[:, j].sum() < head[:, k].sum():
            continue
        if (head[:, j] == head[:, 0] * head[:, k]).all() and _is_binary(head[:, j]):
            return j
    return None


def misplaced_treatment(
    panel: Panel, part: Part, formula: PanelFormula, refuse: bool
) -> DeferredCheck | None:
    """Check whether the effect of interest is a later term, as it is in ``treat*post``.

    The first term is always taken as the treatment. That is probably a mistake if it
    marks a group or a period, and a later term multiplies it by the other of the two. It
    is an error if the fixed effects absorb the first term, or if `refuse` is set.
    """
    x = panel.x
    if not x.names or (j := _product_term(panel)) is None or not _is_binary(panel.d):
        return None
    within = _constant_in(panel, panel.d)
    absorbed = within is not None and within.name in [e.name for e in panel.effects]
    timed = within is not None and within is panel.unit and panel.time is not None
    timed = timed and panel.periods.name in x.variables(j)
    factors = [
        k
        for k in range(1, min(len(x.names), 6))
        if k != j and (x.values[:, j] == panel.d * x.values[:, k]).all()
    ]
    paired = within is not None and any(
        _constant_in(panel, x.values[:, k]) not in (None, within) for k in factors
    )
    words = x.variables(j).union(*map(x.variables, factors)) - x.variables(0)
    words |= x.variables(0) if factors and panel.time is None else set()
    by_group = bool(factors) or not panel.has_units or within is not None
    named = by_group and any(map(_AFTER.search, words)) and _is_binary(x.values[:, j])
    if not (absorbed or timed or paired or named):
        return None
    cure = Cure(formula=_with_first(panel, part, formula, x.terms[j]))
    caution = treatment_not_first(x.terms[0], x.terms[j], cure, absorbed, refuse)
    return DeferredCheck(caution, IdentificationError if absorbed or refuse else None)


def _with_first(panel: Panel, part: Part, formula: PanelFormula, first: str) -> str:
    """Rewrite a formula with one term in front, and without those that are absorbed."""
    x, terms = panel.x, {term.name: term.text for term in part.terms.terms}
    kept = (
        term
        for j, term in enumerate(x.terms)
        if all(effect.varies(x.values[:, j]).any() for effect in panel.effects)
    )
    regressors = " + ".join(terms[name] for name in dict.fromkeys([first, *kept]))
    rest = split(split(formula.text, "~")[1], "|")[1:]
    return " | ".join([f"{formula.outcome} ~ {regressors}", *rest])
