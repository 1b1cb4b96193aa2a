"""Cautions of the matching designs."""

import numpy as np
import pandas as pd

import statsmodels_panelte as pte
from statsmodels_panelte.methods.weighted_fe import cautions
from statsmodels_panelte.methods.weighted_fe.refinements import reporting
from statsmodels_panelte.stages.switchers import clustering
from tests.contract.cures import Example

BOTH = "y ~ d | unit + time"


def adopting(starts, periods=8):
    """Each unit adopts for good in its period of `starts`, with an effect of 1."""
    unit, time = (index.ravel() for index in np.indices((len(starts), periods)))
    d = 1.0 * (time >= np.asarray(starts)[unit])
    noise = np.random.default_rng(0).normal(size=len(d)) / 5
    return pd.DataFrame({"unit": unit, "time": time, "d": d, "y": d + noise})


def staggered():
    return adopting(2 + np.arange(80) % 8)


def late_switchers():
    return adopting(np.repeat([2, 7, 9], [10, 40, 30]))


def one_switcher():
    return adopting([4] + [9] * 29)


def distant_matches():
    frame = adopting(np.repeat([4, 9], 40))
    x = np.random.default_rng(1).normal(size=80) + 2 * (np.arange(80) < 40)
    return frame.assign(x=x[frame.unit], y=frame.y + x[frame.unit] * frame.time)


EXAMPLES = [
    Example(
        cautions.switchers_lost_to_leads, pte.wfe, BOTH, late_switchers, {"leads": 3}
    ),
    Example(cautions.controls_switch_later, pte.wfe, BOTH, staggered, {"leads": 3}),
    Example(
        cautions.inexact_matches,
        pte.wfe,
        f"{BOTH} | x",
        distant_matches,
        {"refine": "mahalanobis"},
    ),
    Example(
        reporting.placebos_matched_on,
        pte.wfe,
        BOTH,
        staggered,
        {"refine": "mahalanobis", "lags": 2, "placebo": True},
    ),
    Example(
        cautions.correlated_changes, pte.wfe, BOTH, staggered, fit={"cov_type": "HC1"}
    ),
    Example(
        clustering.lone_switcher_without_placebos,
        pte.wfe,
        BOTH,
        one_switcher,
        fit={"cov_type": "HC1"},
    ),
]
