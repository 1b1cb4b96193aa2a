"""Matching within a unit or a period, as a weighted regression (Theorem 1, eq. 21)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...inference.estimate import Estimate
from ...inference.regression import regress
from ...linalg.groups import Groups, take_rows
from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError, show
from ...support.storage import Stored
from ...support.totals import ALONE, Total
from ...support.types import Array, State
from .arms import Arms, ArmSums, Weighting, ratio, solve
from .contest import standardized
from .control_fit import ControlFit
from .influence import regression_influence
from .matches import ExactMatch, ListedMatch, Match, exact_match
from .neighbors import nearest_match, whitened
from .options import Design
from .pieces import Piece, Tally, arm_piece, covariate_sizes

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
    """Match a row just after a switch to the row just before it (eq. 18)."""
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


def _no_match(panel: Panel, design: Design, movers: int) -> IdentificationError:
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


def _equation_20(
    panel: Panel, design: Design, eligible: Array, sets: OwnSets | None
) -> tuple[Array, Array]:
    """Return the regression weights, and the mass of the rows that have a match."""
    mass = panel.mass
    if design.name == "before_after":  # each set is the row before
        claims = mass * (_switched(panel) & eligible)
        if design.estimand != "ate":
            claims *= panel.d == TARGET_ARMS[design.estimand][0]
        return claims + np.roll(claims, -1), claims
    if design.name == "within":  # the sets are whole arms, so their totals suffice
        groups, mass = panel.effects[0], mass * eligible
        arms = Groups(2 * groups.codes + (panel.d == 1), 2 * groups.size)
        supply = arms.sum(mass).reshape(-1, 2)
        targets = np.isin([0, 1], TARGET_ARMS[design.estimand])
        matched = np.outer((supply[:, 0] > 0) & (supply[:, 1] > 0), targets)
        rates = ratio((supply * matched) @ np.ones((2, 2)), supply)
        return mass * rates.ravel()[arms.codes], mass * matched.ravel()[arms.codes]
    return _listed_weights(one_way_matches(panel, design, eligible, sets), mass)


def _listed_weights(matches: list[Match], mass: Array) -> tuple[Array, Array]:
    weights, claims = np.zeros((2, len(mass)))
    for match in matches:
        matched, carried = match.spread(mass)
        claims[match.targets] = mass[match.targets] * matched
        weights[match.donors] += carried
    return weights + claims, claims


def unit_regression(
    panel: Panel,
    design: Design,
    eligible: Array,
    sets: OwnSets | None,
    total: Total = ALONE,
) -> tuple[Estimate, Array, Tally]:
    """Run eq. 21 for sets within units; also return eq. 20's weights, and who is matched."""
    weights, claims = _equation_20(panel, design, eligible, sets)
    tally = total(Tally(int(np.count_nonzero(claims)), float(claims.sum())))
    if not tally.targets:
        treated, untreated = (panel.unit.any(eligible & (panel.d == d)) for d in (1, 0))
        raise _no_match(panel, design, total(int((treated & untreated).sum())))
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
        total=total,
        rows=rows,
    )
    estimate.sample.used = used
    return estimate, weights, tally


def _through_matches(
    panel: Panel, matches: list[Match], rows: Array, slopes: Array
) -> Array:
    """Return what the `rows` add to an influence by drawing their matches' weight.

    A regression among the matches stands for what to expect of each.
    """
    assert panel.third is not None
    periods, mass = panel.periods, panel.mass
    x, values = (
        standardized(panel.third.values, periods),
        np.bincount(rows, slopes, len(panel)),
    )
    together, moved = (
        Groups(np.zeros(periods.size, dtype=np.intp), 1),
        np.zeros(len(panel)),
    )
    for match in matches:
        carried = np.bincount(match.donors, match.spread(mass)[1], len(panel))
        fitted = ControlFit.of(periods.codes, together, carried, x).fitted(values)
        moved += mass * match.means(fitted, mass) - carried * fitted
    return moved[rows] * len(
        matches
    )  # with two, eq. 20 gives each arm the mass of both


