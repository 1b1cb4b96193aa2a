"""The rows of a logit, probit or Poisson model whose fixed effects are finite.

A level whose outcome never varies, or for Poisson is always zero, is fitted perfectly by
an infinite effect, and says nothing about the slopes. Dropping it can leave a level of
another effect without variation, so the effects take turns until nothing changes.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..linalg.groups import Groups
from ..support.types import Array


class LevelTally(NamedTuple):
    """For each level of an effect, the rows with a positive outcome, and all rows."""

    positive: Array
    rows: Array

    def informative(self, binary: bool) -> Array:
        """Mask the levels whose effect is finite."""
        found = self.positive > 0
        return found & (self.positive < self.rows) if binary else found


class InformativeRows(NamedTuple):
    """A mask of the rows that stay, and the number that each effect dropped.

    In a part of the data, `tallies` has by turn the counts of the shared effects whose
    levels have yet to be judged. Their rows stay in the meantime.
    """

    used: Array
    lost: list[int]
    tallies: dict[int, LevelTally]


def informative_rows(
    y: Array,
    effects: Sequence[Groups],
    among: Array | None = None,
    binary: bool = True,
    shared: Sequence[int] = (),
    judged: Mapping[int, Array] | None = None,
) -> InformativeRows:
    """Drop the levels whose effects would be infinite, one effect after another.

    Parameters
    ----------
    y, effects
        The outcome and the fixed effects.
    among : ndarray, optional
        A mask of the only rows to consider.
    binary : bool
        Whether the outcome must vary in a level. If not, it need only be ever positive.
    shared : sequence of int
        In a part of the data, the positions of the effects whose levels have rows
        elsewhere too. That must be all but one.
    judged : dict, optional
        For each turn in which the total of all parts' `tallies` dropped any row, the
        mask of the levels that stay.
    """
    used = np.ones(len(y), dtype=bool) if among is None else among.copy()
    positive, judged, cycle = y > 0, judged or {}, len(effects)
    lost, tallies, last = [0] * cycle, {}, max(judged, default=-1)
    # Every part must tally the same turns: enough to follow the effect that it judges alone.
    least_turns = last + 1 + 2 * cycle if shared else 0
    turn = settled = 0
    while settled < cycle or turn < least_turns:
        effect, stays, count = effects[turn % cycle], judged.get(turn), 0
        tally = LevelTally(effect.sum(used & positive), effect.sum(used))
        if turn % cycle not in shared:
            stays = tally.informative(binary)
        elif turn > last:
            tallies[turn] = tally
        if stays is not None and (count := int(tally.rows[~stays].sum())):
            used &= effect.expand(stays)
            lost[turn % cycle] += count
        settled, turn = 1 if count else settled + 1, turn + 1
    return InformativeRows(used, lost, tallies)


def next_judgement(tallies: Mapping[int, LevelTally], binary: bool) -> dict[int, Array]:
    """Judge the first turn that drops a row, if any does. Later tallies are then stale."""
    for turn, tally in sorted(tallies.items()):
        if tally.rows[~(stays := tally.informative(binary))].any():
            return {turn: stays}
    return {}
