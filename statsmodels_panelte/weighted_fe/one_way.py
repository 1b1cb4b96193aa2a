"""Matching within a unit or a period, as a weighted regression (Theorem 1, eq. 21)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..inference.estimate import Estimate
from ..inference.regression import regress
from ..linalg.groups import Groups, take_rows
from ..panel.data import Panel
from ..support.errors import IdentificationError, PanelDataError, show
from ..support.types import Array
from .matches import ListedMatch, Match, exact_match
from .neighbors import nearest_match, whitened
from .options import Design

#: For each estimand, the treatments of the rows whose effect is averaged.
TARGET_ARMS = {"ate": (1, 0), "att": (1,), "atc": (0,), "art": (0,)}


def _listed(targets: Array, donors: Array, links: Any) -> ListedMatch:
    return ListedMatch(
        targets, donors, links, Groups(np.arange(len(donors)), len(donors))
    )


def _before_after(panel: Panel, targets: Array) -> Match:
    """Match a row just after a switch to the row just before it (eq. 18)."""
    before = panel.cells.shift(1)[targets]
    switched = (before >= 0) & (panel.d[before] != panel.d[targets])
    return _listed(
        targets[switched], before[switched], sparse.eye_array(int(switched.sum()))
    )


@dataclass
class OwnSets:
    """The user's matched sets: a sparse matrix over the frame's rows."""

    links: Any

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
        """Restrict the sets to some rows, and to one copy of a resampled unit."""
        links = self.links[panel.rows[targets]][:, panel.rows[donors]].tocoo()
        own = (
            panel.unit.codes[targets][links.row] == panel.unit.codes[donors][links.col]
        )
        pairs = (links.row[own], links.col[own])
        return _listed(
            targets, donors, sparse.csr_array((links.data[own], pairs), links.shape)
        )

    def check(self, panel: Panel) -> int:
        """Refuse matches outside Theorem 1; count those lost with dropped rows."""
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
    panel: Panel, design: Design, eligible: Array, sets: OwnSets | None
) -> list[Match]:
    """Build the matched sets of each arm whose effect is averaged."""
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


def _no_match(panel: Panel, design: Design, eligible: Array) -> IdentificationError:
    d, groups = panel.treatment, panel.effects[0]
    varies = groups.any(eligible & (panel.d == 1)) & groups.any(
        eligible & (panel.d == 0)
    )
    if not varies.any():
        cause = f"There are no movers: {d!r} never varies within {groups.name!r}"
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


def _equation_20(
    panel: Panel, design: Design, eligible: Array, sets: OwnSets | None
) -> tuple[Array, int]:
    """Return the regression weights, and the number of rows that have a match."""
    mass, weights, matched_rows = panel.mass, np.zeros(len(panel)), 0
    for match in one_way_matches(panel, design, eligible, sets):
        matched, carried = match.spread(mass)
        weights[match.targets] += mass[match.targets] * matched
        weights[match.donors] += carried
        matched_rows += int(matched.sum())
    return weights, matched_rows


def one_way_estimate(
    panel: Panel, design: Design, eligible: Array, sets: OwnSets | None
) -> Estimate:
    """Run eq. 21 with the weights of the design's matched sets."""
    weights, matched_rows = _equation_20(panel, design, eligible, sets)
    if not matched_rows:
        raise _no_match(panel, design, eligible)
    used = weights > 0
    rows = np.flatnonzero(used)
    x = take_rows(panel.x.values, rows)
    if design.estimand == "art":
        x[:, 0] = 1 - x[:, 0]
    estimate = regress(
        panel.y[rows],
        x,
        panel.x.names,
        weights=weights[rows],
        effects=[panel.effects[0].select(rows)],
        errors="equal",
        overwrite=True,
        score_rows=rows,
        used=used,
    )
    label = "Switches" if design.name == "before_after" else "Rows matched"
    estimate.stats["counts"] = {label: matched_rows}
    estimate.details["weights"] = weights
    return estimate
