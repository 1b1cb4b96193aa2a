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


EXAMPLES = [
    Example(cautions.duplicates_in_a_panel, pte.did, FORMULA, with_a_duplicate),
    Example(
        placebo_errors.placebos_with_many_treated,
        pte.did,
        FORMULA,
        staggered,
        fit={"cov_type": "placebo"},
    ),
]
