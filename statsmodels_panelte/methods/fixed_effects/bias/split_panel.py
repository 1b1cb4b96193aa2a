"""The split-panel jackknife (Dhaene and Jochmans 2015; Fernandez-Val and Weidner 2016).

Unit effects bias an estimate in proportion to 1 / T, so the bias doubles in half of the
periods. Period effects do the same with 1 / N. The gaps from the halves estimate the two::

    corrected = b + (b - mean over halves of the periods) + (b - mean over halves of the units)
"""

from collections.abc import Iterator

import numpy as np

from ....inference.estimate import Estimate, Estimator
from ....inference.influence import Influence
from ....panel.data import Panel
from ....support.errors import IdentificationError, listing
from ....support.types import Array

_REMEDY = "Use bias_correction='analytical', which needs no halves."


def _halves(panel: Panel, across_units: bool) -> Iterator[tuple[str, Array, float]]:
    """Yield each half's description, its mask, and the weight of the split that made it.

    Each unit's own rows are halved, so that units which enter late or leave early have
    their bias doubled too. If some have an odd number, the middle row goes once to each
    side. The units are split by taking every other one in the order of their ids.
    """
    unit = panel.unit
    place, counts = (
        np.arange(len(panel)) - unit.expand(unit.first),
        unit.expand(unit.counts),
    )
    roundings = (0, 1) if (unit.counts % 2).any() else (0,)
    for up in roundings:
        early = place < (counts + up) // 2
        yield "the first half of the periods", early, 1 / len(roundings)
        yield "the second half of the periods", ~early, 1 / len(roundings)
    if across_units:
        # A resampled unit stays in the half that it had in the original panel.
        numbers = unit.codes if panel.origin is None else panel.origin[unit.codes]
        for parity in (0, 1):
            yield "one half of the units", numbers % 2 == parity, 1.0


def split_panel_jackknife(
    panel: Panel, whole: Estimate, estimator: Estimator, across_units: bool
) -> tuple[Array, Influence]:
    """Return the corrected parameters of `whole`, and their influence.

    The halves are averaged by their shares of the rows' weight. The influence is the same
    combination of the fits' own. That is more accurate in short panels than the influence
    of `whole`, which the papers use and which it approaches as T grows.
    """
    if (longest := panel.unit.counts.max()) < 4:
        raise IdentificationError(
            "The split-panel jackknife needs units with 4 or more rows, so that each half "
            f"has two; the longest has {longest}. {_REMEDY}"
        )
    scored = (
        np.arange(len(panel)) if whole.influence.rows is None else whole.influence.rows
    )
    copies = 2 + across_units
    params, terms = copies * whole.params, copies * whole.influence.values()
    for half, mask, weight in _halves(panel, across_units):
        rows = np.flatnonzero(mask)
        try:
            part = estimator(panel.take(rows))
        except IdentificationError as error:
            cause = str(error).split(". ")[0]
            raise IdentificationError(
                f"The split-panel jackknife has no estimate in {half}. {cause}. {_REMEDY}"
            ) from None
        if part.names != whole.names:
            lost = [name for name in whole.names if name not in part.names]
            raise IdentificationError(
                f"The split-panel jackknife cannot estimate {listing(lost)} in {half}. "
                f"Move dummies for periods behind the bar. Otherwise: {_REMEDY}"
            )
        share = weight * np.average(mask[scored], weights=panel.mass[scored])
        own = rows if part.influence.rows is None else rows[part.influence.rows]
        params -= share * part.params
        terms[np.searchsorted(scored, own)] -= share * part.influence.values()
    return params, Influence(terms, rows=whole.influence.rows)
