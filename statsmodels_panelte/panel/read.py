"""From a Source to a Panel: drop and count rows, check them, and sort them."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..formula.blocks import Block, Part, check_settles
from ..formula.operators import Cells, shifted
from ..formula.parsing import SHAPE
from ..linalg.groups import Groups, is_sorted
from ..support.errors import (
    IdentificationError,
    PanelDataError,
    counted,
    listing,
    show,
)
from ..support.storage import Stored
from ..support.types import Array
from .data import Panel
from .source import Source


@dataclass(frozen=True)
class Needs(Stored):
    """What a method asks of the data.

    Attributes
    ----------
    method : str
        Its name in messages.
    treatment : {"binary", "single", "any", "optional"}
        0/1; one numeric column; any first term; or possibly no term at all.
    time : {None, "unique", "ordered", "lags"}
        One row per unit and period; in a clear order too; or ready for lags,
        which also warns of uneven spacing.
    units : bool
        Whether units must be named, with weights constant within each.
    third : bool
        Whether the formula may have a third part.
    any_effects : bool
        Whether effects other than the unit and the period are allowed.
    blocks : dict
        Further terms to evaluate, by name. NaN marks their incomplete rows.
    treatment_lags : tuple of int
        Lags (negative for leads) of the treatment to read from the whole
        frame, into ``blocks["history"]``.
    keep_incomplete : bool
        Keep rows with missing terms, as NaN. The method then counts what it
        drops, and honours ``missing="raise"``.
    third_may_be_missing : bool
        Keep rows that lack only terms of the third part, as NaN.
    by : str, optional
        The column for ``Panel.by``.
    lone_treatment : bool
        Refuse covariates built from the current treatment, such as ``d:x``.
    row_weights : bool
        Let weights vary within a unit, although `units` is set.
    repeated_rows : bool
        Let a unit have several rows in a period, if they share one treatment.
    strata : bool
        Allow ``| state + region:year``, and read the regions into ``Panel.strata``.
    slopes : bool
        Allow ``state[year]`` after the bar.
    columns : tuple of (str, str)
        Further numbers for ``Panel.columns``: each one's role, and its name as
        ``Source.adopt`` gives it. Rows that lack one are dropped.
    """

    method: str
    treatment: str = "binary"
    time: str | None = None
    units: bool = True
    third: bool = False
    any_effects: bool = False
    blocks: dict[str, str] = field(default_factory=dict)
    treatment_lags: tuple[int, ...] = ()
    keep_incomplete: bool = False
    third_may_be_missing: bool = False
    by: str | None = None
    lone_treatment: bool = False
    row_weights: bool = False
    repeated_rows: bool = False
    strata: bool = False
    slopes: bool = False
    columns: tuple[tuple[str, str], ...] = ()


class _Ledger:
    """The rows still in use, and the count of those dropped, by first reason."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.kept = np.ones(len(source.frame), dtype=bool)
        self.dropped: dict[str, int] = {}

    def drop(self, mask: Array, reason: str) -> None:
        if count := int(np.count_nonzero(mask & self.kept)):
            self.kept &= ~mask
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        if not self.kept.any():
            causes = "; ".join(f"{n:,} {why}" for why, n in self.dropped.items())
            raise PanelDataError(
                f"No rows are left ({causes}). Check those columns and subset=, "
                "and that no lag is longer than the panel."
            )

    def missing(self, name: str, mask: Array) -> None:
        if self.source.missing == "raise" and (gaps := mask & self.kept).any():
            raise PanelDataError(
                f"{name!r} is missing in {counted(gaps.sum(), 'row')}, first at index "
                f"{show(self.source.frame.index[gaps.argmax()])}. Fill or remove "
                "them, or pass missing='drop'."
            )
        self.drop(mask, f"missing {name}")

    @property
    def rows(self) -> Array | None:
        """The positions in use, or None for all."""
        return np.flatnonzero(self.kept) if self.dropped else None


def _check_formula(source: Source, needs: Needs) -> None:
    formula = source.formula
    if formula.third is not None and not needs.third:
        raise PanelDataError(
            f"{needs.method} takes no third formula part; got {formula.third!r}. "
            "Remove it, with the second bar."
        )
    if formula.slopes and not needs.slopes:
        key, names = formula.slopes[0]
        effect = ":".join(key)
        raise PanelDataError(
            f"{needs.method} cannot give each {effect!r} its own slope on {names[0]!r}: "
            f"only the linear regression absorbs slopes. Use fe, or write {effect} "
            "without the brackets."
        )
    stratified = needs.strata and source.strata_key
    if "other" in source.roles and not (needs.any_effects or stratified):
        name = ":".join(formula.effects[source.roles.index("other")])
        raise PanelDataError(
            f"{needs.method} takes only the unit and the period after the bar; got "
            f"{name!r}. Remove it, or put C({name}) among the covariates."
        )
    if needs.units:
        source.units(needs.method)
    if needs.time:
        source.periods(needs.method)
    if needs.time == "lags":
        (source.sequence if needs.repeated_rows else source.cells)(needs.method)
    elif needs.time == "ordered":
        source.calendar.require_order(needs.method)


