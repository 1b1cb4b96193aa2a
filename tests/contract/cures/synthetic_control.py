"""Cautions of the synthetic control."""

import statsmodels_panelte as pte
from statsmodels_panelte.methods.difference_in_differences.synthetic import cautions
from tests.contract.cures import Example
from tests.methods.difference_in_differences.adoption_panels import adoption_panel


def treated_above_every_control():
    return adoption_panel(0).eval("y = y + 20 * (g < 8)")


EXAMPLES = [
    Example(
        cautions.synthetic_control_misses_level,
        pte.did,
        "y ~ d | id + t",
        treated_above_every_control,
        {"estimator": "synthetic_control"},
    )
]
