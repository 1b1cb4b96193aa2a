"""The interface through which a formula reads its data."""

from collections.abc import Mapping
from typing import Any, Protocol

import pandas as pd

from ..columns.adoption import AdoptedRows
from ..columns.calendar import Calendar, Timeline
from ..columns.frame import Frame
from ..columns.ids import Factor
from ..support.cautions import Caution
from ..support.types import Array, ColumnLike
from .operators import Cells
from .scope import Scope
from .stacks import Stacks


class Context(Protocol):
    """A frame, the caller's names, and the index that panel operators follow."""

    frame: Frame
    scope: Scope
    warnings: list[Caution]
    notes: list[str]
    states: Mapping[str, Any]
    subset: Array | None
    timeline: Timeline | None
    unit_key: tuple[str, ...] | None

    @property
    def calendar(self) -> Calendar:
        """The periods of the whole frame."""

    def units(self, purpose: str) -> Factor:
        """Return the units, or raise an error saying that `purpose` needs them."""

    def sequence(self, purpose: str) -> Factor:
        """Return the periods in order, or raise an error saying that `purpose` needs them."""

    def cells(self, purpose: str, unique: bool = True) -> Cells:
        """Return the grid of units and periods, or raise an error that names `purpose`."""

    def adoption(self, first: pd.Series, purpose: str) -> AdoptedRows:
        """Place a column of first treated periods on the calendar."""

    def ordered_periods(self, given: ColumnLike, purpose: str) -> Factor:
        """Return the periods of the column `given`, or of the index if it is None."""

    def stacks(self) -> Stacks | None:
        """Return the copies of the units, if the data are stacked."""
