"""The one-way designs' steps give the same estimate on partitions as in memory."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.support.stepwise import added
from tests.panels import quiet, random_panel


@pytest.mark.parametrize("effect", ["unit", "time"])
def test_all_levels_are_summed_in_one_round(effect):
    frame = random_panel(0, units=60).assign(half=lambda f: f.unit % 2)
    frame.loc[frame.unit < 20, "d"] = 0  # so that the first partition has no movers
    with quiet():
        model = pte.wfe(f"y ~ d + x | {effect}", frame, unit="unit", moderator="half")
        whole = model.fit()
    steps, panel = model._estimator(), model._panel
    parts = [
        steps.prepare(panel.take(panel.unit.codes // 20 == k), False) for k in range(3)
    ]
    total = reduce(added, (steps.sums(part, steps.start()) for part in parts))
    state = steps.update(steps.start(), total)
    assert steps.finished(state)
    estimates = [steps.estimate(part, state)[0] for part in parts]
    for estimate in estimates:
        assert_allclose(estimate.params, whole.params)
    influence = np.vstack([estimate.influence.scores for estimate in estimates])
    assert_allclose(influence, whole._estimate.influence.scores, atol=1e-12)
