"""Checking that the propensity's terms forget a treatment within the gap.

Two periods of a unit can be paired only if the earlier one's treatment no longer moves
the later one's terms V. For each term, the regression

    V_it = rho V_i,t-1 + theta D_i,t-1 + a_i + c_t + u_it

implies that a treatment still moves it by theta rho^(G - 1) after G periods. That is
multiplied by the term's slope in the logit, which turns it into log-odds of treatment.
"""

from typing import NamedTuple

import numpy as np

from ....linalg.absorb import Absorber
from ....linalg.groups import Groups
from ....panel.data import Panel
from ....support.cautions import Caution, Cure
from ....support.types import Array
from ..options import StructuralPlan
from ..terms import treatment_column
from ..weighting.cautions import FEWEST_PERIODS
from ..windows import scored_rows, treatment, unbroken
from .cautions import covariate_remembers_treatment
from .logit import PairLogit

#: What may be left of a treatment after the gap, in log-odds, without a warning.
_NEGLIGIBLE = 0.05
#: theta must be this many standard errors from zero.
_CRITICAL_VALUE = 3
#: In a larger panel, the regressions use a sample of units with about this many rows.
_SAMPLED_ROWS = 50_000


class _Memory(NamedTuple):
    """A term's coefficient on its own lag, and the log-odds that a treatment adds by it."""

    term: str
    persistence: float
    impact: float

    def left_after(self, gap: int) -> float:
        return abs(self.impact * self.persistence ** (gap - 1))


def _autoregression(y: Array, x: Array, units: Groups) -> tuple[float, float] | None:
    """Return rho and theta from demeaned columns, if theta is significantly not zero."""
    gram = x.T @ x
    if np.linalg.det(gram) <= 1e-8 * gram.diagonal().prod():
        return None
    bread = np.linalg.inv(gram)
    coef = bread @ (x.T @ y)
    error = np.linalg.norm(units.sum((x @ bread[1]) * (y - x @ coef)))
    if abs(coef[1]) <= _CRITICAL_VALUE * error:
        return None
    # Demeaning lowers rho by about (1 + rho) / T (Nickell 1981), which is added back.
    rho = coef[0] + (1 + coef[0]) * units.size / len(y)
    return float(np.clip(rho, -1, 1)), float(coef[1])


def _memories(panel: Panel, logit: PairLogit, scored: Array) -> list[_Memory]:
    """List the terms that respond to treatment, other than the treatment's own lags."""
    block, column = panel.blocks["propensity"], treatment_column(panel)
    slopes = {
        j: slope
        for j, slope in zip(logit.kept, logit.slopes, strict=True)
        if column not in block.variables(j)
    }
    sampled = np.arange(panel.unit.size) % -(-len(panel) // _SAMPLED_ROWS) == 0
    rows = np.flatnonzero(scored & panel.unit.expand(sampled))
    rows = rows[unbroken(panel, rows, 2) & scored[rows - 1]]
    if not slopes or not len(rows):
        return []
    units = panel.unit.select(rows)
    absorber = Absorber([units, panel.periods.select(rows)])
    (lagged,) = absorber.residualize(treatment(panel)[0][rows - 1])
    found = []
    for j, slope in slopes.items():
        values = block.values[:, j]
        now, before = absorber.residualize(values[rows], values[rows - 1])
        if now.std() <= 1e-8 * values[rows].std():  # the effects explain all of it
            continue
        if fit := _autoregression(now, np.column_stack([before, lagged]), units):
            found.append(_Memory(block.terms[j], fit[0], fit[1] * slope))
    return found


def check_fading_memory(
    panel: Panel, plan: StructuralPlan, logit: PairLogit
) -> list[Caution]:
    """Warn of the term that keeps the most of a treatment after the gap, if that is much.

    A wider gap is recommended only up to two thirds of the median unit's periods, beyond
    which few pairs remain. In a long panel, weighting is recommended too.
    """
    scored = scored_rows(panel)
    memories = _memories(panel, logit, scored)
    worst = max(memories, key=lambda m: m.left_after(plan.gap), default=None)
    if worst is None or worst.left_after(plan.gap) <= _NEGLIGIBLE:
        return []
    lengths = panel.unit.sum(scored)
    periods = int(np.median(lengths[lengths > 0]))
    wider = (
        Cure(gap=gap)
        for gap in range(plan.gap + 1, 2 * periods // 3 + 1)
        if all(memory.left_after(gap) <= _NEGLIGIBLE / 2 for memory in memories)
    )
    cure = next(wider, None)
    if cure is None and periods >= FEWEST_PERIODS:
        cure = Cure(estimator="iptw", gap=None)
    left, name = worst.left_after(plan.gap), treatment(panel)[1]
    return [
        covariate_remembers_treatment(
            worst.term, name, worst.persistence, left, plan.gap, cure
        )
    ]
