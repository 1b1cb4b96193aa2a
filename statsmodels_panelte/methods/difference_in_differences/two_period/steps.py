"""The steps of "dr", "reg" and "ipw", in memory and on partitions.

In memory, each stack of comparisons takes all of its steps at once, while its rows are at
hand (`StackSums.solved`). On partitions all the comparisons take each step together, and
a step is one pass:

1. List the comparisons, and find the collinear covariates. Without covariates that is all.
2. Sum the cohorts and their controls, which gives the outcome regressions, and the
   first Newton step of the logits.
3. Unless the estimator is "reg", take a further step in every logit, until all have stopped.
4. Then sum the controls under their odds.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....support.cautions import Caution
from ....support.stepwise import SumsAndUpdates
from ....support.types import Array
from ..cells import CellEffects
from ..cohorts import CohortSample
from ..errors import no_comparison
from .covariates import CovariateSpread, independent_covariates, read_covariates
from .doses import read_doses
from .doubly_robust import PlainArms, TwoPeriodEffects
from .estimator import cells_of
from .first_stages import CohortLogits, LogitSums
from .listing import MOST_PAIRS, ChangeSums, ListedComparisons
from .passes import ComparisonPass
from .samples import ComparisonSamples
from .stacks import at_comparisons
from .triple import check_eligible


@dataclass(frozen=True)
class TwoPeriodState:
    """What the passes over partitions have found. In memory it is only marked `finished`.

    Attributes
    ----------
    listed, covariates
        The comparisons, and the positions of the covariates that are kept.
    arms, logits, found
        The results of the second, the third and the last step.
    """

    finished: bool = False
    listed: ListedComparisons | None = None
    covariates: Array | None = None
    arms: PlainArms | None = None
    logits: CohortLogits | None = None
    found: TwoPeriodEffects | None = None


def _comparisons(
    sample: CohortSample, state: TwoPeriodState
) -> tuple[ComparisonPass, list[Caution]]:
    """Return the way through a sample's comparisons, and the cautions on its covariates."""
    if sample.options.eligible:
        check_eligible(sample)
    doses = read_doses(sample) if sample.doses or sample.options.normalized else None
    samples, kept = ComparisonSamples(sample, doses, state.listed), state.covariates
    if kept is None:
        kept = independent_covariates(sample.panel)
    covariates, warnings = read_covariates(sample, doses, kept)
    return ComparisonPass(samples, covariates, samples.asked[0]), warnings


@dataclass
class TwoPeriodSteps(
    SumsAndUpdates[CohortSample, tuple[CohortSample, bool], TwoPeriodState, CellEffects]
):
    """Estimates ATT(g, t) as Callaway and Sant'Anna (2021, section 4) do."""

    estimator: str

    def why_not_partitioned(self, data: CohortSample) -> str | None:
        """Decline a triple difference, and too many pairs of periods."""
        panel = data.panel
        if data.options.eligible:
            return "a triple difference pairs its groups in memory"
        if (
            panel.periods.size**2 * (panel.strata.size if panel.strata else 1)
            > MOST_PAIRS
        ):
            return f"there are over {MOST_PAIRS:,} pairs of periods to compare"
        return None

    def prepare(self, data: CohortSample, whole: bool) -> tuple[CohortSample, bool]:
        """Do nothing yet, since the rows of the comparisons depend on the state."""
        return data, whole

    def start(self) -> TwoPeriodState:
        """Return the state before any data have been seen."""
        return TwoPeriodState()

    def finished(self, state: TwoPeriodState) -> bool:
        """Tell whether the last step has been taken."""
        return state.finished

    def sums(self, rows: tuple[CohortSample, bool], state: TwoPeriodState) -> Any:
        """Return the sums of the next step; in memory, none."""
        (sample, whole), logits = rows, state.logits
        if whole:
            return None
        if state.listed is None:
            adjusted = len(sample.panel.x.names) > 1
            spread = CovariateSpread.of(sample.panel) if adjusted else None
            return ChangeSums.of(sample), spread
        comparisons = _comparisons(sample, state)[0]
        if logits is None:
            every = np.ones(len(state.listed.groups), dtype=bool)
            weighted = self.estimator != "reg"
            return comparisons.sums(every, lambda _, stack: stack.arms(weighted))
        if logits.running.any():
            return comparisons.sums(
                logits.running,
                lambda at, stack: stack.logit(at_comparisons(logits, at)),
            )
        return comparisons.sums(
            ~logits.running,
            lambda at, stack: stack.reweighted(at_comparisons(logits, at)),
        )

    def update(self, state: TwoPeriodState, total: Any) -> TwoPeriodState:
        """Take the next step."""
        if total is None:
            return replace(state, finished=True)
        if state.listed is None:
            changes, spread = total
            listed, treated, controls, counts = changes.listed()
            kept = np.zeros(0, np.intp) if spread is None else spread.independent()
            state = TwoPeriodState(not len(counts), listed, kept)
            if state.finished or len(kept):
                return state
            found = TwoPeriodEffects.of(
                PlainArms([treated], [controls], [counts]), "reg"
            )
        elif state.arms is None or state.logits is None:
            if self.estimator != "reg":
                first = LogitSums.of_constant(*total.treated, *total.controls)
                return replace(state, arms=total, logits=total.logits().advanced(first))
            found = TwoPeriodEffects.of(total, "reg")
        elif state.logits.running.any():
            return replace(state, logits=state.logits.advanced(total))
        else:
            found = TwoPeriodEffects.of(state.arms, self.estimator, state.logits, total)
        return TwoPeriodState(True, state.listed, state.covariates, found=found)

    def estimate(
        self, rows: tuple[CohortSample, bool], state: TwoPeriodState
    ) -> tuple[CellEffects, None]:
        """Return the cells, which are described from the totals."""
        sample, whole = rows
        if not whole and state.found is None:
            raise no_comparison(sample.panel, sample.options)
        comparisons, warnings = _comparisons(sample, state)
        cells = cells_of(comparisons, state.found)
        cells.warnings += warnings
        return cells, None

    def describe(
        self,
        rows: tuple[CohortSample, bool],
        state: TwoPeriodState,
        result: CellEffects,
        total: None,
    ) -> CellEffects:
        """Return the cells as they are."""
        return result
