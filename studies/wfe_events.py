"""Event studies under staggered adoption, with effects that differ by unit and cohort.

Three fifths of the units adopt, in periods 4 to 8 of 0 to 9. The errors follow an AR(1)
of 0.5. A test is scored as an interval that covers when the test does not reject at 5%.
"""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell
from .wfe import grid

FORMULA = "y ~ d | unit + time"
STARTS, PERIODS = np.arange(4, 9), np.arange(10)
SEEN = [(start, f) for start in STARTS for f in range(len(PERIODS) - start)]


def mean_effect(start, horizon):
    return 1 + 0.3 * horizon + 0.3 * (start - 6)


TRUTHS = {
    "d[-3]": 0.0,
    **{
        f"d[{horizon}]": np.mean(
            [mean_effect(*pair) for pair in SEEN if pair[1] == horizon]
        )
        for horizon in (0, 2, 4)
    },
    "average": np.mean([mean_effect(*pair) for pair in SEEN]),
    "pretrend": 0.0,
}
#: The adopters' untreated gap by event time. After the switch it moves each period by
#: exactly its largest step before, which is the edge of the bound M = 1.
DRIFTS = {
    "none": lambda since: 0 * since,
    "steady": lambda since: 0.2 * since,
    "one step": lambda since: 0.5 * (since + 1).clip(0) - 0.5 * (since < -2),
}


def adoption(units, drift, rng):
    start = np.where(rng.random(units) < 0.6, rng.choice(STARTS, units), 99)[:, None]
    since, noise = PERIODS - start, rng.standard_normal((units, len(PERIODS)))
    for t in PERIODS[1:]:
        noise[:, t] += 0.5 * noise[:, t - 1]
    level, own = rng.standard_normal((2, units, 1))
    y = level + 0.3 * PERIODS + noise + (start < 99) * DRIFTS[drift](since)
    y += (since >= 0) * (mean_effect(start, since) + own / 2)
    scored = TRUTHS if drift == "none" else ("average", "pretrend")
    truths = {name: TRUTHS[name] for name in scored}
    return grid(y, since >= 0, truths | {"sensitivity": TRUTHS["average"]})


def event_study(controls, bounded, frame):
    res = pte.wfe(FORMULA, frame, leads="all", placebo=4, controls=controls).fit()
    table = pd.concat([res.effects(), res.average_effect()])
    holds = res.pretrend_test().pvalue > 0.05
    table.loc["pretrend", ["ci_low", "ci_high"]] = (-1, 1) if holds else (1, 2)
    if bounded:
        table.loc["sensitivity", ["ci_low", "ci_high"]] = res.sensitivity([1]).iloc[0]
    return table


CELLS = [
    *(
        Cell(
            f"{units} units",
            partial(adoption, units, "none"),
            {"not_yet": partial(event_study, "not_yet", False)},
        )
        for units in (500, 50)
    ),
    *(
        Cell(
            f"500 units, {drift} drift",
            partial(adoption, 500, drift),
            {"never": partial(event_study, "never", True)},
        )
        for drift in ("steady", "one step")
    ),
]