def _drop_by_weight(source: Source, ledger: _Ledger) -> None:
    if source.weights is None:
        return
    name, weights = source.weights
    ledger.missing(name, np.isnan(weights))
    if (bad := ledger.kept & ((weights < 0) | np.isinf(weights))).any():
        raise PanelDataError(
            f"Weights must be finite and not negative, but {name!r} holds "
            f"{show(weights[bad][0])}. Correct or drop those rows."
        )
    ledger.drop(weights == 0, "zero weight")


def _drop_by_numbers(numbers: Iterable[tuple[str, Array]], ledger: _Ledger) -> None:
    for name, values in numbers:
        ledger.missing(name, np.isnan(values))
        if (infinite := ledger.kept & np.isinf(values)).any():
            raise PanelDataError(
                f"{name!r} is infinite in {counted(infinite.sum(), 'row')}. Correct "
                "those rows, or leave them out with subset=."
            )


def _evaluate(parts: Sequence[Part], ledger: _Ledger) -> None:
    """Evaluate all parts on the rows where all of them are defined."""
    for part in parts:
        for name, mask in part.missing_inputs():
            ledger.missing(name, mask)
    for attempt in itertools.count():
        rows = ledger.rows
        count = len(ledger.kept) if rows is None else len(rows)
        undefined = [gap for part in parts for gap in part.evaluate(rows, count)]
        if not undefined:
            return
        check_settles(attempt, undefined[0][0])
        for name, mask in undefined:
            on_frame = np.zeros(len(ledger.kept), dtype=bool)
            on_frame[slice(None) if rows is None else rows] = mask
            ledger.missing(name, on_frame)


def require_binary(values: Array, name: str, method: str) -> None:
    """Refuse values other than 0, 1 and NaN."""
    odd = (values != 0) & (values != 1)
    if odd.any() and not np.isnan(values[odd]).all():
        seen = np.unique(values[~np.isnan(values)])
        raise PanelDataError(
            f"{method} needs {name!r} to be binary (0/1, bool or yes/no), but it holds "
            f"{listing(seen)}. Recode it, for example as I({name} == {show(seen[-1])})."
        )


def _check_outcome(part: Part, block: Block) -> None:
    atom = part.terms.atoms[0]
    if part.is_text(atom) or len(block.names) != 1:
        raise PanelDataError(
            f"The outcome {part.recipe.text!r} must be one column of numbers, but holds "
            f"{listing(part.recipe.categories.get(atom.text, block.names), 4)}. "
            "Convert it to numbers."
        )


def _check_treatment(part: Part, block: Block, needs: Needs) -> None:
    if not part.terms.terms:
        if needs.treatment == "optional":
            return
        raise PanelDataError(f"The formula has no treatment. {SHAPE}")
    term = part.terms.terms[0]
    width = block.terms.count(term.name)
    if not width:
        raise IdentificationError(
            f"The treatment {term.name!r} has a single value, so nothing can be "
            "compared. Use data with treated and untreated rows."
        )
    if needs.lone_treatment and (mixed := block.involving_treatment()):
        raise PanelDataError(
            f"{needs.method} averages the effect of {term.name!r}, so no covariate may be "
            f"built from it; got {listing(mixed)}. Remove that term: effects may differ "
            "with the covariates without it. For effects by group, fit each group."
        )
    if needs.treatment not in ("binary", "single"):
        return
    if width > 1 and term.name.startswith(("event(", "lags(")):
        raise PanelDataError(
            f"{needs.method} takes the treatment as one column, but {term.name!r} gives "
            f"{width}. Use fe for this term; or write the treatment alone, and for an "
            "event study use wfe with leads=."
        )
    if width > 1 or any(map(part.is_text, term.atoms)):
        seen = part.recipe.categories.get(term.atoms[0].text, block.names[:width])
        raise PanelDataError(
            f"{needs.method} needs the treatment {term.name!r} to be one "
            f"{'binary' if needs.treatment == 'binary' else 'numeric'} column, but it "
            f"holds {listing(seen)}. Recode it as 0/1, or as an ordered categorical "
            "with the untreated level first."
        )
    if needs.treatment == "binary":
        require_binary(block.values[:, 0], term.name, needs.method)


def _check_unit_weights(panel: Panel, name: str, method: str) -> None:
    assert panel.weights is not None
    if (varies := panel.unit.varies(panel.weights)).any():
        seen = np.unique(panel.weights[panel.unit.codes == varies.argmax()])
        raise PanelDataError(
            f"{method} needs weights that are constant within a unit, but {name!r} is "
            f"{listing(seen, 3)} for {panel.unit.name!r} = "
            f"{show(panel.unit.levels[varies.argmax()])}. Give each unit one weight."
        )


