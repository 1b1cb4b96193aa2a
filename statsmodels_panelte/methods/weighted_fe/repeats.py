"""Which designs average several rows for one unit and period, and how weights return."""

from ...linalg.groups import Groups
from ...panel.data import Panel
from ...stages.switchers.repeats import (
    repeated_rows,
)
from ...support.types import Array
from .options import MatchingDesign


def repeats(panel: Panel, design: MatchingDesign) -> Groups | None:
    """Group the rows by unit and period, or return None if no averaging is needed."""
    return repeated_rows(panel) if design.follows_units else None


def shared_out(panel: Panel, cells: Groups | None, weights: Array) -> Array:
    """Divide each average's weight among its rows."""
    if cells is None:
        return weights
    return panel.mass * cells.expand(weights / cells.total(panel.weights))
