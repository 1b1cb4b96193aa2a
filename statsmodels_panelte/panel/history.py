"""Reading the treatment's lags and leads from the whole frame.

A row that is dropped, say for a missing outcome, still tells whether its unit was treated
in that period.
"""

from dataclasses import replace

import numpy as np

from ..formula.blocks import Block, Part
from ..formula.operators import Cells, shifted
from ..linalg.groups import Groups
from ..support.types import Array
from .needs import Needs, require_binary
from .source import Source


def _by_cell(cells: Cells, d: Array) -> Array:
    """Fill in each row's treatment from the other rows of its unit and period."""
    keys = cells.keys if cells.order is None else cells.keys[cells.order]
    if (keys[1:] != keys[:-1]).all():
        return d
    groups, known = Groups.of(cells.keys), ~np.isnan(d)
    highest = np.full(groups.size, np.nan)
    np.fmax.at(highest, groups.codes[known], d[known])
    return groups.expand(highest)


def _spells(cells: Cells, d: Array) -> Array:
    """Return three columns that say when `d` changes.

    The first has the periods until its next change, and is infinite in a unit's last
    spell. The second says whether it ever changes in the unit. The third has the periods
    until the last one in which it is seen to have this row's value, before that change.
    """
    rows = np.arange(len(d)) if cells.order is None else cells.order
    rows = rows[~np.isnan(d[rows]) & (cells.keys[rows] >= 0)]
    unit, time = cells.unit.codes[rows], cells.time.codes[rows]
    fresh = np.r_[True, unit[1:] != unit[:-1]]
    changes = np.r_[False, np.diff(d[rows]) != 0] & ~fresh
    starts = np.flatnonzero(fresh | changes)
    ends = np.append(np.where(changes[starts], time[starts], np.inf)[1:], np.inf)
    spells, lengths = np.full((len(d), 3), np.nan), np.diff(starts, append=len(rows))
    spells[rows, 0] = np.repeat(ends, lengths) - time
    spells[rows, 2] = np.repeat(time[starts + lengths - 1], lengths) - time
    spells[rows, 1] = cells.unit.any(rows[changes])[unit]
    return spells


def treatment_history(
    source: Source, part: Part, rows: Array, needs: Needs
) -> dict[str, Block]:
    """Read the blocks "history" and "spells" that `needs` asks for, on `rows`."""
    first = part.terms.terms[0]
    recipe = replace(part.recipe, text=first.text, names=None)
    whole = Part(source, first.text, recipe).block_with_gaps(
        np.arange(len(source.frame))
    )
    cells = Cells(source.units(needs.method), source.periods(needs.method))
    d = whole.values[:, 0]
    d = _by_cell(cells, d) if needs.repeated_rows else d
    blocks = {}
    if lags := needs.treatment_lags:
        values = np.array([shifted(d, cells.shift(k)[rows]) for k in lags]).T
        require_binary(values, first.name, needs.method, source)
        blocks["history"] = replace(whole, values=values, names=list(map(str, lags)))
    if needs.treatment_spells:
        values = np.asfortranarray(_spells(cells, d)[rows])
        names = ["lasts", "changes", "seen"]
        blocks["spells"] = replace(whole, values=values, names=names)
    return blocks
