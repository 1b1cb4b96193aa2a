"""The matched sets of the one-way designs, and the regression weights that they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ....linalg.groups import Groups
from ....panel.data import Panel
from ....stages.switchers.arms import ratio
from ....support.errors import IdentificationError, PanelDataError, show
from ....support.storage import Stored
from ....support.types import Array, State
from ..matching.neighbors import nearest_match, whitened
from ..matching.sets import ExactMatch, ListedMatch, Match, exact_match
from ..options import MatchingDesign

#: For each estimand, the treatments of the rows whose effect is averaged.
TARGET_ARMS = {"ate": (1, 0), "att": (1,), "atc": (0,), "art": (0,)}


def _listed(targets: Array, donors: Array, links: sparse.csr_array) -> ListedMatch:
    return ListedMatch(
        targets, donors, links, Groups(np.arange(len(donors)), len(donors))
    )


def _switched(panel: Panel) -> Array:
    """Mark the rows whose treatment differs from their unit's in the period before."""
    unit, periods, d = panel.unit.codes, panel.periods.codes, panel.d
    switched = np.zeros(len(panel), dtype=bool)
    switched[1:] = (unit[1:] == unit[:-1]) & (np.diff(periods) == 1) & (d[1:] != d[:-1])
    return switched


def _before_after(panel: Panel, targets: Array) -> Match:
    """Match each row just after a switch to the row just before it (eq. 17).

    Each switch is counted once, which gives the first-difference estimator of eq. 18.
    """
    rows = targets[_switched(panel)[targets]]
    pairs = np.arange(len(rows))
    sets = Groups(pairs, len(pairs))
    return ExactMatch(rows, rows - 1, sets, sets)


@dataclass
class OwnSets(Stored):
    """The user's matched sets: a sparse matrix over the frame's rows."""

    links: sparse.csr_array

    def _stored_state(self) -> State:
        """Save plain arrays, whose layout does not depend on scipy's version."""
        return {"arrays": (self.links.data, self.links.indices, self.links.indptr)}

    def __setstate__(self, saved: tuple[int, State]) -> None:
        arrays = saved[1]["arrays"]
        self.links = sparse.csr_array(arrays, shape=(len(arrays[2]) - 1,) * 2)

    @classmethod
    def read(cls, given: Any, frame_rows: int) -> "OwnSets":
        """Check the matrix's shape and signs."""
        shape = getattr(given, "shape", None)
        if shape != (frame_rows, frame_rows):
            raise PanelDataError(
                "`matched_sets` must be a sparse matrix with a row and a column for each "
                f"of the data's {frame_rows:,} rows; got {show(shape or type(given).__name__)}."
            )
        links = sparse.csr_array(given, dtype=float, copy=True)
        links.eliminate_zeros()
        if (bad := links.data[~(np.isfinite(links.data) & (links.data > 0))]).size:
            raise PanelDataError(
                f"`matched_sets` holds {show(bad[0])}. Mark each match with 1, or with a "
                "positive relative weight."
            )
        return cls(links)

    def among(self, panel: Panel, targets: Array, donors: Array) -> Match:
        """Restrict the sets to some rows, keeping the copies of a resampled unit apart."""
        links = self.links[panel.rows[targets]][:, panel.rows[donors]].tocoo()
        own = (
            panel.unit.codes[targets][links.row] == panel.unit.codes[donors][links.col]
        )
        pairs = (links.row[own], links.col[own])
        return _listed(
            targets, donors, sparse.csr_array((links.data[own], pairs), links.shape)
        )

    def check(self, panel: Panel) -> int:
        """Refuse matches outside Theorem 1, and count those lost to dropped rows."""
        links = self.links[panel.rows][:, panel.rows].tocoo()
        for values, fault in (
            (panel.unit.codes, f"in another {panel.unit.name!r}"),
            (panel.d, f"with the same {panel.treatment!r}"),
        ):
            bad = (values[links.row] == values[links.col]) == (
                values is not panel.unit.codes
            )
            if bad.any():
                first, second = panel.rows[[links.row[bad][0], links.col[bad][0]]]
                raise PanelDataError(
                    f"`matched_sets` matches row {first} to row {second} (by position), "
                    f"{fault}. Match only within a unit, across treatment."
                )
        return self.links.nnz - links.nnz


