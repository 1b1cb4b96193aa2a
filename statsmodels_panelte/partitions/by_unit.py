"""What partitions send back: a row for each unit, from which the errors are computed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..columns.ids import Factor, combine, read_ids
from ..inference.estimate import Correction, Estimate, Sample
from ..inference.influence import Influence
from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.types import Array
from .errors import NeedsRows


@dataclass(eq=False)
class UnitPanel(Panel):
    """A panel with a row for each unit, which stands for a Dask frame in the results.

    In place of the regressors it holds `UnitSums.nonzero`.
    """

    moves: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))

    @property
    def movers(self) -> Array:  # type: ignore[override]
        """Whether the treatment of each unit changes, as its partition found."""
        return self.moves

    def resample(self, clusters: Groups, counts: Array) -> Panel:
        """Refuse, since no model can be fitted again without the rows."""
        raise NeedsRows("these standard errors refit the model without some clusters")


@dataclass(eq=False)
class UnitEstimate(Estimate):
    """An estimate with one score for each unit.

    What clustered errors would compute from the rows was summed in the partitions.

    Attributes
    ----------
    working : ndarray or None
        `Estimate.working_variances` by unit.
    squares : ndarray
        `Estimate.unclustered_variances`.
    nested : int
        `Estimate.nested_parameters`, for the clusters of the fit.
    """

    working: Array | None = None
    squares: Array = field(default_factory=lambda: np.zeros(0))
    nested: int = 0

    def working_variances(self, clusters: Groups) -> Array | None:
        """Add up the units' sums."""
        return None if self.working is None else clusters.sum(self.working)

    def unclustered_variances(self) -> Array:
        """Return the partitions' total."""
        return self.squares

    def nested_parameters(self, clusters: Sequence[Groups]) -> int:
        """Return the count for the clusters that the fit was given."""
        return self.nested


def require_whole_units(panel: Panel, clusters: Factor) -> None:
    """Give up on partitions if a unit is in more than one cluster."""
    if not panel.unit.nested_in(clusters):
        raise NeedsRows(f"the clusters {clusters.name!r} cut across units")


@dataclass
class EstimateSums:
    """One partition's estimate, summed by unit.

    Attributes
    ----------
    flags : DataFrame
        Whether each unit has a score, has a row that is used, and counts as treated. Its
        `Influence.leverage_factor` is here too, if the estimate has one.
    influence : ndarray
        The influence of each unit that has a score.
    working, squares
        As in `UnitEstimate`.
    periods : ndarray or None
        Whether each period has a row that is used.
    rows, dropped
        The number of rows that are used, and of the others by reason.
    auxiliary : list of EstimateSums
        The same sums for each of `Estimate.auxiliary`.
    """

    params: Array
    flags: pd.DataFrame
    influence: Array | None
    working: Array | None
    squares: Array
    correction: Correction | None
    periods: Array | None
    rows: int
    dropped: dict[str, int]
    auxiliary: list["EstimateSums"]

    @classmethod
    def of(cls, panel: Panel, estimate: Estimate) -> "EstimateSums":
        """Sum a partition's rows."""
        unit, used = panel.unit, _used(panel, estimate)
        scored, treated = estimate.influence.rows, estimate.sample.treated
        flags = {
            "scored": unit.counts > 0 if scored is None else unit.any(scored),
            "used": unit.any(used),
            "treated": unit.any(slice(0) if treated is None else treated),
        }
        if estimate.influence.leverage_factor is not None:
            assert len(estimate.influence) == unit.size
            flags["leverage"] = estimate.influence.leverage_factor
        owners = estimate.influence.on_scores(unit)
        return cls(
            estimate.params,
            pd.DataFrame(flags),
            estimate.influence.by(owners),
            estimate.working_variances(owners),
            estimate.unclustered_variances(),
            estimate.correction,
            None if panel.time is None else panel.time.any(used),
            int(np.count_nonzero(used)),
            estimate.sample.dropped,
            [cls.of(panel, other) for other in estimate.auxiliary],
        )


def _used(panel: Panel, estimate: Estimate) -> Array:
    used = estimate.sample.used
    return np.ones(len(panel), dtype=bool) if used is None else used


@dataclass
class UnitSums:
    """One partition's units, and its `estimate` on them.

    Attributes
    ----------
    units : DataFrame
        Indexed by the units' labels: whether each changes treatment. If the estimate has
        one score for each unit, its sampling weight is here too.
    nonzero : ndarray
        The weight of each unit's rows that are used and not zero, in each column of the design.
    clusters : list of Factor
        Each unit's clusters, for every clustering but that by unit.
    """

    units: pd.DataFrame
    nonzero: Array
    clusters: list[Factor]
    estimate: EstimateSums

    @classmethod
    def of(cls, panel: Panel, estimate: Estimate, clusters: list[Factor]) -> "UnitSums":
        """Sum a partition's rows; `clusters` are coded on them."""
        unit, used = panel.unit, _used(panel, estimate)
        for each in clusters:
            require_whole_units(panel, each)
        units = pd.DataFrame({"mover": panel.movers}, unit.levels)
        if estimate.influence.per_unit and panel.weights is not None:
            units["weight"] = panel.unit_weights
        nonzero = (1.0 * (used & (x != 0)) for x in panel.x.values.T)
        return cls(
            units,
            np.column_stack([unit.sum(own, panel.weights) for own in nonzero]),
            [each.select(unit.first) for each in clusters if each.name != unit.name],
            EstimateSums.of(panel, estimate),
        )


