"""The checks that every estimate gets, whether it comes from memory or from partitions."""

from ..inference.estimate import Estimate
from ..inference.regression import collinear_terms
from ..panel.data import Panel
from ..panel.identification import require_identified
from ..partitions.by_unit import UnitEstimate
from ..support.cautions import Caution


def _dropped_columns(estimate: Estimate) -> list[str]:
    """Name the formula's columns that an estimate dropped as collinear."""
    return [
        name
        for caution in estimate.about.warnings
        if caution.is_a(collinear_terms) and caution.values["model"] is None
        for name in caution.values["names"]
    ]


def review(panel: Panel, estimate: Estimate, stopped: list[Caution]) -> None:
    """Refuse a treatment that a dropped dummy identifies, and add the warnings that are due.

    `stopped` lists those of `iteration_limit`. For a Dask frame, `panel` has the example
    units, which show every level and so which dummies are collinear.
    """
    by_unit = isinstance(estimate, UnitEstimate)
    used = estimate.within if by_unit else estimate.sample.used
    found = require_identified(panel, _dropped_columns(estimate), used)
    estimate.about.warnings += [*found, *stopped]
