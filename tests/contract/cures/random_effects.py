"""Cautions of the random-effects regression."""

from functools import partial

import statsmodels_panelte as pte
from statsmodels_panelte.methods.random_effects import cautions
from tests.contract.cases import make_frame
from tests.contract.cures import Example

EXAMPLES = [
    Example(
        cautions.few_clusters_for_hausman,
        pte.re,
        "y ~ d + x | unit",
        partial(make_frame, units=50),
        then=pte.RandomEffectsResults.hausman_test,
    ),
]
