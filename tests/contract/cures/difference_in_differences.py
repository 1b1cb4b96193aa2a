"""Cautions of the difference in differences, and of placebo errors."""

import pandas as pd

import statsmodels_panelte as pte
from statsmodels_panelte.inference import placebo_errors
from statsmodels_panelte.methods.difference_in_differences import cautions
from tests.contract.cures import Example
from tests.methods.difference_in_differences.literal_comparisons import staggered

FORMULA = "y ~ d | id + t"


def with_a_duplicate():
    return pd.concat([staggered(), staggered().head(1)])


def without_a_group():
    return staggered(units=30, rows=2).query("id != 0 or t > 2")


def with_one_control_at_a_dose():
    frame = staggered()
    rare = frame.groupby("g").id.min()[[0, 3]]
    return frame.assign(d=frame.d + frame.id.isin(rare))


EXAMPLES = [
    Example(
        cautions.one_control_for_a_dose, pte.did, FORMULA, with_one_control_at_a_dose
    ),
    Example(cautions.groups_absent_in_some_periods, pte.did, FORMULA, without_a_group),
    Example(cautions.duplicates_in_a_panel, pte.did, FORMULA, with_a_duplicate),
    Example(
        placebo_errors.placebos_with_many_treated,
        pte.did,
        FORMULA,
        staggered,
        fit={"cov_type": "placebo"},
    ),
]
