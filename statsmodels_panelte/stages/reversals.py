"""Whether a 0/1 treatment is ever reversed, and the call to make if it is not.

Methods that model the probability of treatment need it to switch both ways. Difference
in differences does not, so their messages name it.
"""

from typing import NamedTuple

import numpy as np

from ..formula.parsing import quote
from ..panel.source import Source
from ..support.errors import counted
from ..support.types import Array

#: Reversals are rare if there is under one for this many switches the other way.
_SWITCHES_PER_REVERSAL = 5


class Transitions(NamedTuple):
    """How often treatment starts, stops and continues, from a unit's row to its next."""

    starts: int
    stops: int
    continues: int

    @staticmethod
    def of(d: Array, units: Array) -> "Transitions":
        """Count them in rows that are sorted by unit and period. `d` may hold NaN."""
        if (missing := np.isnan(d)).any():
            d, units = d[~missing], units[~missing]
        treated, same_unit = d == 1, units[1:] == units[:-1]
        before, after = treated[:-1] & same_unit, treated[1:] & same_unit
        continues = int(np.count_nonzero(before & after))
        starts, stops = (int(np.count_nonzero(m)) - continues for m in (after, before))
        return Transitions(starts, stops, continues)

    @property
    def never_reversed(self) -> bool:
        """Whether there are switches, and all go the same way."""
        return (self.starts > 0) != (self.stops > 0)

    @property
    def seldom_reversed(self) -> bool:
        """Whether all or nearly all switches go the same way."""
        fewer, more = sorted([self.starts, self.stops])
        return _SWITCHES_PER_REVERSAL * fewer < more


def describe_switches(treatment: str, starts: int, stops: int) -> str:
    """Say how often the treatment switches each way, beginning with the usual way."""
    (more, usual), (fewer, rare) = sorted([(starts, "starts"), (stops, "stops")])[::-1]
    reverse = f"{rare} only {counted(fewer, 'time')}" if fewer else f"never {rare}"
    return f"{treatment!r} {usual} {counted(more, 'time')} and {reverse}"


def did_formula(source: Source, treatment: str) -> str:
    """Write the formula of a difference in differences on the same outcome and index."""
    keys = (source.unit_key, source.time_key)
    effects = " + ".join(":".join(map(quote, key)) for key in keys if key)
    return f"{source.formula.outcome} ~ {treatment} | {effects}"


def did_advice(formula: str) -> str:
    """Recommend difference in differences with this formula."""
    return (
        "Use difference in differences, which assumes parallel trends instead: "
        f"pte.did({formula!r}, data)."
    )
