"""From a Source to a Panel: drop and count rows, check them, and sort them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..columns.values import remark_on
from ..formula.blocks import Part
from ..formula.operators import Cells
from ..formula.parsing import parse_terms
from ..linalg.groups import is_sorted
from ..support.parallel import in_threads
from ..support.types import Array
from .causes import with_causes
from .counts import SampleCounts
from .data import Panel
from .dropping import RowFilter, drop_by_numbers, drop_by_weight, evaluate_complete
from .history import treatment_history
from .mistakes import (
    misplaced_adoption,
    misplaced_treatment,
    swapped_index,
    unlogged_offset,
)
from .needs import (
    Needs,
    check_cell_treatment,
    check_formula,
    check_lone_treatment,
    check_outcome,
    check_treatment,
    check_unit_weights,
    require_binary,
)
from .source import Source

__all__ = ["Needs", "read_panel", "require_binary"]


def _sorting(
    unit: Factor | None, time: Factor | None, rows: Array | None
) -> Array | None:
    """Return the order of the rows in use by unit and period, or None if sorted."""
    if unit is None:
        return None
    if rows is not None:
        unit, time = unit.take(rows), time and time.take(rows)
    if time is None:
        return None if is_sorted(unit.codes) else np.argsort(unit.codes, kind="stable")
    onward = (time.codes[1:] >= time.codes[:-1]) | (unit.codes[1:] > unit.codes[:-1])
    in_order = onward.all() and (unit.starts is not None or is_sorted(unit.codes))
    return None if in_order else Cells(unit, time).order


def _positions(length: int, kept: Array | None, order: Array | None) -> Array:
    """Return the positions of the `kept` rows in `order`, as 32-bit integers if possible."""
    kind = np.int32 if length < 2**31 else np.intp
    if kept is None:
        return np.arange(length, dtype=kind) if order is None else order.astype(kind)
    return (kept if order is None else kept.take(order)).astype(kind)


def _absorbed(effects: list[Factor], rows: Array | None, column: Array) -> bool:
    """Tell whether a column of the rows in use is constant within some effect."""
    taken = (effect if rows is None else effect.take(rows) for effect in effects)
    return any(not effect.varies(column).any() for effect in taken)


def _regressors(source: Source, needs: Needs) -> Part:
    """Compile the regressors.

    If the method needs a numeric treatment and gets an ordered categorical of two numeric
    codes, such as 1 and 2, they are read as 0 and 1.
    """
    text = source.formula.regressors
    first = parse_terms(text).atoms[:1]
    name = first[0].text if first and first[0].is_column else ""
    if needs.treatment == "any" or name not in source.frame:
        return Part(source, text)
    column = source.frame[name]
    if not isinstance(column.dtype, pd.CategoricalDtype) or not column.cat.ordered:
        return Part(source, text)
    codes = column.cat.remove_unused_categories().cat.categories
    if codes.dtype.kind not in "iuf":
        return Part(source, text)
    dose = len(codes) != 2 or (needs.treatment == "single" and set(codes) != {1, 2})
    if dose or set(codes) == {0, 1}:
        return Part(source, text, numeric=[name])
    remark_on(source, name, codes.astype(object), np.arange(2), doubtful=True)
    return Part(
        source, text, flags={name: dict(zip(codes.tolist(), (0.0, 1.0), strict=True))}
    )


def read_panel(source: Source, needs: Needs, required: Sequence[Factor] = ()) -> Panel:
    """Read a source for one method, dropping rows that lack a `required` id too."""
    return read_with_counts(source, needs, required)[0]


def read_with_counts(
    source: Source, needs: Needs, required: Sequence[Factor] = ()
) -> tuple[Panel, SampleCounts]:
    """Read a source as `read_panel` does, and also return the sample's counts.

    For a partition, the cautions that rest on those counts are left out of the panel.
    They are made once the counts of all partitions have been added up.
    """
    check_formula(source, needs)
    formula = source.formula
    parts = [Part(source, formula.outcome, numeric=True), _regressors(source, needs)]
    parts += [] if formula.third is None else [Part(source, formula.third)]
    others = {name: Part(source, text) for name, text in needs.blocks.items()}
    unit, time = (
        source.factor(key) if key else None
        for key in (source.unit_key, source.time_key)
    )
    effects = [source.effect(key) for key in formula.effects]
    strata_key = source.strata_key if needs.strata else None
    numbers = {name: source.numbers(name) for _, name in needs.columns}
    by = None if needs.by is None else source.ordered_ids(needs.by)
    complete = [] if needs.keep_incomplete else parts[: 3 - needs.third_may_be_missing]

    row_filter = RowFilter(source)
    if source.subset is not None:
        row_filter.drop(~source.subset, "outside the subset")
    for factor in dict.fromkeys(filter(None, [unit, time, *effects, by, *required])):
        if factor.codes.min() < 0:
            row_filter.missing(factor.name, factor.codes < 0)
    drop_by_weight(source, row_filter)
    drop_by_numbers(numbers.items(), row_filter)
    for effect in effects:
        if effect.slopes is not None:
            drop_by_numbers(
                zip(effect.slope_names, effect.slopes.T, strict=True), row_filter
            )
    evaluate_complete(complete, row_filter)

    kept = row_filter.rows
    order = _sorting(unit, time, kept)
    rows = _positions(len(source.frame), kept, order)
    absorbed = partial(_absorbed, effects, kept) if needs.any_effects else None
    y, x, *third = (
        part.block(order, absorbed) if part in complete else part.block_with_gaps(rows)
        for part in parts
    )
    if third and x.intercept in third[0].names:
        x.intercept = "const"
    with with_causes(source, row_filter.dropped, x, source.warnings):
        check_treatment(source, parts[1], x, needs)
    check_outcome(parts[0], y)

    ids = list(dict.fromkeys(filter(None, [unit, time, *effects])))
    taken = dict(zip(ids, ids, strict=True))
    if kept is not None or order is not None:
        if kept is None and unit and unit.starts is not None:
            ids.remove(unit)  # rows move only within their unit
        taken.update(
            zip(ids, in_threads(lambda f: f.take(rows), ids, len(rows)), strict=True)
        )
    compact = {factor: taken[factor].compact() for factor in taken}
    panel = Panel(
        y=y.values[:, 0],
        outcome=y.names[0],
        x=x,
        third=third[0] if third else None,
        blocks={name: part.block_with_gaps(rows) for name, part in others.items()},
        unit=compact[unit]
        if unit
        else Factor("row", np.arange(len(rows)), pd.Index(rows)),
        time=taken[time] if time else None,
        effects=tuple(compact[effect] for effect in effects),
        roles=source.roles,
        weights=None if source.weights is None else source.weights[1][rows],
        rows=rows,
        dropped=row_filter.dropped,
        has_units=bool(unit),
        by=by and by.select(rows),
        strata=source.factor(strata_key).select(rows) if strata_key else None,
        columns={role: numbers[name][rows] for role, name in needs.columns},
        outcome_variables=frozenset(y.variables(0)),
        outcome_shift=y.shifts.get(y.names[0]),
    )
    if needs.time and needs.repeated_rows:
        check_cell_treatment(panel, needs.method)
    elif needs.time in ("unique", "ordered"):
        Cells(panel.unit, panel.periods).require_unique(needs.method)
    if needs.units and not needs.row_weights and source.weights is not None:
        check_unit_weights(panel, source.weights[0], needs.method)
    if row_filter.dropped and (needs.treatment_lags or needs.treatment_spells):
        panel.blocks |= treatment_history(source, parts[1], rows, needs)
    source.report(swapped_index(unit, time))
    source.warnings.extend(filter(None, [unlogged_offset(panel, dict(needs.columns))]))
    if not needs.keep_incomplete and not formula.endogenous:
        refused = needs.lone_treatment and bool(x.involving_treatment())
        misplaced = misplaced_treatment(panel, parts[1], formula, refused)
        with with_causes(source, row_filter.dropped, x, source.warnings):
            if misplaced and refused:
                misplaced.settle()  # in a partition too, as the next check would refuse
            source.report(misplaced)
    if needs.lone_treatment:
        source.report(misplaced_adoption(parts[1], formula))
        check_lone_treatment(x, needs.method)
    lenient = [part for part in parts if part not in complete]
    lenient += others.values() if needs.keep_incomplete else ()
    more = [gap for part in lenient for gap in part.missing_inputs()]
    counts = SampleCounts.of(source, panel, row_filter.gaps + more, not lenient)
    warnings, notes = ([], []) if source.partial else counts.messages(time)
    panel.warnings = list(dict.fromkeys([*source.warnings, *warnings]))
    panel.notes = list(dict.fromkeys([*source.notes, *notes]))
    return panel, counts