def period_arms(panel: Panel, design: Design, eligible: Array) -> Arms:
    """Lay out the rows for matching within periods."""
    rows, size, targets = np.flatnonzero(eligible), panel.periods.size, design.estimand
    own = slice(None) if len(rows) == len(panel) else rows
    mass, weighting = None if panel.weights is None else panel.weights[own], None
    if design.name == "nearest":
        matches = one_way_matches(panel, design, eligible, None)
        mass, claims = (values[own] for values in _listed_weights(matches, panel.mass))
        weighting = Weighting(
            mass,
            partial(_through_matches, panel, matches, rows),
            claims=2 * claims if targets == "ate" else None,
        )
    return Arms(
        panel.y[own],
        panel.x.values[own, 1:],
        mass,
        Groups(2 * panel.periods.codes[own] + (panel.d[own] == 1), 2 * size),
        np.arange(size)[:, None],
        np.ones(size),
        TARGET_ARMS[targets],
        covariate_sizes(panel),
        rows,
        weighting,
    )


def _within_periods(
    panel: Panel, design: Design, eligible: Array, by_row: bool, total: Total
) -> Piece:
    arms = period_arms(panel, design, eligible)
    sums = total(ArmSums.of(arms))
    if not sums.contested.any():
        raise _no_match(panel, design, 0)
    piece, weights = arm_piece(panel, arms, solve(sums), panel.x.names, by_row)
    if (
        arms.weighting and arms.weighting.claims is not None
    ):  # each arm had all the mass
        weights, piece.tally = (
            weights / 2,
            piece.tally._replace(mass=piece.tally.mass / 2),
        )
    piece.weights = np.zeros(len(panel))
    piece.weights[arms.rows] = weights
    piece.used = piece.weights > 0
    piece.treated_rows = np.flatnonzero(piece.used & (panel.d == 1))
    return piece


def _within_units(
    panel: Panel,
    design: Design,
    eligible: Array,
    sets: OwnSets | None,
    by_row: bool,
    total: Total,
) -> Piece:
    fit, weights, tally = unit_regression(panel, design, eligible, sets, total)
    assert fit.sample.used is not None
    assert fit.influence.rows is not None
    units = np.flatnonzero(panel.unit.any(fit.sample.used))
    owners, groups = (
        (fit.influence.rows, None) if by_row else (units, fit.fitted.effects[0])
    )
    scores, terms = regression_influence(fit, groups, owners)
    influence = np.zeros((len(panel) if by_row else panel.unit.size, len(fit.names)))
    influence[owners] = scores
    size = total.for_report((len(fit.influence), len(units)))
    return Piece(
        fit.params,
        fit.names,
        influence,
        terms,
        fit.sample.used,
        (size[0], size[1] + len(fit.names)),
        tally,
        weights,
        warnings=fit.about.warnings,
    )


def with_matched(panel: Panel) -> Panel:
    """Add to the covariates what is matched on, as ``adjust=True`` does."""
    x, third = panel.x, panel.third
    assert third is not None
    new = [j for j, name in enumerate(third.names) if name not in x.names]
    wider = replace(
        x,
        values=np.vstack([x.values.T, third.values.T[new]]).T,
        names=x.names + [third.names[j] for j in new],
        terms=x.terms + [third.terms[j] for j in new],
        lags=x.lags + [third.lags[j] for j in new],
    )
    return replace(panel, x=wider)


def _correction(panel: Panel, piece: Piece) -> float:
    """Return what adjusting for the matched variables would add to the effect."""
    x, weights = with_matched(panel).x, piece.weights
    if len(x.names) == len(panel.x.names) or weights is None:
        return 0.0
    rows = np.flatnonzero(weights)
    try:
        fit = regress(
            panel.y[rows],
            take_rows(x.values, rows),
            x.names,
            weights=weights[rows],
            effects=[panel.effects[0].select(rows)],
            errors="equal",
            overwrite=True,
        )
    except IdentificationError:  # too few rows, so `adjust` is no cure
        return 0.0
    return float(fit.params[0] - piece.params[0])


def one_way_piece(
    panel: Panel,
    design: Design,
    eligible: Array,
    sets: OwnSets | None,
    by_row: bool,
    total: Total,
) -> Piece:
    """Estimate eq. 21, with the weights of the design's matched sets."""
    if panel.roles == ("unit",):
        piece = _within_units(panel, design, eligible, sets, by_row, total)
    else:
        piece = _within_periods(panel, design, eligible, by_row, total)
    if design.name == "nearest":
        piece.correction = _correction(panel, piece)
    label = "Switches" if design.name == "before_after" else "Rows matched"
    piece.counts = {label: piece.tally.targets}
    return piece
