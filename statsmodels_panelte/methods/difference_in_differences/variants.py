"""The table of the values of ``estimator=``: each one's steps and results class."""

from typing import NamedTuple

from .cells import CellEstimator, CellsInMemory
from .imputation.estimator import ImputationEstimator
from .imputation.results import ImputationResults
from .options import TWO_PERIOD
from .results import DifferenceInDifferencesResults
from .synthetic.estimator import synthetic_cells
from .synthetic.results import SyntheticResults
from .two_period.steps import TwoPeriodSteps


class Variant(NamedTuple):
    """The estimator of the cells, and the class of the results."""

    estimate_cells: CellEstimator
    results: type[DifferenceInDifferencesResults] = DifferenceInDifferencesResults


_SYNTHETIC = CellsInMemory(
    synthetic_cells, "synthetic weights are fitted to all the controls' series at once"
)

VARIANTS: dict[str, Variant] = {
    **{name: Variant(TwoPeriodSteps(name)) for name in TWO_PERIOD},
    "imputation": Variant(ImputationEstimator(), ImputationResults),
    "synthetic": Variant(_SYNTHETIC, SyntheticResults),
    "synthetic_control": Variant(_SYNTHETIC, SyntheticResults),
}
