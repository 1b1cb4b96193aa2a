"""Triple differences, built from comparisons of two groups.

Write DiD(A, B) for the difference in differences of group A against group B, adjusted to
A's covariates. For the eligible units E and the others N of cohort g and of a control
cohort c, Ortiz-Villavicencio and Sant'Anna (2025) show that::

    effect = DiD(gE, gN) + DiD(gE, cE) - DiD(gE, cN)

Without covariates that is the DiD among the eligible, less the DiD among the others. It
is computed for each control cohort, and averaged with weights in proportion to their
sizes. Pooling the control cohorts would be biased if their shares of eligible units differ.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....linalg.groups import Groups, grouped, ranges
from ....panel.needs import require_binary
from ....support.errors import IdentificationError, PanelDataError
from ....support.types import Array
from ..cohorts import CohortSample
from ..errors import unit_label
from .samples import ComparedRows


class Contrasts(NamedTuple):
    """For each comparison of a triple difference, the group that gE is compared with.

    `cohorts` is the code of its first treated period, and `sides` is 1 for cE, -1 for cN,
    and 0 for gN.
    """

    cohorts: Array
    sides: Array


@dataclass
class Combination:
    """How comparisons make up cells: a cell is the sum of its comparisons times `factors`.

    Attributes
    ----------
    cells, factors : ndarray
        Each comparison's cell and factor. One that is not used has a factor of zero.
    leading : ndarray
        For each cell, one of its comparisons, which gives its treated units.
    sides : ndarray
        As in `Contrasts`; all 1 in an ordinary difference in differences.
    control_shares : ndarray
        Each comparison's share of its cell's controls.
    through_sizes : ndarray
        The influence of a unit of weight among a comparison's controls, through the sizes
        of the control cohorts, divided by the comparison's factor.
    """

    cells: Array
    factors: Array
    leading: Array
    sides: Array
    control_shares: Array
    through_sizes: Array

    @classmethod
    def one_each(cls, signs: Array, made: Array) -> "Combination":
        """Make each comparison that could be `made` a cell, with the given sign."""
        cells, ones = (np.cumsum(made) - 1).clip(0), np.ones(len(made))
        return cls(
            cells, signs * made, np.flatnonzero(made), ones, 1.0 * made, 0 * ones
        )

    @classmethod
    def of_triples(
        cls, roles: Contrasts, cells: Groups, effects: Array, mass: Array, made: Array
    ) -> "Combination":
        """Combine comparisons, given their `cells`, `effects` and their controls' `mass`."""
        sides = roles.sides
        pairs = cells.crossed(Groups.of(roles.cohorts))
        paired = pairs.expand(pairs.sum(made & (sides != 0)) == 2)
        own = made & (sides == 0)
        complete = cells.any(own) & cells.any(paired)
        paired, own = paired & cells.expand(complete), own & cells.expand(complete)
        total = cells.expand(np.where(complete, cells.sum(mass * paired), 1))
        shares = pairs.expand(pairs.sum(mass * paired)) / total
        differences = pairs.expand(pairs.sum(sides * effects))
        deviations = differences - cells.expand(cells.sum(shares * sides * effects))
        factors = own + sides * shares
        return cls(
            cells.expand(np.cumsum(complete) - 1).clip(0),
            factors,
            np.flatnonzero(own)[np.argsort(cells.codes[own])],
            sides,
            shares / 2,
            paired * deviations / total / np.where(paired, factors, 1),
        )


def check_eligible(sample: CohortSample) -> None:
    """Refuse a column of eligibility that cannot give a triple difference."""
    panel, name = sample.panel, str(sample.options.eligible)
    eligible = panel.columns["eligible"]
    require_binary(eligible, name, "did")
    if not sample.cross_sections and (varies := panel.unit.varies(eligible)).any():
        raise PanelDataError(
            f"{name!r} varies within {unit_label(panel, varies.argmax())}. Give each unit "
            "one value, such as its first, or pass panel=False."
        )
    treated = panel.unit.expand(np.isfinite(sample.cohorts))
    if np.ptp(eligible[treated]) == 0:
        raise IdentificationError(
            f"A triple difference needs both values of {name!r} among the treated, who all "
            f"have {name!r} = {eligible[treated][0]:g}. Make {panel.treatment!r} the policy "
            "of the unit's state, for the eligible and the others alike."
        )


def split_by_eligibility(
    compared: ComparedRows, sample: CohortSample
) -> tuple[ComparedRows, Contrasts]:
    """Split each comparison into those of its eligible treated with every other group."""
    panel, width = sample.panel, sample.panel.periods.size + 1
    cohorts = np.minimum(sample.cohorts, width - 1).astype(np.intp)
    eligible = panel.columns["eligible"][compared.rows].astype(np.intp)
    keys = compared.comparisons * width + cohorts[panel.unit.codes[compared.rows]]
    keys, groups = grouped(2 * keys + eligible)
    sources, treated = keys // (2 * width), compared.treated[groups.first]
    seen = np.ones(groups.size, dtype=bool)
    if compared.later is not None:
        seen = groups.any(compared.later) & groups.any(~compared.later)
    targets = np.full(len(compared), -1)
    is_target = treated & (keys % 2 == 1)
    targets[sources[is_target & seen]] = np.flatnonzero(is_target & seen)
    others = np.flatnonzero(seen & ~is_target & (targets[sources] >= 0))

    both = np.column_stack([targets[sources[others]], others]).ravel()
    lengths = groups.counts[both]
    starts = (np.cumsum(groups.counts) - groups.counts)[both]
    chosen = np.argsort(groups.codes, kind="stable")[ranges(starts, lengths)]
    split = compared.regrouped(
        sources[others], lengths.reshape(-1, 2).sum(axis=1), chosen
    )
    split = replace(split, treated=np.repeat(np.arange(len(both)) % 2 == 0, lengths))
    sides = np.where(treated, 0, 2 * (keys % 2) - 1)
    return split, Contrasts((keys // 2 % width)[others], sides[others])
