"""Checking that no dropped covariate is what identifies the treatment.

A regression drops the later of two collinear columns, and the treatment comes first. If
all units are treated from 2006 on, ``y ~ d + C(year)`` therefore loses a year's dummy, and
the coefficient of d is that year's effect. With the years after the bar, the same model
is refused. This check refuses it wherever the effects are written. It protects the first
term and every ``event()``. Any other term that only stands in for a dummy draws a warning.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from ..formula.blocks import Block
from ..formula.events import Event
from ..linalg.absorb import Absorber
from ..linalg.groups import Groups, take_rows
from ..linalg.least_squares import column_norms, independent_columns
from ..support.cautions import Caution, caution
from ..support.errors import IdentificationError, IdentificationWarning, listing
from ..support.types import Array
from .data import Panel
from .products import highest_product, is_binary

#: What is left of a column below this share of its norm is rounding error.
_NOISE = 1e-8


@caution(IdentificationWarning)
def covariate_stands_in_for_dummy(names: list[str], term: str) -> str:
    """A covariate has a coefficient only because a dummy after it was dropped."""
    return (
        f"The coefficient of {listing(names)} is not identified: it only stands in for a "
        f"dropped dummy of {term!r}, and is no effect. Remove that covariate, or write "
        "the effect after the bar."
    )


def _stands_for_an_effect(panel: Panel, protected: str, block: Block, j: int) -> bool:
    """Tell whether a column beside the `protected` term is like a fixed effect's dummy.

    The dummies of a categorical term are, and so are dummies made by hand. Beside an event
    study any covariate counts, since a trend is collinear with the event times. A mere
    copy of the treatment, or a term built from it, may be dropped without harm.
    """
    x, term, column = panel.x, block.terms[j], block.values[:, j]
    if {*x.atoms(protected)} <= {*block.atoms(term)}:
        return False
    binary, period = is_binary(column), panel.time
    if block.levels(term) or (binary and period and not period.varies(column).any()):
        return True
    copied = np.array_equal(column, panel.d) or np.array_equal(1 - column, panel.d)
    if copied or term in block.built_from(x.variables(x.terms.index(protected))):
        return False
    return binary or protected in x.events


def _has_reference(x: Block, term: str) -> bool:
    """Tell whether a term's dummies are each compared with a level that has none."""
    sizes = [len(levels) for levels in x.levels(term)]
    return term in x.events or sizes == [x.terms.count(term) + 1]


def unidentified_event_study(
    event: Event, lost: list[str], earliest: int, others: str = "the fixed effects"
) -> IdentificationError:
    """Build the error for event times that are collinear with `others`.

    `earliest` is the first event time that has rows.
    """
    second = next(k for k in event.times if k >= min(earliest, *event.reference))
    return IdentificationError(
        f"The event study is not identified: {listing(lost)} is collinear with the "
        f"other event times and {others}, as happens when no unit stays "
        "untreated or each has its own trend. Narrow the window, so that its ends "
        "hold several periods, or take the effect to be zero at a further period "
        f"before the switch: ref={sorted([second, *event.reference])}."
    )


class WithinColumns(NamedTuple):
    """The formula's columns less the fixed effects, and their norms before that.

    `values` may be any matrix with the same linear dependences, such as R of their QR.
    """

    values: Array
    norms: Array

    @classmethod
    def of(cls, panel: Panel, values: Array, rows: Array) -> "WithinColumns":
        """Take the effects out of some rows of these columns."""
        values = take_rows(values, rows)
        norms = column_norms(values)
        effects: list[Groups] = [effect.select(rows) for effect in panel.effects]
        if not effects and panel.x.intercept:
            effects = [Groups(np.zeros(len(rows), dtype=np.intp), 1)]
        if effects:
            (values,) = Absorber(effects).residualize(values)
        return cls(values, norms)


def _lost(
    within: WithinColumns, roles: tuple[list[int], ...]
) -> tuple[list[int], list[int]]:
    """Find the treatment's columns that the dropped dummies explain in some rows.

    `roles` has the positions of the treatment's columns that were kept, of the other
    columns that were kept, and of the dropped dummies. The treatment is put last, once
    with those dummies before it and once without. A column that is independent only in the
    second case has a coefficient that changes with the choice of the dummy to drop. Return
    such columns, and the dummies that the fixed effects do not absorb.
    """
    first, others, dummies = roles
    values, noise = within.values, _NOISE * within.norms

    def identified(before: list[int]) -> set[int]:
        order = np.array([*before, *first])
        kept = independent_columns(values[:, order], noise[order])
        return set(order[kept].tolist()).intersection(first)

    left = column_norms(values) > noise
    if not (dummies := [j for j in dummies if left[j]]):
        return [], []
    return sorted(identified(others) - identified(others + dummies)), dummies