def coded(name: str, labels: pd.Index) -> Factor:
    """Code ids, which may have several parts, in the order that they have in memory."""
    parts = (labels.get_level_values(j) for j in range(labels.nlevels))
    ids = combine([read_ids(pd.Series(part), part.name or name) for part in parts])
    return Factor(name, ids.codes, ids.levels)


def united(factors: Sequence[Factor]) -> Factor:
    """Put the partitions' factors one after another, and match their levels."""
    labels = factors[0].levels.append([factor.levels for factor in factors[1:]])
    starts = np.cumsum([0, *(factor.size for factor in factors[:-1])])
    own = [factor.codes + start for factor, start in zip(factors, starts, strict=True)]
    return coded(factors[0].name, labels).take(np.concatenate(own))


def by_reason(dropped: Sequence[dict[str, int]]) -> pd.DataFrame:
    """Tabulate the partitions' (rows) counts of dropped rows by reason (columns).

    Each partition may have only some of the reasons. They keep the order that they share.
    """
    reasons: list[str] = []
    for own in sorted(dropped, key=len, reverse=True):
        place = len(reasons)
        for why in reversed(own):
            if why not in reasons:
                reasons.insert(place, why)
            place = reasons.index(why)
    return pd.DataFrame(dropped, columns=reasons).fillna(0).astype(int)


def _stacked(arrays: Iterable[Any], rows: int, columns: int) -> Array:
    """Stack arrays that may be fetched one at a time, without holding them all twice."""
    stacked, start = np.empty((rows, columns), order="F"), 0
    for array in arrays:
        stacked[start : start + len(array)] = array
        start += len(array)
    assert start == rows
    return stacked


def unit_panel(parts: Sequence[UnitSums], examples: Panel) -> Panel:
    """Return a panel with a row for each unit of the frame."""
    units = pd.concat([part.units for part in parts])
    if not units.index.is_unique:
        raise NeedsRows(f"{examples.unit.name!r} differs in type between partitions")
    size = len(units)
    unit = Factor.labelled(examples.unit.name, Groups.of_one_row(size), units.index)
    zeros = np.broadcast_to(0, size)
    return replace(
        UnitPanel(
            **{own.name: getattr(examples, own.name) for own in fields(examples)}
        ),
        moves=units["mover"].to_numpy(),
        y=zeros,
        x=replace(examples.x, values=np.vstack([part.nonzero for part in parts])),
        unit=unit,
        time=examples.time
        and Factor(examples.time.name, zeros, examples.time.levels[:1]),
        blocks={},
        strata=None,
        by=None,
        weights=units["weight"].to_numpy() if "weight" in units else None,
        rows=unit.codes,
    )


def unit_estimate(
    parts: Sequence[EstimateSums],
    estimate: Estimate,
    nested: int,
    influences: Iterable[Array | None],
    corrections: Sequence[Correction | None],
) -> UnitEstimate:
    """Return the estimate on the `unit_panel`.

    `estimate` has the whole frame's parameters and description, on the example units.
    `influences` and `corrections` are those of the `parts`, which need not hold them.
    """
    if not all(np.allclose(part.params, estimate.params, 1e-9, 0) for part in parts):
        raise NeedsRows("the estimate is not a sum over units")
    flags = pd.concat([part.flags for part in parts], ignore_index=True)
    rows = sum(part.rows for part in parts)
    about, working, correction = estimate.about, None, estimate.correction
    if seen := [part.periods for part in parts if part.periods is not None]:
        periods = np.any(seen, axis=0).sum()
        about = replace(about, facts={"Periods": f"{periods:,}", **about.facts})
    if parts[0].working is not None:
        working = np.vstack([own.working for own in parts if own.working is not None])
    if correction is not None:
        correction = correction.joined(corrections)
    regression_size = estimate.sample.regression_size
    if estimate.regression is not None:
        regression_size = rows, len(estimate.influence) - estimate.df_resid
    scored, treated = flags["scored"].to_numpy(), flags["treated"].to_numpy()
    dropped = by_reason([part.dropped for part in parts]).sum()
    auxiliary = []
    for other in estimate.auxiliary:
        own = [part.auxiliary.pop(0) for part in parts]  # so that none is held twice
        large = [part.influence for part in own], [part.correction for part in own]
        auxiliary.append(unit_estimate(own, other, nested, *large))
    return UnitEstimate(
        params=estimate.params,
        names=estimate.names,
        causal=estimate.causal,
        influence=Influence(
            scores=_stacked(influences, scored.sum(), len(estimate.params)),
            rows=None if scored.all() else np.flatnonzero(scored),
            per_unit=True,
            leverage_factor=flags["leverage"].to_numpy()
            if "leverage" in flags
            else None,
        ),
        sample=Sample(
            used=flags["used"].to_numpy(),
            dropped=dropped.to_dict(),
            treated=treated if treated.any() else None,
            regression_size=regression_size,
        ),
        correction=correction,
        about=about,
        stats=estimate.stats,
        within=estimate.within,
        auxiliary=tuple(auxiliary),
        working=working,
        squares=np.sum([part.squares for part in parts], axis=0),
        nested=nested,
    )