def one_way_matches(
    panel: Panel, design: MatchingDesign, eligible: Array, sets: OwnSets | None
) -> list[Match]:
    """Build the matched sets of the rows whose effect is averaged, for each treatment.

    "within" matches a row to all rows of its group with the opposite treatment (eq. 11),
    "nearest" to those of them at the smallest Mahalanobis distance (eq. 15-16), and
    "before_after" to the row of the period before (eq. 17).
    """
    groups, treated, matches = panel.effects[0], panel.d == 1, []
    arms = [np.flatnonzero(eligible & ~treated), np.flatnonzero(eligible & treated)]
    if design.name == "nearest":
        assert panel.third is not None
        features = whitened(panel.third.values, panel.mass)
    for arm in TARGET_ARMS[design.estimand]:
        targets, donors = arms[arm], arms[1 - arm]
        if design.name == "before_after":
            matches.append(_before_after(panel, targets))
        elif sets is not None:
            matches.append(sets.among(panel, targets, donors))
        elif design.name == "nearest" and len(targets) and len(donors):
            matches.append(nearest_match(targets, donors, groups.codes, features, 1))
        else:
            matches.append(exact_match(targets, donors, groups.codes, groups.size))
    return matches


def no_match(panel: Panel, design: MatchingDesign, movers: int) -> IdentificationError:
    """Explain why no row has a match, given the number of units with both treatments."""
    d = panel.treatment
    if not movers:
        cause = (
            f"There are no movers: {d!r} never varies within {panel.effects[0].name!r}"
        )
    elif design.name == "before_after":
        kind = {"ate": "changes", "att": "switches on", "art": "switches off"}[
            design.estimand
        ]
        cause = f"{d!r} never {kind} between two consecutive periods of a unit"
    else:
        cause = "`matched_sets` has no match among the rows in use"
    return IdentificationError(
        f"{cause}, so nothing can be compared. Choose another design or estimand, or use "
        "data in which the treatment changes."
    )


def regression_weights(
    panel: Panel, design: MatchingDesign, eligible: Array, sets: OwnSets | None
) -> tuple[Array, Array]:
    """Return the weights of Theorem 1 (eq. 20), and each row's weight in the average effect.

    With M(r) the matched set of row r, and D(r) = 1 if the effect of r is averaged and
    M(r) is not empty::

        W(r) = D(r) + sum over the rows s with r in M(s) of D(s) / #M(s)

    With sampling weights, D(r) is the row's mass, and 1 / #M(s) becomes the share of r
    in the mass of M(s). The second item that is returned is D.
    """
    mass = panel.mass
    if design.name == "before_after":  # each set is the row before
        target_mass = mass * (_switched(panel) & eligible)
        if design.estimand != "ate":
            target_mass *= panel.d == TARGET_ARMS[design.estimand][0]
        return target_mass + np.roll(target_mass, -1), target_mass
    if design.name == "within":  # the sets are whole arms, so their totals suffice
        groups, mass = panel.effects[0], mass * eligible
        arms = Groups(2 * groups.codes + (panel.d == 1), 2 * groups.size)
        arm_mass = arms.sum(mass).reshape(-1, 2)
        targets = np.isin([0, 1], TARGET_ARMS[design.estimand])
        matched = np.outer((arm_mass[:, 0] > 0) & (arm_mass[:, 1] > 0), targets)
        rates = ratio((arm_mass * matched) @ np.ones((2, 2)), arm_mass)
        return mass * rates.ravel()[arms.codes], mass * matched.ravel()[arms.codes]
    return weights_of_sets(one_way_matches(panel, design, eligible, sets), mass)


def weights_of_sets(matches: list[Match], mass: Array) -> tuple[Array, Array]:
    """Return what `regression_weights` does, for matched sets that are given."""
    weights, target_mass = np.zeros((2, len(mass)))
    for match in matches:
        matched, carried = match.carried_weights(mass)
        target_mass[match.targets] = mass[match.targets] * matched
        weights[match.donors] += carried
    return weights + target_mass, target_mass
