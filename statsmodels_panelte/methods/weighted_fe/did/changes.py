"""The changes that a design compares at each horizon, with its refinement applied."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ....panel.data import Panel
from ....stages.switchers.arms import Arms, ControlWeights
from ....stages.switchers.comparisons import Comparisons, find_comparisons
from ....stages.switchers.effects import moderator_levels
from ....stages.switchers.horizons import HorizonRows
from ....support.errors import IdentificationError
from ....support.types import Array
from ..options import MatchingDesign
from ..refinements.adjustment import adjusted, correction, is_matched
from ..refinements.sample import MatchingSample, matching_variables
from ..refinements.weights import refined_weights
from .limits import check_neighbors


@dataclass
class MatchedChanges:
    """One horizon in one level of the moderator, and what a refinement made of it.

    Attributes
    ----------
    level : str
        The level of the moderator, or "".
    rows : HorizonRows
        The candidates that are compared, and their rows in the panel.
    sample : MatchingSample or None
        The candidates that a refinement has worked on.
    failure : IdentificationError or None
        The reason why a refinement gives no row a weight.
    matched : bool
        Whether this is a placebo on an outcome that the refinement has matched on.
    """

    level: str
    rows: HorizonRows
    sample: MatchingSample | None = None
    failure: IdentificationError | None = None
    matched: bool = False

    @property
    def horizon(self) -> int:
        """The number of periods since the switch."""
        return self.rows.horizon


def design_comparisons(
    panel: Panel,
    design: MatchingDesign,
    eligible: Array | None = None,
    whole: bool = True,
) -> Comparisons:
    """Find a design's switchers and possible controls. See `find_comparisons`."""
    features = matching_variables(panel, design.lags) if design.refine else []
    found = find_comparisons(panel, design.rules, eligible, whole, features)
    check_neighbors(found, design)
    return found


def comparisons_by_level(
    panel: Panel, design: MatchingDesign, whole: bool = True
) -> dict[str, Comparisons]:
    """Find the candidates within each level of the moderator."""
    return {
        level: design_comparisons(panel, design, eligible if level else None, whole)
        for level, eligible in moderator_levels(panel)
    }


def _refinement(
    found: Comparisons, design: MatchingDesign, chosen: Array
) -> tuple[MatchingSample, ControlWeights, IdentificationError | None]:
    """Weight the candidates. If that fails, give all of them zero weight and say why."""
    sample = MatchingSample.of(found, design, chosen)
    try:
        return sample, refined_weights(sample), None
    except IdentificationError as error:
        return sample, ControlWeights(np.zeros(len(found.rows))), error


def _bias_corrected(step: MatchedChanges, design: MatchingDesign, arms: Arms) -> Arms:
    """Apply ``adjust=True``, and mark a placebo whose outcome was matched on."""
    sample, weights = step.sample, arms.weighting
    if not (design.refine and sample and weights and weights.weights.any()):
        return arms
    if step.horizon < 0:
        step.matched = -step.horizon <= design.lags or is_matched(sample, arms.y)
    if step.matched:
        # Allowing for the first stage would give this placebo a standard error of zero,
        # so its weights and its correction are treated as fixed.
        shift = correction(sample, arms) if design.adjust else 0.0
        y = arms.y + shift * arms.arm * arms.signs[arms.groups.codes // 2]
        fixed = ControlWeights(weights.weights, set_means=weights.set_means)
        return replace(arms, y=y, weighting=fixed)
    try:
        return adjusted(sample, arms) if design.adjust else arms
    except IdentificationError as error:
        step.failure = error
        return replace(arms, mass=np.zeros(len(arms.y)))


def matched_changes(
    candidates: dict[str, Comparisons], design: MatchingDesign
) -> Iterator[tuple[MatchedChanges, Arms]]:
    """Yield the changes since t - 1 for each level and horizon, horizon 0 first.

    Each horizon has its own rows, so asking for placebos never changes the effects.
    Horizons with the same rows share a refinement's matches.
    """
    for level, found in candidates.items():
        matched, weights, sample, failure = None, None, None, None
        for horizon in design.horizons:
            chosen, after = found.at(horizon)
            if design.refined and (
                matched is None or not np.array_equal(chosen, matched)
            ):
                sample, weights, failure = _refinement(found, design, matched := chosen)
            rows = HorizonRows.of(found, horizon, chosen, after, weights)
            step = MatchedChanges(level, rows, sample, failure)
            yield step, _bias_corrected(step, design, rows.arms())


class RefinedSteps:
    """The changes over a step before the switch, with the design's refinement applied.

    Calling it is the `StepChanges` of ``sensitivity``. The matches of up to one set of
    candidates for each horizon are remembered, since successive steps share them.
    """

    def __init__(self, found: Comparisons, design: MatchingDesign) -> None:
        self.found, self.design = found, design
        self._matches = lru_cache(design.leads + 1)(self._match)

    def _match(
        self, chosen: bytes
    ) -> tuple[MatchingSample, ControlWeights, IdentificationError | None]:
        return _refinement(self.found, self.design, np.frombuffer(chosen, np.intp))

    def __call__(
        self, chosen: Array, start: int, first: Array, last: Array
    ) -> tuple[HorizonRows, Arms]:
        """Return the changes from the rows `first` to `last`, of the `chosen` candidates."""
        sample, weights, failure = self._matches(chosen.astype(np.intp).tobytes())
        rows = HorizonRows.of(self.found, start, chosen, last, weights)
        rows.before = rows.before.copy()
        rows.before[chosen] = first
        step = MatchedChanges("", rows, sample, failure)
        return rows, _bias_corrected(step, self.design, rows.arms())
