"""Counting the units that drop out because a term is missing in all of their rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..columns.ids import Factor
from ..support.cautions import Caution
from ..support.types import Array
from .cautions import units_lack_a_term
from .data import Panel
from .source import Source

_SHIFTED = re.compile(r"(?:lag|lead|diff|lagsum)\(")
_SHOWN = 3


@dataclass(frozen=True)
class UnitsLackingTerm:
    """The units that one term removes.

    Attributes
    ----------
    units : int
        Their number.
    empty : int
        How many of them have no value of the column at all. The others are only too
        short for a lag, as some are in most panels.
    labels : list
        The first few.
    treatment : str, optional
        The treatment, if it compares the period with this term, as ``I(year >= first)`` does.
    """

    units: int
    empty: int
    labels: list[object]
    treatment: str | None = None


@dataclass(frozen=True)
class LostUnits:
    """The units that missing values remove from the sample.

    Attributes
    ----------
    terms : dict
        For each term, the units that it removes.
    units : int
        The number of units before any is removed.
    controls : int
        The number of never-treated units that are left.
    untreated_rows : int
        The number of untreated rows that are left.
    """

    terms: dict[str, UnitsLackingTerm]
    units: int
    controls: int
    untreated_rows: int

    def messages(self) -> tuple[list[Caution], list[str]]:
        """Return the cautions and the notes.

        A minority of units that are merely too short for a lag only gets a note.
        """
        warnings, notes = list[Caution](), list[str]()
        no_controls_left = bool(self.untreated_rows and not self.controls)
        for name, loss in self.terms.items():
            caution = units_lack_a_term(name, loss.units, self.units, loss.labels)
            if not loss.empty and 2 * loss.units < self.units:
                notes.append(str(caution))
            else:
                warnings.append(
                    caution.with_values(
                        no_controls_left=no_controls_left, treatment=loss.treatment
                    )
                )
        return warnings, notes

    @classmethod
    def added(cls, parts: Sequence["LostUnits"], times: Sequence[int]) -> "LostUnits":
        """Add up the counts of several sets of units, each multiplied by its `times`."""
        pairs, terms = list(zip(parts, times, strict=True)), {}
        for name in dict.fromkeys(name for part in parts for name in part.terms):
            own = [(part.terms[name], k) for part, k in pairs if name in part.terms]
            labels = {label for loss, _ in own for label in loss.labels}
            terms[name] = replace(
                own[0][0],
                units=sum(loss.units * k for loss, k in own),
                empty=sum(loss.empty * k for loss, k in own),
                labels=sorted(labels, key=_label_key)[:_SHOWN],
            )
        counts = np.dot(times, [(p.units, p.controls, p.untreated_rows) for p in parts])
        return cls({n: v for n, v in terms.items() if v.units > 0}, *counts.tolist())


def _label_key(label: object) -> tuple[str, object]:
    return type(label).__name__, label


def _without_values(source: Source, unit: Factor, rows: Array, term: str) -> Array:
    """Mark the units for which a column in `term` is missing in all of their `rows`."""
    empty = np.zeros(unit.size, dtype=bool)
    for quoted, plain in re.findall(r"Q\('([^']*)'\)|([^\W\d]\w*)(?![\w(])", term):
        if (name := quoted or plain) in source.frame:
            empty |= ~unit.any(rows[source.frame[name].take(rows).notna().to_numpy()])
    return empty


def _treatment_dated_by(source: Source, panel: Panel, name: str) -> str | None:
    """Return a treatment such as ``I(year >= first)``, if `name` is the ``first`` in it."""
    own, term = panel.x.variables(0), panel.x.terms[0]
    timed = source.time_key and source.time_key[0] in own - {name}
    if name not in own or not timed or not re.fullmatch(r"I\([^:]*[<>=][^:]*\)", term):
        return None
    return term


def find_lost_units(
    source: Source, gaps: list[tuple[str, Array]], panel: Panel, complete: bool
) -> LostUnits:
    """Count the units that lack each term in every row.

    `gaps` pairs each term with a mask of the frame's rows that lack it. If those rows
    were all dropped, the panel is `complete`, and only the units absent from it need
    checking.
    """
    unit = source.units("A panel")
    held = unit.codes[panel.rows[panel.unit.first]]
    suspect = np.append(np.ones(unit.size, dtype=bool), False)
    suspect[held] = not complete
    rows = np.flatnonzero(suspect[unit.codes]) if suspect.any() else held[:0]
    asked = rows if source.subset is None else rows[source.subset[rows]]
    left, terms = unit.any(asked), {}
    total = int(left.sum()) + len(held) * complete
    for name, mask in gaps:
        if (lost := left & ~unit.any(asked[~mask[asked]])).any():
            left &= ~lost
            shifted = _SHIFTED.match(name)
            empty = _without_values(source, unit, rows, name) if shifted else lost
            terms[name] = UnitsLackingTerm(
                int(lost.sum()),
                int((lost & empty).sum()),
                unit.levels[np.flatnonzero(lost)[:_SHOWN]].tolist(),
                _treatment_dated_by(source, panel, name),
            )
    lost_units = LostUnits(terms, total, 0, 0)
    if not source.partial and not lost_units.messages()[0]:
        return lost_units
    untreated, own = panel.d == 0, panel.unit
    stays = own.any(untreated) & ~own.any(~untreated & ~np.isnan(panel.d))
    controls = stays & (left[held] | complete)
    return LostUnits(terms, total, int(controls.sum()), int(untreated.sum()))
