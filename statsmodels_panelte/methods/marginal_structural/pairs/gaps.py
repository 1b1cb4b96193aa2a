"""Choosing the gap between paired periods, and checking the terms that depend on it."""

from dataclasses import replace

import numpy as np

from ....formula.blocks import Block
from ....linalg.groups import Groups
from ....panel.data import Panel
from ....panel.source import Source
from ....support.errors import PanelDataError, counted, listing
from ....support.types import Array
from .. import terms
from ..options import StructuralPlan
from ..windows import scored_rows, treatment, unbroken
from . import cautions
from .blips import constant_blips, with_blips

SMALLEST_DEFAULT, LARGEST_DEFAULT = 2, 8
# A lag that the user computed is recognised by comparing it with this many lags, on a
# sample of this many rows, of which at least the third number must have both values.
_COMPARED_LAGS, _SAMPLED_ROWS, _FEWEST_ROWS = 12, 2_000, 20


def usual_gap(panel: Panel) -> int:
    """Return half the median number of usable periods, kept within 2 to 8."""
    lengths = panel.unit.sum(scored_rows(panel))
    half = np.median(lengths[lengths > 0]) // 2 if lengths.any() else 0
    return int(np.clip(half, SMALLEST_DEFAULT, LARGEST_DEFAULT))


class _RowSample:
    """Evenly spaced rows, on which to tell whether a column copies the treatment or outcome."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.rows = np.unique(
            np.linspace(0, len(panel) - 1, _SAMPLED_ROWS).astype(np.intp)
        )

    def lags(self, values: Array) -> Array:
        """Return lags 1, 2, ... of `values`, with a column for each sampled row."""
        return np.array(
            [
                np.where(
                    unbroken(self.panel, self.rows, lag + 1),
                    values[np.maximum(self.rows - lag, 0)],
                    np.nan,
                )
                for lag in range(1, _COMPARED_LAGS + 1)
            ]
        )

    def copies(self, column: Array, originals: Array) -> Array:
        """Tell for each of `originals` whether `column` is perfectly correlated with it."""
        column = column[self.rows]
        both = ~np.isnan(originals + column)
        count = both.sum(axis=1)
        first = both.argmax(axis=1)
        a = np.where(both, column - column[first][:, None], 0)
        b = np.where(both, originals - originals[np.arange(len(both)), first, None], 0)
        aa, bb, ab = (np.einsum("ij,ij->i", *p) for p in ((a, a), (b, b), (a, b)))
        return (count >= _FEWEST_ROWS) & (ab**2 > (1 - 1e-10) * aa * bb)


def _lags_read(
    block: Block, variable: str, sample: _RowSample, lagged: Array
) -> list[tuple[int, str]]:
    """List (lag, term) wherever a block reads an earlier value of a variable."""
    found = [(lag, term) for term, name, lag in terms.reads(block) if name == variable]
    for j, term in enumerate(block.terms):
        if variable not in block.variables(j):
            copied = sample.copies(block.values[:, j], lagged)
            found += [(int(lag) + 1, term) for lag in np.flatnonzero(copied)[:1]]
    return found


def _earlier_treatments(panel: Panel, size: int) -> Array:
    """Count the unit's treated periods before each of the first `size` rows."""
    treated = treatment(panel)[0][:size] == 1
    counts = np.cumsum(treated) - treated
    return counts - counts[panel.unit.first[panel.unit.codes[:size]]]


def _refuse_endogenous_controls(
    panel: Panel, plan: StructuralPlan, outcome: str, sample: _RowSample
) -> None:
    """Refuse a control or moderator that is built from the treatment or the outcome."""
    x, d = panel.x, treatment(panel)[0]
    endogenous = [term for term, name, _ in terms.reads(x) if name == outcome]
    if controls := [j for j in range(len(x.names)) if j not in plan.causal]:
        usable = np.flatnonzero(scored_rows(panel))
        first = usable[Groups(panel.unit.codes[usable], panel.unit.size).first]
        units, originals = panel.unit.codes[sample.rows], []
        for values in (d, panel.y):
            means = panel.unit.mean(np.nan_to_num(values), ~np.isnan(values))
            originals += [*sample.lags(values), values[first][units], means[units]]
        counts = _earlier_treatments(panel, len(panel))[sample.rows]
        originals += [counts, counts + d[sample.rows]]
        endogenous += [
            x.terms[j]
            for j in controls
            if sample.copies(x.values[:, j], np.array(originals)).any()
        ]
    if endogenous:
        raise PanelDataError(
            f"With estimator='pairs' no control may be built from the treatment or the "
            f"outcome, however far lagged; got {listing(dict.fromkeys(endogenous))}. The "
            "periods that serve as comparisons move it, which biases the effects. Remove "
            "it from the formula; if it drives treatment, it belongs in `propensity`."
        )


