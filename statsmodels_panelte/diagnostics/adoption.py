"""The design of a panel: how treatment comes and goes, and who is treated."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..inference.clusters import Clustering
from ..methods.fixed_effects.results import FixedEffectsResults
from ..panel.data import Panel
from ..support.errors import PanelDataError, counted
from ..support.types import Array
from .saved import FormerlyPlain

#: By each entry of ``Diagnosis.panel``, its label in the summary.
LABELS = {
    "rows": "Rows used",
    "rows_dropped": "Rows dropped",
    "units": "Units",
    "periods": "Periods",
    "balanced": "Balanced",
    "gaps": "Gaps inside units",
    "always_treated": "Always treated",
    "never_treated": "Never treated",
    "movers": "Movers",
    "switches_on": "Switches on",
    "switches_off": "Switches off",
    "negative_weight_share": "Negative FE weights",
}
_NAMES = {
    "single date": "one adoption date",
    "staggered": "staggered adoption",
    "reversible": "reversible treatment",
    "continuous": "continuous treatment",
    "unordered": "a binary treatment with no order in time",
}


@dataclass(frozen=True)
class Adoption(FormerlyPlain):
    """What decides which tests and methods apply.

    Attributes
    ----------
    kind : str
        "single date", "staggered", "reversible", "continuous" or "unordered".
    units, movers : int
        All units, and those whose treatment changes.
    mover_clusters : int
        The clusters that hold a mover.
    never_treated : int
        The units whose treatment is always zero.
    length : float
        The mean number of periods in which a unit is seen.
    dates : int
        The number of periods in which some unit's treatment changes.
    repeal : bool
        Whether treatment only ever ends.
    before, after : int
        The median number of periods in which a unit is seen before, and after, the
        period of a switch.
    reach : int
        The largest number of periods in which a unit is seen after a switch.
    unordered : str
        The reason why a unit's rows cannot be put in order of time, or else empty.
    """

    kind: str
    units: int
    movers: int
    mover_clusters: int
    never_treated: int
    length: float
    dates: int = 0
    repeal: bool = False
    before: int = 0
    after: int = 0
    reach: int = 0
    unordered: str = ""

    @property
    def binary(self) -> bool:
        """Whether the treatment is 0/1."""
        return self.kind != "continuous"

    @property
    def absorbing(self) -> bool:
        """Whether units switch at most once, and all the same way."""
        return self.kind in ("single date", "staggered")

    def sentence(self, treatment: str) -> str:
        """Name the design, for the top of the summary."""
        name = _NAMES[self.kind].replace(
            "adoption", "repeal" if self.repeal else "adoption"
        )
        text = f"{name.capitalize()}: {treatment} changes in {self.movers:,} of "
        text += counted(self.units, "unit")
        if self.mover_clusters < self.movers:
            text += f" ({counted(self.mover_clusters, 'cluster')})"
        if self.kind == "staggered":
            text += f", on {self.dates:,} dates"
        return f"{text}."


def is_binary(panel: Panel) -> bool:
    """Tell whether the treatment is 0/1."""
    return bool(((panel.d == 0) | (panel.d == 1)).all())


def _steps(panel: Panel) -> tuple[Array, Array, Array]:
    """Compare each row with the previous row of its unit.

    Return the rows that have one, the number of periods between the two, and the change
    in the treatment.
    """
    rows = np.flatnonzero(np.diff(panel.unit.codes) == 0) + 1
    periods = panel.periods.codes
    return rows, periods[rows] - periods[rows - 1], panel.d[rows] - panel.d[rows - 1]


def _why_unordered(fit: FixedEffectsResults) -> str:
    """Say why the treatment cannot be followed over time, or return an empty string."""
    try:
        fit.model._source.sequence("This test")
    except PanelDataError as error:
        return str(error)
    _, apart, change = _steps(fit._panel)
    if change[apart == 0].any():
        return (
            f"This test needs one value of {fit._panel.treatment!r} for each unit and "
            "period. Name as the unit the level at which treatment is assigned."
        )
    return ""


def read_adoption(fit: FixedEffectsResults) -> Adoption:
    """Classify the treatment's paths in the rows that a regression used."""
    panel, unordered = fit._panel, _why_unordered(fit)
    unit, given = panel.unit, Clustering(panel, fit._estimate, fit._request)
    counts = (
        unit.size,
        int(panel.movers.sum()),
        min(map(given.treated, given.requested())),
        int((~unit.any(panel.d != 0)).sum()),
    )
    if unordered:
        kind = "unordered" if is_binary(panel) else "continuous"
        return Adoption(kind, *counts, len(panel) / unit.size, unordered=unordered)
    rows, apart, change = _steps(panel)
    periods, switches = panel.periods.codes, rows[change != 0]
    # A switch after a gap is dated only if none is seen between consecutive periods.
    seen = rows[(change != 0) & (apart == 1)]
    dates = len(np.unique(periods[seen if len(seen) else switches]))
    kind = "single date" if dates == 1 else "staggered"
    if not is_binary(panel):
        kind = "continuous"
    elif change.min() < 0 < change.max():
        kind = "reversible"
    first = unit.first[unit.codes[switches]]
    last = first + unit.counts[unit.codes[switches]] - 1
    before, after = (
        periods[switches] - periods[first],
        periods[last] - periods[switches],
    )
    return Adoption(
        kind,
        *counts,
        length=1 + np.count_nonzero(apart) / unit.size,
        dates=dates,
        repeal=bool(change.max() <= 0),
        before=int(np.median(before)),
        after=int(np.median(after)),
        reach=int(after.max()),
    )


def count_panel(fit: FixedEffectsResults, adoption: Adoption) -> pd.Series:
    """Count the rows, units, gaps and switches."""
    panel, unit = fit._panel, fit._panel.unit
    facts: dict[str, float] = {
        "rows": len(panel),
        "rows_dropped": sum(fit.dropped.values()),
        "units": unit.size,
        "balanced": bool(np.ptp(unit.counts) == 0),
        "movers": adoption.movers,
        "negative_weight_share": fit.negative_weight_share,
    }
    if panel.time is not None:
        periods = panel.time.compact().size
        cells = unit.crossed(panel.time).size
        facts["periods"] = periods
        facts["balanced"] = len(panel) == cells == unit.size * periods
    if adoption.binary:
        facts["never_treated"] = adoption.never_treated
        facts["always_treated"] = unit.size - adoption.movers - adoption.never_treated
    if not adoption.unordered:
        _, apart, change = _steps(panel)
        facts["gaps"] = int((apart - 1).clip(0).sum())
        if adoption.binary:
            facts["switches_on"] = int((change[apart == 1] > 0).sum())
            facts["switches_off"] = int((change[apart == 1] < 0).sum())
    return pd.Series(
        {name: facts[name] for name in LABELS if name in facts}, dtype=object
    )
