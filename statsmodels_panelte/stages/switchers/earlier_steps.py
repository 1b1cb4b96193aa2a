"""The steps of the gap before the switch, measured on the units behind each horizon.

If the controls change with the horizon, as the not yet treated do, the placebos compare
other units than the effects do, and their trends need not be alike. A bound on the bias
of the effects must then start from the earlier steps of those very units.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...inference.estimate import Estimate
from ...inference.event_study import StepRequest, StepsFound
from ...support.cautions import Caution, caution
from ...support.errors import IdentificationError, IdentificationWarning
from ...support.types import Array
from .arms import Arms, ArmSums
from .comparisons import Comparisons
from .effects import EffectFit, joined_estimate
from .horizons import HorizonRows, horizon_effect
from .pooling import pooled

#: Given candidates, a step's first event time, and their rows at its start and its end,
#: it returns the changes to compare.
StepChanges = Callable[[Array, int, Array, Array], tuple[HorizonRows, Arms]]


@caution(IdentificationWarning)
def switchers_without_earlier_steps(lacking: int, switchers: int) -> str:
    """Some switchers are seen in too few periods before the switch to show a trend."""
    return (
        f"{lacking:,} of the {switchers:,} switches behind the average effect have no step "
        "before the reference period, so their trends are not measured. The bounds assume "
        "that those are like the other switchers' trends."
    )


def plain_changes(
    found: Comparisons, chosen: Array, start: int, first: Array, last: Array
) -> tuple[HorizonRows, Arms]:
    """Return the changes over a step, for an estimator that has no first stage."""
    rows = HorizonRows(found, start, chosen, first, last)
    return rows, rows.arms()


def _rows_at(found: Comparisons, time: int) -> Array:
    """Return each candidate's row of the panel at an earlier event time, or -1."""
    rows = np.full(len(found.rows), -1)
    chosen, at = found.at(time)
    rows[chosen] = at
    return rows


def _with_a_control(found: Comparisons, chosen: Array) -> Array:
    """Return the switchers among the `chosen` candidates whose cell has a control."""
    cells, switches = found.cells.codes[chosen], found.switches[chosen]
    controls = np.bincount(cells[~switches], minlength=found.cells.size)
    return chosen[switches & (controls[cells] > 0)]


def steps_estimate(
    found: Comparisons,
    request: StepRequest,
    changes: StepChanges,
    beyond_used: bool = False,
) -> Estimate:
    """Estimate the steps that ``sensitivity`` asks of a method. See `StepRequest`.

    Each step uses those of a horizon's switchers and controls that are seen at both its
    ends. `changes` applies the method's first stage to them; without one it is
    ``partial(plain_changes, found)``. `beyond_used` is as in `joined_estimate`.
    """
    behind, measured = np.zeros((2, len(found.rows)), dtype=bool)
    steps: dict[tuple[int, int], EffectFit] = {}
    cells_of_steps = []
    for start, end in request.steps:
        first, last, step = _rows_at(found, start), _rows_at(found, end), None
        cells = np.zeros(found.cells.size, dtype=bool)
        for horizon, weight in request.weights.items():
            chosen = found.at(horizon)[0]
            behind[_with_a_control(found, chosen)] = True
            chosen = chosen[(first[chosen] >= 0) & (last[chosen] >= 0)]
            if not len(switchers := _with_a_control(found, chosen)):
                continue
            rows, arms = changes(chosen, start, first[chosen], last[chosen])
            if end - start > 1:
                arms = replace(arms, y=arms.y / (end - start))
            if not (sums := ArmSums.of(arms)).has_both_arms.any():
                continue
            effect = horizon_effect(rows, arms, sums)[0]
            effect.counts = effect.counts._replace(mass=weight)
            step = effect if step is None else pooled(step, effect, known=True)
            measured[switchers] = cells[found.cells.codes[switchers]] = True
        if step is not None:
            steps[start, end] = replace(step, names=[f"step from {start} to {end}"])
            cells_of_steps.append(cells)
    if not steps:
        raise IdentificationError(
            "No switcher behind these horizons is seen, with a control, in two periods "
            "before its switch, so there is no earlier step to bound the trend by. Choose "
            "earlier `horizons`."
        )
    estimate = joined_estimate(found.panel, list(steps.values()), False, beyond_used)
    warnings: list[Caution] = []
    if lacking := int(np.count_nonzero(behind & ~measured)):
        warnings.append(switchers_without_earlier_steps(lacking, int(behind.sum())))
    estimate.about.warnings = warnings
    counts = np.sum(cells_of_steps, axis=1)
    complete = (counts == counts.max()).tolist()
    return estimate.with_record(None, StepsFound(list(steps), complete))