def _refusal(
    panel: Panel, lost: list[str], dummy: str, term: str
) -> IdentificationError:
    """Build the error for `lost` columns that stand in for a `dummy` of some `term`."""
    x = panel.x
    protected = x.terms[x.names.index(lost[0])]
    if event := x.events.get(protected):
        earliest = x.event_times[x.names[x.terms.index(protected)]]
        if term == protected and event.variable in x.terms[: x.terms.index(term)]:
            return IdentificationError(
                f"The event study is not identified beside {event.variable!r}, which is the "
                f"sum of its dummies from event time 0 on. Remove {event.variable!r}."
            )
        if term == protected:
            others = "the fixed effects or covariates"
            return unidentified_event_study(event, [dummy], earliest, others)
        return unidentified_event_study(event, lost, earliest, repr(term))
    if term == x.terms[0]:
        return IdentificationError(
            f"The effects of {term!r} are not identified: {dummy!r} is collinear with its "
            "other levels and the fixed effects, so they cannot all be compared with the "
            "reference level. Name a reference that units move from, with Treatment(), or "
            "join some levels. For event times, use event(d, -4, 4), which bins the ends."
        )
    remedy = "Remove that term, or use data in which the treatment varies within it."
    if (j := highest_product(panel)) is not None:
        remedy = f"If the effect of interest is that of {x.terms[j]!r}, put it first."
    return IdentificationError(
        f"The treatment {listing(lost)} is not identified: it is absorbed by {term!r} "
        "together with the other terms and effects, in the rows that the method uses. "
        "That happens when there are no movers, or all move together. Its coefficient "
        f"would only stand in for the dummy {dummy!r}. {remedy}"
    )


def _stand_ins(
    panel: Panel,
    dropped: Collection[str],
    used: Array | WithinColumns | None,
    suspects: Collection[str],
    is_dummy: Callable[[Block, int], bool],
) -> tuple[list[str], str, str] | None:
    """Find the columns of the terms in `suspects` that stand in for a dropped dummy.

    Return their names, that dummy's name and its term; None if there are none. The check
    is made on the rows that were `used`. It is also made on all rows, since a method that
    takes differences reads more rows than it reports as used.
    """
    x, blocks = panel.x, [panel.x]
    if panel.third and ({*panel.third.names} - {*x.names}) & {*dropped}:
        blocks.append(panel.third)  # they are regressors too, as in crc
    columns = [(block, j) for block in blocks for j in range(len(block.names))]
    first, others, dummies = roles = list[int](), list[int](), list[int]()
    for place, (block, j) in enumerate(columns):
        if block.names[j] not in dropped:
            (first if block is x and x.terms[j] in suspects else others).append(place)
        elif is_dummy(block, j):
            dummies.append(place)
    if not first or not dummies:
        return None
    values = np.hstack([block.values for block in blocks]) if blocks[1:] else x.values
    samples: list[Array | WithinColumns] = [np.arange(len(panel))]
    if isinstance(used, WithinColumns):
        samples = [used]
    elif used is not None and not used.all():
        samples.append(np.flatnonzero(used))
    for sample in samples:
        if not isinstance(sample, WithinColumns):
            sample = WithinColumns.of(panel, values, sample)
        lost, culprits = _lost(sample, roles)
        if lost:
            block, j = columns[culprits[-1]]
            return [x.names[place] for place in lost], block.names[j], block.terms[j]
    return None


def _could_identify(panel: Panel, protected: str, block: Block, j: int) -> bool:
    """Tell whether dropping this column could be what identifies the `protected` term."""
    if block is panel.x and block.terms[j] == protected:
        return _has_reference(block, protected)
    return _stands_for_an_effect(panel, protected, block, j)


def require_identified(
    panel: Panel, dropped: Collection[str], used: Array | WithinColumns | None = None
) -> list[Caution]:
    """Refuse a first term or an event study that a `dropped` dummy identifies.

    Return a warning if that is so of a numeric covariate. `used` marks the fit's rows,
    or stands for them.
    """
    x = panel.x
    if not dropped:
        return []
    protected = dict.fromkeys([*x.terms[:1], *(t for t in x.terms if t in x.events)])
    for term in protected:
        is_dummy = partial(_could_identify, panel, term)
        if found := _stand_ins(panel, dropped, used, [term], is_dummy):
            raise _refusal(panel, *found)
    numeric = {t for t in x.terms if t not in protected and not x.levels(t)}
    found = _stand_ins(
        panel,
        dropped,
        used,
        numeric,
        lambda block, j: bool(block.levels(block.terms[j])),
    )
    return [covariate_stands_in_for_dummy(found[0], found[2])] if found else []
