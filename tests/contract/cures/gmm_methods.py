"""Cautions of `hfe` and `crc`."""

from functools import partial

import statsmodels_panelte as pte
from statsmodels_panelte.methods.heterogeneous_fe import cautions as hfe
from statsmodels_panelte.methods.random_coefficients import cautions as crc
from tests.contract.cures import Example

HFE = "y ~ d + x1 + x2 | unit + time | w + x1"
CRC = "y ~ x | unit + time"
two_periods = partial(pte.simulate.graham_powell, 1000)


def few_units_treated_twice():
    frame = pte.simulate.sakaguchi(1000, 2, rng=1)
    always = frame.groupby("unit").d.transform("min") == 1
    return frame[~always | frame.unit.isin(frame.unit[always].unique()[:6])]


def in_thirty_clusters():
    frame = pte.simulate.sakaguchi(900, 3, rng=1)
    return frame.assign(region=frame.unit % 30)


EXAMPLES = [
    Example(hfe.slope_from_few_units, pte.hfe, HFE, few_units_treated_twice),
    Example(
        hfe.few_movers_per_restriction,
        pte.hfe,
        HFE,
        in_thirty_clusters,
        fit={"cov_kwds": {"groups": "region"}, "sandwich": "robust"},
    ),
    Example(
        crc.outcome_far_from_zero,
        pte.crc,
        "I(y + 1000) ~ x | unit + time",
        two_periods,
        {"time_effects": "slopes"},
    ),
    Example(crc.many_movers_trimmed, pte.crc, CRC, two_periods, {"bandwidth": 2}),
    Example(
        crc.rule_bandwidth_too_narrow,
        pte.crc,
        CRC,
        partial(pte.simulate.graham_powell, 3000, design="mixed"),
        {"estimand": "all", "bandwidth": "rule"},
    ),
    Example(
        crc.few_units_for_error_cov,
        pte.crc,
        CRC,
        partial(pte.simulate.graham_powell, 60, 5, design="regular"),
        {"error_cov": "estimate"},
    ),
]
