"""What a method requires of the data, and the checks that enforce it."""

from dataclasses import dataclass, field

import numpy as np

from ..columns.answers import sounds_reversed
from ..columns.cautions import binary_coding_may_be_reversed
from ..columns.names import quote, written
from ..columns.values import as_values
from ..formula.blocks import Block, Part
from ..formula.parsing import IV_SHAPE, SHAPE
from ..formula.recoding import (
    recoding_of_labels,
    recoding_of_treatment,
    recoding_of_values,
)
from ..support.errors import (
    IdentificationError,
    PanelDataError,
    listing,
    show,
)
from ..support.parallel import side_by_side
from ..support.storage import Stored
from ..support.types import Array
from .data import Panel
from .deferred import DeferredCheck
from .period_column import like_periods
from .source import Source
from .timing import NO_LAGS, SHARED_CALENDAR, unshared_periods

MAX_PERIODS = 3_000


@dataclass(frozen=True)
class Needs(Stored):
    """What a method asks of the data.

    Attributes
    ----------
    method : str
        Its name in messages.
    treatment : {"binary", "single", "any", "optional"}
        The first term must be, in that order: 0/1; one numeric column; anything; or
        anything, and it may be absent.
    time : {None, "unique", "ordered", "lags"}
        "unique" requires one row per unit and period. "ordered" also requires a clear
        order of the periods, and "lags" also warns if they are unevenly spaced.
    units : bool
        Whether units must be named, with weights constant within each.
    third : bool
        Whether the formula may have a third part.
    instruments : bool
        Whether it may have ``price ~ tax``. The instruments are then ``Panel.third``.
    any_effects : bool
        Whether effects other than the unit and the period are allowed.
    blocks : dict
        Further terms to evaluate, by name. NaN marks their incomplete rows.
    treatment_lags : tuple of int
        Lags (negative for leads) of the treatment to read from the whole
        frame, into ``blocks["history"]``. This block and the next are left out if no
        row was dropped, since the panel then has the whole history.
    treatment_spells : bool
        Read from the whole frame, into ``blocks["spells"]``, the periods until each
        row's unit is next seen with another treatment (infinite if it never is),
        whether the unit's treatment ever changes, and the periods until it is last seen
        with this row's treatment before that change.
    period_columns : bool
        Whether the method has a column or a parameter for each period.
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
    treatment_spells: bool = False
    period_columns: bool = False
    instruments: bool = False


def _check_timing(source: Source, needs: Needs) -> None:
    """Check that the units share their periods.

    If they do not, that is an error for a method that compares units within a period, and
    a warning for one that only has period effects.
    """
    calendar, _ = side_by_side(
        lambda: source.calendar, lambda: source.units(needs.method), len(source.frame)
    )
    time = source.periods(needs.method)
    effect, dated = "time" in source.roles, calendar.dated
    if needs.period_columns and time.size > MAX_PERIODS:
        raise PanelDataError(
            f"{needs.method} takes up to {MAX_PERIODS:,} periods, but {time.name!r} has "
            f"{time.size:,} values ({listing(time.levels[:3])}). Use a coarser period that "
            "all units share, such as the wave or .dt.year."
        )
    compares = needs.period_columns or (needs.time == "lags" and effect)
    timed = effect and (dated or like_periods(time))
    if not (compares or timed) or source.adjacency >= SHARED_CALENDAR:
        return
    thin = time.size > max(50, len(time.codes) / 10)
    apart = source.adjacency < NO_LAGS
    if compares and (thin or (needs.time and (dated or apart))):
        source.report(DeferredCheck(unshared_periods(time), PanelDataError))
    elif timed and (apart or (compares and dated)):
        source.report(DeferredCheck(unshared_periods(time)))


def check_formula(source: Source, needs: Needs) -> None:
    """Refuse a formula or an index that the method cannot use."""
    formula = source.formula
    if formula.endogenous and not needs.instruments:
        raise PanelDataError(
            f"{needs.method} has no instrumental-variables estimator, so it cannot take "
            f"{formula.endogenous[0]!r} as endogenous. For two-stage least squares, use fe."
        )
    if formula.third is not None and needs.instruments and not formula.endogenous:
        raise PanelDataError(
            f"{needs.method} takes no third formula part but one of instruments, with "
            f"their endogenous regressors; got {formula.third!r}. {IV_SHAPE}"
        )
    if formula.third is not None and not (needs.third or needs.instruments):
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
        key = formula.effects[source.roles.index("other")]
        dummies = ":".join(f"C({quote(name)})" for name in key)
        remedy = (
            f"put {dummies} among the covariates" if needs.lone_treatment else "use fe"
        )
        raise PanelDataError(
            f"{needs.method} takes only the unit and the period after the bar; got "
            f"{':'.join(key)!r}. Remove it, or {remedy}."
        )
    if needs.units:
        source.units(needs.method)
    if needs.time:
        source.periods(needs.method)
    if source.unit_key and source.time_key:
        _check_timing(source, needs)
    if needs.time == "lags":
        (source.sequence if needs.repeated_rows else source.cells)(needs.method)
    elif needs.time == "ordered":
        source.ordered_periods(None, needs.method)


def require_binary(
    values: Array, name: str, method: str, source: Source | None = None
) -> None:
    """Refuse values other than 0, 1 and NaN. Give `source` if they are a treatment."""
    odd = (values != 0) & (values != 1)
    if odd.any() and not np.isnan(values[odd]).all():
        seen = np.unique(values[~np.isnan(values)])
        product = (
            written(name) if "(" in name else "*".join(map(quote, name.split(":")))
        )
        advice = recoding_of_column(source, name) or recoding_of_values(seen, product)
        raise PanelDataError(
            f"{method} needs {name!r} to be binary (0/1, bool or yes/no), but it holds "
            f"{listing(seen)}. {advice or 'Recode it as 0/1.'}"
        )


def recoding_of_column(source: Source | None, name: str) -> str | None:
    """Say how to make a treatment binary, if it is a column whose values show how."""
    if source is None or name not in source.frame:
        return None
    column = as_values(source.frame[name], name, dummies=False).rename(name)
    return recoding_of_treatment(source, column)


def check_outcome(part: Part, block: Block) -> None:
    """Refuse an outcome that is not one column of numbers."""
    atom = part.terms.atoms[0]
    if part.is_text(atom) or len(block.names) != 1:
        raise PanelDataError(
            f"The outcome {part.recipe.text!r} must be one column of numbers, but holds "
            f"{listing(part.recipe.categories.get(atom.text, block.names), 4)}. "
            "Convert it to numbers; read a Stata file with convert_categoricals=False."
        )


def _check_direction(source: Source, name: str, block: Block) -> None:
    """Warn if the dummy of a treatment with two labels is 1 for the untreated.

    Labels from an SPSS file are in alphabetical order, so "Untreated" follows "Treated".
    """
    labels = block.recipe.categories.get(name, [])
    if len(labels) == 2 and sounds_reversed(labels[1], labels[0]):
        coding = {1: (labels[1:], 1), 0: (labels[:1], 1)}
        source.warnings.append(binary_coding_may_be_reversed(name, coding))


def check_treatment(source: Source, part: Part, block: Block, needs: Needs) -> None:
    """Refuse a first term that the method cannot take as its treatment."""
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
    if needs.treatment not in ("binary", "single"):
        if width == len(term.atoms) == 1 and part.is_text(term.atoms[0]):
            _check_direction(source, term.name, block)
        return
    if width > 1 and term.name.startswith(("event(", "lags(")):
        raise PanelDataError(
            f"{needs.method} takes the treatment as one column, but {term.name!r} gives "
            f"{width}. Use fe for this term; or write the treatment alone, and for an "
            "event study use wfe with leads=."
        )
    if width > 1 or any(map(part.is_text, term.atoms)):
        seen = part.recipe.categories.get(term.atoms[0].text, block.names[:width])
        advice = recoding_of_labels(list(seen), term.text)
        if not all(isinstance(label, int | float) for label in seen):
            advice = recoding_of_column(source, term.name) or advice
        raise PanelDataError(
            f"{needs.method} needs the treatment {term.name!r} to be one "
            f"{'binary' if needs.treatment == 'binary' else 'numeric'} column, but it "
            f"holds {listing(seen)}. {advice}"
        )
    if needs.treatment == "binary":
        require_binary(block.values[:, 0], term.name, needs.method, source)


def check_lone_treatment(block: Block, method: str) -> None:
    """Refuse covariates that are built from the current treatment."""
    if mixed := block.involving_treatment():
        raise PanelDataError(
            f"{method} averages the effect of {block.terms[0]!r}, so no covariate may be "
            f"built from it; got {listing(mixed)}. Remove that term: effects may differ "
            "with the covariates without it. For effects by group, fit each group. "
            f"If the effect of interest is that of {mixed[-1]!r}, put that term first."
        )


def check_unit_weights(panel: Panel, name: str, method: str) -> None:
    """Refuse weights that vary within a unit."""
    assert panel.weights is not None
    if (varies := panel.unit.varies(panel.weights)).any():
        seen = np.unique(panel.weights[panel.unit.codes == varies.argmax()])
        raise PanelDataError(
            f"{method} needs weights that are constant within a unit, but {name!r} is "
            f"{listing(seen, 3)} for {panel.unit.name!r} = "
            f"{show(panel.unit.levels[varies.argmax()])}. Give each unit one weight."
        )


def check_cell_treatment(panel: Panel, method: str) -> None:
    """Refuse rows of one unit and period that differ in treatment."""
    unit, periods = panel.unit.codes, panel.periods.codes
    again = np.flatnonzero(periods[1:] == periods[:-1])
    mixed = (unit[again] == unit[again + 1]) & (panel.d[again] != panel.d[again + 1])
    if mixed.any():
        row = again[mixed.argmax()]
        raise PanelDataError(
            f"{method} averages the rows of one unit and period, but the duplicate rows "
            f"for {panel.unit.name!r} = {show(panel.unit.label(row))} and "
            f"{panel.periods.name!r} = {show(panel.periods.label(row))} differ in "
            f"{panel.treatment!r}. Name as the unit the level at which treatment is set. "
            "In a triple difference, give the unit's treatment to its ineligible rows too."
        )
