"""Matching within a unit or a period, as a weighted regression (Theorem 1, eq. 21)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...inference.estimate import Estimate
from ...inference.regression import (
    AbsorbedRegression,
    ProjectedRows,
    RegressionData,
    RegressionState,
    regress,
)
from ...linalg.groups import Groups, take_rows
from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError, show
from ...support.stepwise import Stepwise
from ...support.storage import Stored
from ...support.types import Array, State
from .arms import Arms, ArmSums, Weighting, ratio, solve
from .contest import standardized
from .control_fit import ControlFit
from .influence import regression_influence
from .matches import ExactMatch, ListedMatch, Match, exact_match
from .neighbors import nearest_match, whitened
from .options import Design
from .pieces import (
    DesignFit,
    OnePass,
    Piece,
    Tally,
    arm_piece,
    covariate_sizes,
    fit_each_level,
    levels,
)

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


def _regression_data(panel: Panel, design: Design, weights: Array) -> RegressionData:
    """Set up eq. 21 on the rows that have a positive weight."""
    rows = np.flatnonzero(weights > 0)
    x = take_rows(panel.x.values, rows)
    if design.estimand == "art":
        x[:, 0] = 1 - x[:, 0]
    return RegressionData(
        panel.y[rows],
        x,
        panel.x.names,
        weights=weights[rows],
        effects=[panel.effects[0].select(rows)],
        errors="equal",
        overwrite=True,
        rows=rows,
    )


def unit_regression(
    panel: Panel, design: Design, eligible: Array, sets: OwnSets | None
) -> Estimate | None:
    """Run eq. 21 on the `eligible` rows; return None if it gives no estimate."""
    weights = _equation_20(panel, design, eligible, sets)[0]
    if not weights.any():
        return None
    try:
        estimate = AbsorbedRegression()(_regression_data(panel, design, weights))
    except IdentificationError:
        return None
    estimate.sample.used = weights > 0
    return estimate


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


def _finished(panel: Panel, design: Design, piece: Piece) -> Piece:
    """Add the summary's count, and for nearest neighbours the bias that is left."""
    if design.name == "nearest":
        piece.correction = _correction(panel, piece)
    label = "Switches" if design.name == "before_after" else "Rows matched"
    piece.counts = {label: piece.tally.targets}
    return piece


class PeriodRows(NamedTuple):
    """A partition, and whether it is the `whole` panel."""

    panel: Panel
    whole: bool


@dataclass
class WithinPeriodMatching(OnePass[PeriodRows]):
    """Matching of treated and untreated units within each period.

    Partitions sum all the moderator's levels in one pass. A whole panel takes its sums
    in `estimate`, so that its matches are found only once.
    """

    design: Design
    by_row: bool = False

    def prepare(self, data: Panel, whole: bool) -> PeriodRows:
        """Keep the panel as it is."""
        return PeriodRows(data, whole)

    def sums(self, rows: PeriodRows, state: None) -> dict[str, ArmSums]:
        """Sum each level's rows by period and treatment."""
        return {
            level: ArmSums.of(period_arms(rows.panel, self.design, eligible))
            for level, eligible in ([] if rows.whole else levels(rows.panel))
        }

    def estimate(
        self, rows: PeriodRows, state: dict[str, ArmSums]
    ) -> tuple[DesignFit, tuple[()]]:
        """Estimate the effect in each level of the moderator."""

        def fit(level: str, eligible: Array) -> Piece:
            arms = period_arms(rows.panel, self.design, eligible)
            sums = ArmSums.of(arms) if rows.whole else state[level]
            return self._effect(rows.panel, arms, sums)

        return fit_each_level(rows.panel, fit), ()

    def _effect(self, panel: Panel, arms: Arms, sums: ArmSums) -> Piece:
        if not sums.contested.any():
            raise _no_match(panel, self.design, 0)
        piece, weights = arm_piece(panel, arms, solve(sums), panel.x.names, self.by_row)
        if arms.weighting and arms.weighting.claims is not None:
            # Each arm had the weight of both, so everything was counted twice.
            weights = weights / 2
            piece.tally = piece.tally._replace(mass=piece.tally.mass / 2)
        piece.weights = np.zeros(len(panel))
        piece.weights[arms.rows] = weights
        piece.used = piece.weights > 0
        piece.treated_rows = np.flatnonzero(piece.used & (panel.d == 1))
        return _finished(panel, self.design, piece)


class MatchedCounts(NamedTuple):
    """The size of one level's regression. The counts add across partitions.

    Attributes
    ----------
    targets, mass
        The number and total sampling weight of the rows whose effect is averaged.
    rows, units : int
        The rows and the units that have a positive regression weight.
    movers : int
        The units that have both treatments. They are counted only where no row has a
        match, in order to say why.
    """

    targets: int
    mass: float
    rows: int
    units: int
    movers: int


