"""Aggregates and sensitivity bounds, with the not yet treated as controls.

The design is that of `wfe_events`. In the cells with trends, each cohort's untreated
outcome has a straight trend of its own, so that M = 1 holds for relative magnitudes and
M = 0 for smoothness.
"""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell
from .wfe_events import FORMULA, SEEN, STARTS, TRUTHS, adoption, mean_effect

BY_COHORT = {g: np.mean([mean_effect(*p) for p in SEEN if p[0] == g]) for g in STARTS}
AGGREGATES = {
    "d[cohort=6]": BY_COHORT[6],
    "cohort average": np.mean(list(BY_COHORT.values())),
    "d[period=7]": np.mean([mean_effect(*pair) for pair in SEEN if sum(pair) == 7]),
}
#: The slope of the untreated outcome, given the period of adoption. It is 0 for the rest.
SLOPES = {
    "one trend": lambda start: 0.2,
    "cohort trends": lambda start: 0.1 * (9 - start),
}


def draw(units, trend, rng):
    frame = adoption(units, "none", rng)
    if trend is None:
        frame.attrs["effects"] = AGGREGATES
        return frame
    start = frame.time.where(frame.d == 1).groupby(frame.unit).transform("min")
    frame["y"] += np.where(start.notna(), SLOPES[trend](start), 0) * frame.time
    scored = ("average", "relative, M=1", "smoothness, M=0")
    frame.attrs["effects"] = dict.fromkeys(scored, TRUTHS["average"])
    return frame


def fit(frame, **options):
    return pte.wfe(FORMULA, frame, leads="all", controls="not_yet", **options).fit()


def aggregates(frame):
    res = fit(frame)
    cohorts = res.aggregate("cohort")
    average = cohorts.average_effect().set_axis(["cohort average"])
    return pd.concat([cohorts.effects(), average, res.aggregate("calendar").effects()])


def bounds(frame):
    res = fit(frame, placebo=4)
    table, ends = res.average_effect(), ["ci_low", "ci_high"]
    table.loc["relative, M=1", ends] = res.sensitivity(1).iloc[0]
    table.loc["smoothness, M=0", ends] = res.sensitivity(0, kind="smoothness").iloc[0]
    return table


CELLS = [
    *(
        Cell(f"{units} units", partial(draw, units, None), {"not_yet": aggregates})
        for units in (500, 50)
    ),
    *(
        Cell(
            f"{units:,} units, {trend}",
            partial(draw, units, trend),
            {"not_yet": bounds},
        )
        for units, trend in ((2000, "one trend"), (50, "cohort trends"))
    ),
]
