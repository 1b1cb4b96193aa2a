"""Cautions about the formula and the index."""

import statsmodels_panelte as pte
from statsmodels_panelte.panel import cautions
from tests.contract.cases import make_frame
from tests.contract.cures import Example


def with_years():
    return make_frame().assign(year=lambda frame: 2000 + frame.time)


def two_groups():
    frame = make_frame()
    return frame.assign(
        treat=frame.unit % 2, post=1 * (frame.time > frame.time.median())
    )


EXAMPLES = [
    Example(
        cautions.unit_and_time_swapped, pte.fe, "y ~ d + x | year + unit", with_years
    ),
    Example(
        cautions.treatment_not_first,
        pte.fe,
        "y ~ treat * post",
        two_groups,
        {"unit": "unit", "time": "time"},
    ),
    Example(
        cautions.default_clusters_are_crossed,
        pte.fe,
        "y ~ d | treat:time + unit:post",
        two_groups,
    ),
    Example(
        cautions.offset_not_logged,
        pte.feglm,
        "d ~ x | unit",
        lambda: make_frame().assign(people=lambda frame: 50 + frame.unit % 3),
        {"family": "poisson", "offset": "people"},
    ),
]
