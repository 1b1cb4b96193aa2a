"""The table of the values of ``estimator=``: each one's function and results class."""

from typing import NamedTuple

from .estimator import CellEstimator
from .results import DifferenceInDifferencesResults


class Variant(NamedTuple):
    """The estimator of the cells, and the class of the results."""

    estimate_cells: CellEstimator
    results: type[DifferenceInDifferencesResults] = DifferenceInDifferencesResults


VARIANTS: dict[str, Variant] = {}
