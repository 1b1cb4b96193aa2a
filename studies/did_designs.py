"""Triple differences, and doses whose first values all differ, with a known effect of 1."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import Cell

FORMULA = "y ~ d | unit + time"
UNITS, PERIODS = 600, 5


def _adoption(rng):
    """Return each row's unit, period and cohort. A cohort of 9 is never treated."""
    unit, time = np.divmod(np.arange(UNITS * PERIODS), PERIODS)
    return unit, time, rng.choice([2, 4, 9], UNITS)[unit]


def _frame(**columns):
    frame = pd.DataFrame(columns)
    frame.attrs["effects"] = {"average": 1.0}
    return frame


def triple(rng):
    """Each cohort and the eligible have trends of their own, and eligible shares differ."""
    unit, time, cohort = _adoption(rng)
    young = 1 * (rng.random(UNITS)[unit] < np.where(cohort == 4, 0.8, 0.3))
    d = 1 * (time >= cohort)
    y = time * (0.5 * (cohort == 4) + 0.3 * young) + d * young
    return _frame(unit=unit, time=time, d=d, young=young, y=y + rng.normal(size=len(y)))


def doses(rng):
    """Early switchers start from higher doses, and the trend is linear in the first dose."""
    unit, time, cohort = _adoption(rng)
    first = rng.normal(3, 1, UNITS)[unit] + 0.5 * (cohort == 2)
    d = first + (time >= cohort) * rng.choice([-1, 1, 2, 2], UNITS)[unit]
    y = 0.3 * first * time + d
    return _frame(unit=unit, time=time, d=d, y=y + rng.normal(size=len(y)))


def average(frame, **options):
    return pte.did(FORMULA, frame, placebo=0, **options).fit().average_effect()


def pooled_controls(frame):
    """Subtract the two groups' own estimates, each of which pools the control cohorts."""
    eligible, others = (average(frame[frame.young == value]) for value in (1, 0))
    estimate, error = (
        eligible.estimate - others.estimate,
        np.hypot(eligible.std_err, others.std_err),
    )
    ends = {"ci_low": estimate - 1.96 * error, "ci_high": estimate + 1.96 * error}
    return pd.DataFrame({"estimate": estimate, "std_err": error, **ends})


CELLS = [
    Cell(
        "triple difference",
        triple,
        {
            "eligible=": partial(average, eligible="young"),
            "pooled controls": pooled_controls,
        },
    ),
    Cell(
        "first doses all differ",
        doses,
        {"default": average, "baseline_degree=0": partial(average, baseline_degree=0)},
    ),
]
