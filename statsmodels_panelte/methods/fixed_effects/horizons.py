"""The event study that a first term ``event(d, first, last)`` gives a regression."""

import numpy as np

from ...formula.events import Event
from ...inference.estimate import Estimate
from ...inference.event_study import EventStudy, Horizon
from ...panel.data import Panel
from ...panel.identification import unidentified_event_study
from ...support.types import Array


def _dummies(panel: Panel) -> dict[str, int]:
    """Return by name the event time of each column of the first term."""
    x = panel.x
    return {
        name: x.event_times[name]
        for name, term in zip(x.names, x.terms, strict=True)
        if term == x.terms[0] and name in x.event_times
    }


def _rows_at(panel: Panel, name: str, used: Array | None) -> Array:
    at = panel.x.values[:, panel.x.names.index(name)] != 0
    return np.flatnonzero(at if used is None else at & used)


def _starts(panel: Panel, dummies: dict[str, int], first: int) -> Array:
    """Recover each unit's first treated period from its dummies.

    Any row between the ends gives it exactly. Without one, a unit's nearest row to
    the switch is taken to stand at the end that holds it.
    """
    unit, periods = panel.unit, panel.periods.codes
    earliest, latest = np.full(unit.size, -np.inf), np.full(unit.size, np.inf)
    for name, time in dummies.items():
        rows = _rows_at(panel, name, None)
        bound, keep = (earliest, np.maximum) if time == first else (latest, np.minimum)
        keep.at(bound, unit.codes[rows], periods[rows] - float(time))
    return np.where(np.isfinite(latest), latest, earliest)


def _require_identified(
    panel: Panel, estimate: Estimate, times: dict[str, int]
) -> None:
    """Refuse to drop a dummy, which would shift the others by an arbitrary trend."""
    if lost := [name for name in times if name not in estimate.names]:
        event = panel.x.events[panel.x.terms[0]]
        raise unidentified_event_study(event, lost, min(times.values()))


def horizon_sums(panel: Panel, estimate: Estimate) -> Array:
    """Sum the weight of each dummy's rows, their distance from its time, and its square.

    The distance is zero except at the ends of the window, which hold further periods.
    """
    if not (dummies := _dummies(panel)):
        return np.zeros((0, 3))
    _require_identified(panel, estimate, dummies)
    event, mass = panel.x.events[panel.x.terms[0]], panel.mass
    starts, sums = _starts(panel, dummies, event.first), np.zeros((len(dummies), 3))
    for own, (name, time) in zip(sums, dummies.items(), strict=True):
        rows = _rows_at(panel, name, estimate.sample.used)
        since = panel.periods.codes[rows] - starts[panel.unit.codes[rows]]
        past = np.abs(since - time)
        own[:] = mass[rows].sum(), mass[rows] @ past, mass[rows] @ past**2
    return sums


def _reference(event: Event) -> int:
    """Return the last event time before the switch that has no dummy, if there is one."""
    return max((k for k in event.reference if k < 0), default=event.reference[0])


def _crossed_placebos(
    panel: Panel, estimate: Estimate, variable: str
) -> tuple[str, ...]:
    """Name the placebos of the same event in the terms after the first."""
    x = panel.x
    return tuple(
        name
        for name, term in zip(x.names, x.terms, strict=True)
        if term != x.terms[0]
        and name in x.event_times
        and name in estimate.names
        and x.events[term].variable == variable
        and x.event_times[name] < min(_reference(x.events[term]), 0)
    )


def event_study(
    panel: Panel, estimate: Estimate, sums: Array | None = None
) -> EventStudy | None:
    """Describe the horizons, if the first term is built from ``event()``.

    The number of switchers at a horizon is the weight of its rows, so an end of the
    window counts each period that it holds. Whatever multiplies the dummies names their
    level. `sums` is the total of `horizon_sums`, if the panel is not all of the data.
    """
    if not (dummies := _dummies(panel)):
        return None
    sums = horizon_sums(panel, estimate) if sums is None else sums
    event, horizons = panel.x.events[panel.x.terms[0]], {}
    for (name, time), (weight, past, squares) in zip(
        dummies.items(), sums.tolist(), strict=True
    ):
        others = name.replace(f"{event.variable}[{time}]", "", 1)
        level = others.replace("::", ":").strip(":")
        beyond = (past / weight, squares / weight) if past else (0.0, 0.0)
        horizons[name] = Horizon(time, weight, level, False, past > 0, *beyond)
    reference = _reference(event)
    return EventStudy(
        event.variable,
        horizons,
        reference,
        tuple(k for k in event.reference if k != reference),
        crossed_placebos=_crossed_placebos(panel, estimate, event.variable),
    )


def switchers_by_unit(panel: Panel, names: list[str], estimate: Estimate) -> Array:
    """Return the weight of each unit's (rows) periods at these horizons (columns)."""
    if estimate.influence.per_unit:  # the partitions of a Dask frame summed their rows
        return panel.x.values[:, [panel.x.names.index(name) for name in names]]
    unit, mass = panel.unit, panel.mass
    found = (_rows_at(panel, name, estimate.sample.used) for name in names)
    return np.column_stack(
        [np.bincount(unit.codes[rows], mass[rows], unit.size) for rows in found]
    )


def first_effect(study: EventStudy | None) -> dict[str, float]:
    """Name the horizon that stands for the fit in a comparison: the first from 0 on."""
    after = study.after(study.levels[0]) if study else {}
    return dict.fromkeys(list(after)[:1], 1.0)
