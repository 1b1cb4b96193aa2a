"""Cautions about the instruments of a dynamic panel."""

from functools import partial

import statsmodels_panelte as pte
from statsmodels_panelte.methods.dynamic_panel import cautions
from tests.contract.cures import Example
from tests.methods.dynamic_panel.autoregression import autoregression

FORMULA = "y ~ d + lag(y) | unit + time"

EXAMPLES = [
    Example(
        cautions.instrument_proliferation,
        pte.dpd,
        FORMULA,
        partial(autoregression, units=50, periods=10),
        {"collapse": False},
    ),
    Example(
        cautions.weak_dynamic_instruments,
        pte.dpd,
        FORMULA,
        partial(autoregression, units=300, rho=0.95, effects=0.1),
    ),
    Example(
        cautions.weak_dynamic_instruments,
        pte.dpd,
        FORMULA,
        partial(autoregression, units=300, rho=0.8, effects=0.7),
        {"system": True},
    ),
]
