"""The rows that `feglm` uses, which the partitions of a frame must agree on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....linalg.groups import Groups
from ....panel.data import Panel
from ....solvers.informative import LevelTally, informative_rows
from ....support.errors import IdentificationError, listing
from ....support.types import Array
from .concentrated import Direction
from .likelihood import IndexModel
from .options import total_offset

SEPARATED = "separated: a zero that the model predicts without error"


def _fault(link: str) -> str:
    return "is always zero" if link == "log" else "never varies"


@dataclass(frozen=True)
class Exclusions:
    """The rows to drop that a partition could not find alone.

    Attributes
    ----------
    judged : dict
        The levels of the shared effects that stay, as `informative_rows` takes them.
    separated : tuple
        The separated rows that each search found. In memory these are their positions
        among the rows that were left, and otherwise a `Direction` that shows them.
    """

    judged: Mapping[int, Array] = field(default_factory=dict)
    separated: tuple[Array | Direction, ...] = ()


class RowCounts(NamedTuple):
    """The numbers of all rows, of positive outcomes, of rows used and of separated ones."""

    rows: int
    positive: int
    used: int
    separated: int
    tallies: dict[int, LevelTally]

    def require_movers(self, panel: Panel, link: str) -> None:
        """Refuse an outcome that leaves no row to learn from."""
        if not self.positive or (link != "log" and self.positive == self.rows):
            raise IdentificationError(
                f"{panel.outcome!r} {_fault(link)}: there are no movers to learn from. "
                "Use data in which it changes."
            )
        if not self.used:
            names = listing([effect.name for effect in panel.effects])
            raise IdentificationError(
                f"{panel.outcome!r} {_fault(link)} within {names}: there are no movers to "
                "learn from. Remove an effect, or use data in which it changes."
            )


class UsedRows(NamedTuple):
    """The model on the rows that are used, their mask and positions, and the counts."""

    model: IndexModel
    used: Array
    rows: Array
    dropped: dict[str, int]
    counts: RowCounts


@dataclass
class GLMPartition:
    """The rows of a partition, or with `whole` of a frame in memory."""

    panel: Panel
    link: str
    whole: bool
    _latest: tuple[Exclusions, UsedRows] | None = None

    def without(self, exclusions: Exclusions) -> UsedRows:
        """Drop the rows whose effects would be infinite, and the separated ones."""
        if self._latest is None or self._latest[0] is not exclusions:
            self._latest = exclusions, self._used(exclusions)
        return self._latest[1]

    def _used(self, exclusions: Exclusions) -> UsedRows:
        panel, link = self.panel, self.link
        roles = () if self.whole else panel.roles
        shared = [j for j, role in enumerate(roles) if role != "unit"]
        used, lost, tallies = informative_rows(
            panel.y, panel.effects, None, link != "log", shared, exclusions.judged
        )
        dropped = {
            f"{panel.outcome} {_fault(link)} within {effect.name}": count
            for effect, count in zip(panel.effects, lost, strict=True)
        }
        effects: list[Groups] = [
            panel.effects[j] for j in sorted(range(len(lost)), key=shared.__contains__)
        ]
        if not effects and panel.x.intercept:
            effects = [Groups(np.zeros(len(panel), dtype=np.intp), 1)]
        every = IndexModel(
            y=panel.y,
            x=panel.x.values,
            names=panel.x.names,
            outcome=panel.outcome,
            effects=effects,
            weights=panel.weights,
            offset=total_offset(panel.columns, {}),
            link=link,
            whole=self.whole,
        )
        model = every.take(rows := np.flatnonzero(used))
        for found in exclusions.separated:
            gone = found.rows_in(model) if isinstance(found, Direction) else found
            used[rows[gone]] = False
            dropped[SEPARATED] = dropped.get(SEPARATED, 0) + len(gone)
            model = every.take(rows := np.flatnonzero(used))
        positive, separated = np.count_nonzero(panel.y), dropped.get(SEPARATED, 0)
        counts = RowCounts(len(panel), int(positive), len(rows), separated, tallies)
        return UsedRows(model, used, rows, dropped, counts)
