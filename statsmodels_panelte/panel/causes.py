"""Adding to a refusal what the reader did on the way, where that could be its cause."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

from ..columns.cautions import binary_coding_may_be_reversed
from ..formula.blocks import Block
from ..formula.cautions import ABOUT_ADOPTION
from ..formula.recoding import recoding_of_first_periods
from ..support.cautions import Caution
from ..support.errors import IdentificationError, PanelDataError, reworded
from .cautions import offset_not_logged, treatment_not_first, units_lack_a_term
from .data import Panel
from .mistakes import swapped_index
from .source import Source
from .timing import SHARED_CALENDAR, unshared_periods

#: Dropped rows are mentioned if they are at least this share of the frame.
_MANY_ROWS = 0.05


def _index_fault(source: Source) -> Caution | None:
    """Find a swapped unit and time, or periods that differ between units."""
    if not source.unit_key or not source.time_key:
        return None
    time = source.calendar.periods
    if swapped := swapped_index(source.factor(source.unit_key), time):
        return swapped.caution
    matters = source.counts_periods or 2 * time.size >= len(time.codes)
    if matters and source.adjacency < SHARED_CALENDAR:
        return unshared_periods(time)
    return None


def merged_cells(source: Source, dropped: Mapping[str, int]) -> Iterator[str]:
    """Suggest merged cells as the cause, if most rows lack their unit or period."""
    for name in (*(source.unit_key or ()), *(source.time_key or ())):
        missing = dropped.get(f"missing {name}", 0)
        if not source.partial and missing < len(source.frame) <= 2 * missing:
            yield (
                f"If the file names each {name!r} only once, as merged cells do, fill "
                "that column down with .ffill()."
            )


def _lost_rows(source: Source, dropped: Mapping[str, int]) -> Iterator[str]:
    """Count the rows that were dropped, if they are many."""
    rows = len(source.frame)
    if source.partial or sum(dropped.values()) < _MANY_ROWS * rows:
        return
    reasons = "; ".join(f"{count:,} {why}" for why, count in dropped.items())
    yield f"Of the data's {rows:,} rows, these had been dropped: {reasons}."
    yield from merged_cells(source, dropped)


def _coding(source: Source, x: Block, warnings: list[Caution]) -> Iterator[str]:
    """Say how the treatment's labels were read, or that it holds dates and not 0 and 1."""
    if not x.names or (name := x.names[0]) not in source.frame:
        return
    if advice := recoding_of_first_periods(source, source.frame[name].rename(name)):
        yield advice
    warned = any(own.is_a(binary_coding_may_be_reversed) for own in warnings)
    if not warned and x.spelled(1) != f"{name} = 1":
        yield f"The labels were read as {x.spelled(0)} and {x.spelled(1)}."


@contextmanager
def with_causes(
    source: Source, dropped: Mapping[str, int], x: Block, warnings: list[Caution]
) -> Iterator[None]:
    """Add the likely causes to an error that is raised in this context.

    A refused fit issues no warnings and has no summary. Without this, the user would not
    learn that most rows were dropped, or that the treatment's labels were read backwards.
    """
    try:
        yield
    except (IdentificationError, PanelDataError) as error:
        slips = (offset_not_logged, treatment_not_first)
        causes = [str(own) for own in warnings if own.is_a(*slips)]
        if isinstance(error, IdentificationError):
            causes += map(str, filter(None, [_index_fault(source)]))
            causes += _lost_rows(source, dropped)
            causes += _coding(source, x, warnings)
            kinds = (binary_coding_may_be_reversed, units_lack_a_term, *ABOUT_ADOPTION)
            causes += (str(own) for own in dict.fromkeys(warnings) if own.is_a(*kinds))
        if not (causes := [own for own in causes if own not in str(error)]):
            raise
        raise reworded(error, " ".join([str(error), *causes])) from None


def with_causes_in(source: Source, panel: Panel) -> AbstractContextManager[None]:
    """Return `with_causes` for a panel that has been read."""
    return with_causes(source, panel.dropped, panel.x, panel.warnings)