def _check_cell_treatment(panel: Panel, method: str) -> None:
    cells = panel.unit.crossed(panel.periods)
    if cells.size < len(panel) and (mixed := cells.varies(panel.d)).any():
        row = cells.first[mixed.argmax()]
        raise PanelDataError(
            f"{method} averages the rows of one unit and period, but the duplicate rows "
            f"for {panel.unit.name!r} = {show(panel.unit.label(row))} and "
            f"{panel.periods.name!r} = {show(panel.periods.label(row))} differ in "
            f"{panel.treatment!r}. Name as the unit the level at which treatment is set."
        )


def _history(source: Source, part: Part, panel: Panel, needs: Needs) -> Block:
    """Read lags of the treatment from every row that has it, in use or not."""
    first = part.terms.terms[0]
    treatment = Part(
        source, first.text, replace(part.recipe, text=first.text, names=None)
    )
    whole = treatment.block_with_gaps(np.arange(len(source.frame)))
    cells = Cells(source.units(needs.method), source.periods(needs.method))
    d = whole.values[:, 0]
    if needs.repeated_rows:  # any row of a cell must speak for it
        groups, known = Groups.of(cells.keys), ~np.isnan(d)
        highest = np.full(groups.size, np.nan)
        np.fmax.at(highest, groups.codes[known], d[known])
        d = groups.expand(highest)
    columns = [shifted(d, cells.shift(k)[panel.rows]) for k in needs.treatment_lags]
    values = np.array(columns).T
    require_binary(values, first.name, needs.method)
    return replace(whole, values=values, names=[str(k) for k in needs.treatment_lags])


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
    return None if onward.all() and is_sorted(unit.codes) else Cells(unit, time).order


def read_panel(source: Source, needs: Needs, required: Sequence[Factor] = ()) -> Panel:
    """Read a source for one method, dropping rows that lack a `required` id too."""
    _check_formula(source, needs)
    formula = source.formula
    texts = [formula.outcome, formula.regressors, formula.third]
    parts = [Part(source, text) for text in texts if text is not None]
    unit, time = (
        source.factor(key) if key else None
        for key in (source.unit_key, source.time_key)
    )
    effects = [source.effect(key) for key in formula.effects]
    strata_key = source.strata_key if needs.strata else None
    numbers = {name: source.numbers(name) for _, name in needs.columns}
    by = None if needs.by is None else source.ordered_ids(needs.by)
    complete = [] if needs.keep_incomplete else parts[: 3 - needs.third_may_be_missing]

    ledger = _Ledger(source)
    if source.subset is not None:
        ledger.drop(~source.subset, "outside the subset")
    for factor in dict.fromkeys(filter(None, [unit, time, *effects, by, *required])):
        if factor.codes.min() < 0:
            ledger.missing(factor.name, factor.codes < 0)
    _drop_by_weight(source, ledger)
    _drop_by_numbers(numbers.items(), ledger)
    for effect in effects:
        if effect.slopes is not None:
            _drop_by_numbers(
                zip(effect.slope_names, effect.slopes.T, strict=True), ledger
            )
    _evaluate(complete, ledger)

    kept = ledger.rows
    order = _sorting(unit, time, kept)
    rows = np.arange(len(source.frame)) if kept is None else kept
    rows = rows if order is None else rows[order]
    rows = rows.astype(np.int32) if len(source.frame) < 2**31 else rows
    y, x, *third = (
        part.block(order) if part in complete else part.block_with_gaps(rows)
        for part in parts
    )
    _check_treatment(parts[1], x, needs)
    _check_outcome(parts[0], y)

    whole = kept is None and order is None
    taken = {
        factor: factor if whole else factor.take(rows)
        for factor in dict.fromkeys(filter(None, [unit, time, *effects]))
    }
    compact = {factor: taken[factor].compact() for factor in taken}
    panel = Panel(
        y=y.values[:, 0],
        outcome=y.names[0],
        x=x,
        third=third[0] if third else None,
        blocks={
            name: Part(source, text).block_with_gaps(rows)
            for name, text in needs.blocks.items()
        },
        unit=compact[unit]
        if unit
        else Factor("row", np.arange(len(rows)), pd.Index(rows)),
        time=taken[time] if time else None,
        effects=tuple(compact[effect] for effect in effects),
        roles=source.roles,
        weights=None if source.weights is None else source.weights[1][rows],
        rows=rows,
        dropped=ledger.dropped,
        has_units=bool(unit),
        by=by and by.select(rows),
        strata=source.factor(strata_key).select(rows) if strata_key else None,
        columns={role: numbers[name][rows] for role, name in needs.columns},
        outcome_variables=frozenset(y.variables(0)),
        outcome_shift=y.shifts.get(y.names[0]),
    )
    if needs.time and needs.repeated_rows:
        _check_cell_treatment(panel, needs.method)
    elif needs.time in ("unique", "ordered"):
        Cells(panel.unit, panel.periods).require_unique(needs.method)
    if needs.units and not needs.row_weights and source.weights is not None:
        _check_unit_weights(panel, source.weights[0], needs.method)
    if needs.treatment_lags:
        panel.blocks["history"] = _history(source, parts[1], panel, needs)
    panel.warnings = list(dict.fromkeys(source.warnings))
    panel.notes = list(dict.fromkeys(source.notes))
    return panel
