"""The contrast for the specification test (White 1980; Imai and Kim 2016, section 3.3)."""

from dataclasses import replace

import numpy as np

from ....inference.estimate import Estimate, join
from ....panel.data import Panel
from ....support.errors import IdentificationError
from ...fixed_effects.estimator import fixed_effects_estimate
from ..estimator import matching_estimate
from ..one_way.sets import OwnSets
from ..options import MatchingDesign


def weighted_less_plain(
    panel: Panel,
    design: MatchingDesign,
    sets: OwnSets | None,
    everything: bool,
    by_row: bool = False,
) -> Estimate:
    """Estimate the difference between the weighted and the plain regression's coefficients.

    Its influence function is the difference between theirs, so that the test statistic
    is (b_weighted - b_plain)' V^-1 (b_weighted - b_plain), with V its covariance.
    """
    weighted, plain = (
        matching_estimate(panel, design, sets, by_row),
        fixed_effects_estimate(panel),
    )
    suffix = "[0]" if design.event_study else ""
    names = [name for name in plain.names if name + suffix in weighted.names]
    if not everything or design.name == "twoway":  # its slopes are the plain ones
        names = names[:1]
    both = join(
        [
            weighted,
            replace(plain, names=[f"plain {n}" for n in plain.names], causal=[]),
        ],
        len(panel),
    )
    contrast = np.zeros((len(names), len(both.names)))
    for j, name in enumerate(names):
        reversed_sign = j == 0 and design.estimand == "art"
        contrast[j, both.names.index(name + suffix)] = -1 if reversed_sign else 1
        contrast[j, both.names.index(f"plain {name}")] = -1
    influence = both.influence.scores @ contrast.T
    if (
        np.abs(both.influence.on_scores(panel.unit).sum(influence)).sum(axis=0)
        <= 1e-9 * np.abs(both.influence.scores).sum(axis=0) @ np.abs(contrast).T
    ).all():
        raise IdentificationError(
            "Here the weighted and the plain regression are the same estimator, so there is "
            "nothing to test."
        )
    return replace(
        both,
        params=contrast @ both.params,
        names=names,
        influence=replace(both.influence, scores=influence),
    )