def _cumulative_terms(panel: Panel) -> list[str]:
    """Name the propensity terms that are functions of the number of earlier treatments."""
    block, size = panel.blocks["propensity"], min(len(panel), 10 * _SAMPLED_ROWS)
    units, periods = panel.unit.codes[:size], panel.periods.codes[:size]
    counts = _earlier_treatments(panel, size)
    # In a unit's first two periods the count equals lag(d), which is not cumulative.
    rows = np.flatnonzero(np.arange(size) - panel.unit.first[units] > 1)
    if not len(rows):
        return []
    by_period = Groups.of(periods[rows])
    by_count = Groups.of(periods[rows] * size + counts[rows])
    if 4 * by_count.size > len(rows):  # groups this small make any column look constant
        return []
    return [
        term
        for term, column in zip(block.terms, block.values[rows].T, strict=True)
        if terms.determined(column, by_count)
        and not terms.determined(column, by_period)
    ]


def check_gap(gap: int, plan: StructuralPlan) -> int:
    """Return `gap`, or refuse one at which a period's terms hold its partner's treatment."""
    if gap < plan.least_gap:
        raise PanelDataError(
            f"`gap` must be at least {plan.least_gap}, since {plan.gap_reason}; got {gap}. "
            "Closer periods are not independent given the unit's effect."
        )
    return gap


def plan_pairs(
    source: Source, panel: Panel, plan: StructuralPlan, gap: int | None, usual: int
) -> tuple[Panel, StructuralPlan]:
    """Add the gap, the blips and their warnings to the plan.

    The gap must exceed the deepest lag of the treatment in the propensity model, and the
    distance between any treatments that a structural term multiplies. If the user gave no
    `gap`, the `usual` one is raised to meet these limits. The panel is returned too, since
    it holds the blips if they differ between outcomes.
    """
    column, outcome = terms.treatment_column(panel), terms.outcome_column(source, panel)
    block, sample = panel.blocks["propensity"], _RowSample(panel)
    _refuse_endogenous_controls(panel, plan, outcome, sample)
    treatments = _lags_read(block, column, sample, sample.lags(treatment(panel)[0]))
    limits = [
        (lag, f"the propensity term {term!r} reaches {counted(lag, 'period')} back")
        for lag, term in treatments
    ]
    plan = replace(plan, estimator="pairs", blips=constant_blips(panel, plan))
    if plan.blips is None:
        panel, multiplied = with_blips(source, panel, plan)
        for j in multiplied:
            lags = [lag for name, lag in panel.x.lags[j] if name == column]
            if panel.x.variables(j) & set(plan.derived_treatments):
                lags = [0, plan.window - 1]
            apart = max(lags) - min(lags)
            reason = f"multiplies treatments {counted(apart, 'period')} apart"
            limits.append((apart, f"{panel.x.terms[j]!r} {reason}"))
    deepest, reason = max(limits, default=(0, ""))
    plan = replace(plan, least_gap=deepest + 1, gap_reason=reason)
    gap = max(usual, plan.least_gap) if gap is None else check_gap(gap, plan)

    warnings = list(plan.warnings)
    if gap < 3 and (
        dynamic := treatments + _lags_read(block, outcome, sample, sample.lags(panel.y))
    ):
        names = list(dict.fromkeys(term for _, term in dynamic))
        warnings.append(cautions.small_gap_with_feedback(gap, names))
    if cumulative := _cumulative_terms(panel):
        warnings.append(cautions.cumulative_treatment_in_propensity(cumulative, column))
    return panel, replace(plan, gap=gap, warnings=tuple(warnings))
