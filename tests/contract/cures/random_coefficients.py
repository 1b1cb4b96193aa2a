"""Cautions of `crc` whose cures are found from the data."""

from functools import partial
from operator import attrgetter, methodcaller

import numpy as np

import statsmodels_panelte as pte
from statsmodels_panelte.methods.random_coefficients import cautions
from tests.contract.cures import Example

CRC = "y ~ x | unit + time"
two_periods = partial(pte.simulate.graham_powell, 1000)
mixed = partial(two_periods, design="mixed")


def with_controls():
    """`z` barely moves in a few units, and `rare` moves in only a fifth of them."""
    frame = pte.simulate.graham_powell(300, 5, design="regular")
    d, z, rare = np.random.default_rng(0).normal(size=(3, len(frame)))
    z = np.where(frame.unit < 4, (d > 0) + z / 1000, z)
    return frame.assign(d=1.0 * (d > 0), z=z, rare=rare * (frame.unit % 5 == 0))


EXAMPLES = [
    Example(
        cautions.dominant_movers, pte.crc, "y ~ x | unit", two_periods, {"trim": 0}
    ),
    Example(
        cautions.dominant_movers, pte.crc, "y ~ d + z | unit + time", with_controls
    ),
    Example(
        cautions.movers_lost_to_controls,
        pte.crc,
        "y ~ x + rare | unit + time | z",
        with_controls,
    ),
    Example(
        cautions.few_units_in_first_step, pte.crc, CRC, two_periods, {"trim": 0.01}
    ),
    Example(
        cautions.few_near_stayers,
        pte.crc,
        CRC,
        mixed,
        {"estimand": "all", "bandwidth": 0.02},
    ),
    Example(cautions.trim_removes_no_mover, pte.crc, CRC, mixed, {"trim": 0.1}),
    Example(cautions.many_movers_trimmed, pte.crc, CRC, two_periods, {"trim": 0.7}),
    Example(
        cautions.few_movers_in_table,
        pte.crc,
        CRC,
        two_periods,
        {"estimand": "all", "trim": 0.995},
        then=attrgetter("movers"),
    ),
    Example(
        cautions.few_stayers_for_test,
        pte.crc,
        CRC,
        two_periods,
        {"trim": 0.012},
        then=methodcaller("stayer_test"),
    ),
]
