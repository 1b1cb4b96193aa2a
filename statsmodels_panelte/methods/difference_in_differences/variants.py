"""The table of the values of ``estimator=``: each one's function and results class."""

from typing import NamedTuple

from .estimator import CellEstimator
from .imputation.estimator import imputed_cells
from .imputation.results import ImputationResults
from .options import TWO_PERIOD
from .results import DifferenceInDifferencesResults
from .synthetic.estimator import synthetic_cells
from .synthetic.results import SyntheticResults
from .two_period.estimator import two_period_cells


class Variant(NamedTuple):
    """The estimator of the cells, and the class of the results."""

    estimate_cells: CellEstimator
    results: type[DifferenceInDifferencesResults] = DifferenceInDifferencesResults


VARIANTS: dict[str, Variant] = {
    **dict.fromkeys(TWO_PERIOD, Variant(two_period_cells)),
    "imputation": Variant(imputed_cells, ImputationResults),
    "synthetic": Variant(synthetic_cells, SyntheticResults),
    "synthetic_control": Variant(synthetic_cells, SyntheticResults),
}