class WeightedRows(NamedTuple):
    """One level's weights (eq. 20) on a partition, and the regression that they give.

    `regression` is None if a whole panel has no matched row.
    """

    weights: Array
    counts: MatchedCounts
    regression: ProjectedRows | None


#: A partition, with the rows of each level of the moderator.
UnitRows = tuple[Panel, dict[str, WeightedRows]]
#: For each level, the whole data's counts and the state of its regression.
UnitState = dict[str, tuple[MatchedCounts, RegressionState]]


@dataclass
class WithinUnitMatching(Stepwise[Panel, UnitRows, UnitState, DesignFit]):
    """Matching within each unit, as a weighted regression with unit effects (eq. 21).

    A unit's weights and its means depend on no other unit, so partitions only have to
    add the regression's cross-products. All levels of the moderator share each pass.
    """

    design: Design
    sets: OwnSets | None = None
    by_row: bool = False

    def _weighted(self, panel: Panel, eligible: Array, whole: bool) -> WeightedRows:
        weights, claims = _equation_20(panel, self.design, eligible, self.sets)
        data = _regression_data(panel, self.design, weights)
        targets, movers, regression = int(np.count_nonzero(claims)), 0, None
        if not targets:
            treated, untreated = (
                panel.unit.any(eligible & (panel.d == d)) for d in (1, 0)
            )
            movers = int((treated & untreated).sum())
        counts = MatchedCounts(
            targets, float(claims.sum()), len(data.y), data.effects[0].size, movers
        )
        if targets or not whole:
            regression = AbsorbedRegression().prepare(data, whole)
        return WeightedRows(weights, counts, regression)

    def prepare(self, data: Panel, whole: bool) -> UnitRows:
        """Compute each level's weights, and subtract the units' weighted means."""
        return data, {
            level: self._weighted(data, rows, whole) for level, rows in levels(data)
        }

    def start(self) -> UnitState:
        """Return the state before any data have been seen."""
        return {}

    def finished(self, state: UnitState) -> bool:
        """Tell whether every level that has matches has its coefficients."""
        return bool(state) and all(self._is_done(state, level) for level in state)

    def _is_done(self, state: UnitState, level: str) -> bool:
        if level not in state:
            return False
        counts, regression = state[level]
        return not counts.targets or AbsorbedRegression().finished(regression)

    def sums(self, rows: UnitRows, state: UnitState) -> dict[str, Any]:
        """Return the counts and the regression's sums, for each unfinished level."""
        steps, sums = AbsorbedRegression(), {}
        for level, own in rows[1].items():
            if not self._is_done(state, level):
                current = state[level][1] if state else steps.start()
                products = own.regression and steps.sums(own.regression, current)
                sums[level] = own.counts, products
        return sums

    def update(self, state: UnitState, total: dict[str, Any]) -> UnitState:
        """Advance the regression of each level that was summed."""
        steps, updated = AbsorbedRegression(), dict(state)
        for level, (counts, products) in total.items():
            current = state[level][1] if state else steps.start()
            updated[level] = (
                counts,
                steps.update(current, products) if counts.targets else current,
            )
        return updated

    def estimate(self, rows: UnitRows, state: UnitState) -> tuple[DesignFit, tuple[()]]:
        """Return each level's effect, with the influence of this partition's units."""
        panel, by_level = rows

        def fit(level: str, _: Array) -> Piece:
            return self._effect(panel, by_level[level], *state[level])

        return fit_each_level(panel, fit), ()

    def _effect(
        self,
        panel: Panel,
        own: WeightedRows,
        counts: MatchedCounts,
        state: RegressionState,
    ) -> Piece:
        if not counts.targets or own.regression is None:
            raise _no_match(panel, self.design, counts.movers)
        fit, used = (
            AbsorbedRegression().estimate(own.regression, state)[0],
            own.weights > 0,
        )
        if self.by_row:
            owners, groups, size = np.flatnonzero(used), None, len(panel)
        else:
            owners = np.flatnonzero(panel.unit.any(used))
            groups, size = fit.fitted.effects[0], panel.unit.size
        scores, terms = regression_influence(fit, groups, owners)
        influence = np.zeros((size, len(fit.names)))
        influence[owners] = scores
        piece = Piece(
            fit.params,
            fit.names,
            influence,
            terms,
            used,
            (counts.rows, counts.units + len(fit.names)),
            Tally(counts.targets, counts.mass),
            own.weights,
            warnings=fit.about.warnings,
        )
        return _finished(panel, self.design, piece)

    def describe(
        self, rows: UnitRows, state: UnitState, result: DesignFit, total: Any
    ) -> DesignFit:
        """Return the fit as it is, since it is complete."""
        return result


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
