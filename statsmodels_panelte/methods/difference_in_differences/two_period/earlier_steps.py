"""The steps of the gap before treatment, on the units behind each horizon."""

from dataclasses import replace

import numpy as np

from ....inference.estimate import Estimate
from ....inference.event_study import StepRequest, StepsFound
from ....panel.data import Panel
from ....stages.switchers.earlier_steps import switchers_without_earlier_steps
from ....support.errors import IdentificationError
from ..estimator import DidEstimator
from ..means import CellMeans, ScoredUnits
from .estimator import TwoPeriodCells, cells_of


def step_estimates(
    panel: Panel, estimator: DidEstimator, request: StepRequest
) -> Estimate:
    """Estimate the steps that ``sensitivity`` asks for. See `StepRequest`."""
    (fit,) = (own for own in estimator.levels(panel) if own.level == request.level)
    assert isinstance(fit.cells, TwoPeriodCells)
    horizons = np.array(list(request.weights))
    behind = fit.kept & np.isin(fit.cells.event_times, horizons)
    parts, steps, cohorts, measured = [], [], [], np.zeros(len(fit.sample.cohorts))
    for start, end in request.steps:
        comparisons = replace(
            fit.cells.comparisons, event_times=horizons, step=(start, end)
        )
        try:
            cells = cells_of(comparisons)
        except IdentificationError:
            continue
        if not (kept := np.isin(cells.cohorts, fit.cells.cohorts[behind])).any():
            continue
        keys = [
            t if own else None for t, own in zip(cells.event_times, kept, strict=True)
        ]
        times, means = CellMeans.by(fit.sample, cells, keys)
        weights = np.array([[request.weights[time]] for time in times])
        parts.append(replace(means, mixture=weights / weights.sum() / (end - start)))
        steps.append((start, end))
        cohorts.append(set(cells.cohorts[kept]))
        measured += cells.treated @ kept
    if not parts:
        raise IdentificationError(
            "No treated unit behind these horizons is seen, with a control, in two periods "
            "before treatment, so there is no earlier step to bound the trend by. Choose "
            "earlier `horizons`."
        )
    names = [f"step from {start} to {end}" for start, end in steps]
    estimate = ScoredUnits(panel, parts).estimate(names)
    treated = fit.cells.treated @ behind > 0
    if lacking := int(np.count_nonzero(treated & (measured == 0))):
        warning = switchers_without_earlier_steps(lacking, int(treated.sum()))
        estimate.about.warnings.append(warning)
    complete = [own == set.union(*cohorts) for own in cohorts]
    return estimate.with_record(None, StepsFound(steps, complete))
