"""Detecting common slips: in the index, the order of the terms, and the offset."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..columns.ids import Factor
from ..columns.names import written
from ..formula.blocks import Part
from ..formula.parsing import PanelFormula, split
from ..support.cautions import Caution, Cure
from ..support.errors import IdentificationError
from ..support.types import Array
from .cautions import (
    default_clusters_are_crossed,
    offset_not_logged,
    treatment_not_first,
    unit_and_time_swapped,
)
from .data import Panel
from .deferred import DeferredCheck
from .period_column import labels_like_periods, like_periods, name_score
from .products import SEARCHED, highest_product, is_binary
from .source import Source

#: No logarithm of a population, a duration or an amount of money is larger than this.
_LARGEST_LOGARITHM = 40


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


def _constant_in(factors: Iterable[Factor | None], values: Array) -> Factor | None:
    """Return the first of some ids within which the values are constant."""
    for factor in filter(None, factors):
        first_rows = factor.select(np.arange(min(len(values), 1_000)))
        if not (first_rows.varies(values[:1_000]).any() or factor.varies(values).any()):
            return factor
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
    if not x.names or (j := highest_product(panel)) is None:
        return None
    width = x.terms.count(x.terms[0])
    absorbed = all(_constant_in(panel.effects, own) for own in x.values.T[:width])
    if not absorbed and not (is_binary(panel.d) and _group_and_period(panel, j)):
        return None
    cure = Cure(formula=_with_first(panel, part, formula, x.terms[j]))
    needs_fe = refuse and panel.roles == ("unit",)
    caution = treatment_not_first(
        x.terms[0], x.terms[j], cure, absorbed, refuse, needs_fe
    )
    return DeferredCheck(caution, IdentificationError if absorbed or refuse else None)


def misplaced_adoption(part: Part, formula: PanelFormula) -> DeferredCheck | None:
    """Check whether a later term is ``adopted(first)``, and the first term has none.

    It is for the methods that report the effect of the first term alone.
    """
    terms = part.terms.terms
    dated = {atom: own for atom, own in part.expressions.items() if own.cohorts}
    later = [term for term in terms if term.atoms and dated.keys() >= {*term.atoms}]
    if not later or dated.keys() & {*terms[0].atoms}:
        return None
    order = dict.fromkeys([later[0], *terms])
    cure = Cure(formula=_with_regressors(formula, (term.text for term in order)))
    return DeferredCheck(
        treatment_not_first(terms[0].name, later[0].name, cure, False, False)
    )


def _group_and_period(panel: Panel, j: int) -> bool:
    """Tell whether column `j` multiplies a group's dummy by something that marks periods."""
    x, index = panel.x, [panel.unit if panel.has_units else None, panel.time]
    if (within := _constant_in(index, panel.d)) is None:
        return False
    if within is panel.unit and panel.time and panel.time.name in x.variables(j):
        return True
    factors = (
        x.values[:, k]
        for k in range(1, min(len(x.names), SEARCHED))
        if x.variables(k) < x.variables(j)
        or (k != j and (x.values[:, j] == panel.d * x.values[:, k]).all())
    )
    return any(_constant_in(index, own) not in (None, within) for own in factors)


def unlogged_offset(panel: Panel, names: Mapping[str, str]) -> Caution | None:
    """Warn of an offset that is too large to be a logarithm, as a population is."""
    offset = panel.columns.get("offset")
    if offset is None or offset.min() <= 0 or offset.max() <= _LARGEST_LOGARITHM:
        return None
    name = names["offset"]
    cure = Cure(offset=None, exposure=name)
    if "exposure" in names:
        cure = Cure(offset=f"np.log({written(name)})")
    return offset_not_logged(name, float(offset.max()), cure)


def crossed_clusters(source: Source) -> Caution | None:
    """Warn if the default clusters are a crossed effect that is probably too fine.

    The first effect is taken as the unit. An effect such as ``age:year`` separates the
    periods, so it ignores serial correlation. And among effects that share columns, as
    those of a triple difference do, the order in which they are written is arbitrary.
    """
    unit, effects = source.unit_key or (), source.formula.effects
    if len(unit) < 2:
        return None
    linked = [key for key in effects if {*key} & {*unit}]
    ids = {name: source.factor((name,)) for key in linked for name in key}
    periods = {n for n in ids if (n,) == source.time_key or like_periods(ids[n])}
    crossed = sum(len(key) > 1 for key in linked) > 1
    if not (crossed or periods & {*unit}) or not (others := ids.keys() - periods):
        return None
    widest = max(sorted(others), key=lambda name: ids[name].size)
    return default_clusters_are_crossed(":".join(unit), Cure(cluster=widest))


def _with_first(panel: Panel, part: Part, formula: PanelFormula, first: str) -> str:
    """Rewrite a formula with one term in front, and without those that are absorbed."""
    x, terms = panel.x, {term.name: term.text for term in part.terms.terms}
    kept = (
        term
        for j, term in enumerate(x.terms)
        if all(effect.varies(x.values[:, j]).any() for effect in panel.effects)
    )
    order = dict.fromkeys([first, *kept])
    return _with_regressors(formula, (terms[name] for name in order))


def _with_regressors(formula: PanelFormula, terms: Iterable[str]) -> str:
    """Rewrite a formula with these terms before the bar."""
    regressors = " + ".join(terms)
    rest = split(split(formula.text, "~")[1], "|")[1:]
    return " | ".join([f"{formula.outcome} ~ {regressors}", *rest])
