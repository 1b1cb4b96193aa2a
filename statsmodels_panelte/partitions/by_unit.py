"""What partitions send back: a row for each unit, from which the errors are computed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd

from ..columns.ids import Factor, combine, read_ids
from ..inference.estimate import Correction, Estimate, Sample
from ..inference.influence import Influence
from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.totals import NeedsRows
from ..support.types import Array


@dataclass(eq=False)
class UnitPanel(Panel):
    """A panel with a row for each unit. Its design holds `UnitSums.nonzero`."""

    moves: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))

    @property
    def movers(self) -> Array:  # type: ignore[override]
        """What the partitions found."""
        return self.moves


@dataclass(eq=False)
class UnitEstimate(Estimate):
    """An estimate whose scores are the units' influence, with the sums that rows would give."""

    levers: Array | None = None
    squares: Array = field(default_factory=lambda: np.zeros(0))
    nested: int = 0

    def working_variances(self, clusters: Groups) -> Array | None:
        """Add up the units' sums."""
        return None if self.levers is None else clusters.sum(self.levers)

    def unclustered_variances(self) -> Array:
        """Return the partitions' total."""
        return self.squares

    def nested_parameters(self, clusters: Sequence[Groups]) -> int:
        """Return the count for the clusters that the fit was given."""
        return self.nested


@dataclass
class UnitSums:
    """One partition's estimate by unit.

    Attributes
    ----------
    flags : DataFrame
        On the units' labels: whether each is scored, used, treated and a mover.
    nonzero : ndarray
        The weight of each unit's rows that are not zero, in each column of the design.
    clusters : list of Factor
        Each unit's clusters.
    """

    params: Array
    flags: pd.DataFrame
    nonzero: Array
    influence: Array
    levers: Array | None
    squares: Array
    correction: Correction | None
    clusters: list[Factor]
    periods: Array
    rows: int
    dropped: dict[str, int]

    @classmethod
    def of(cls, panel: Panel, estimate: Estimate, clusters: list[Factor]) -> "UnitSums":
        """Sum a partition's rows; `clusters` are coded on them."""
        unit = panel.unit
        for each in clusters:
            if not unit.nested_in(each):
                raise NeedsRows(f"the clusters {each.name!r} cut across units")
        everything, nothing = np.ones(len(panel), dtype=bool), np.zeros(0, dtype=int)
        used = everything if estimate.sample.used is None else estimate.sample.used
        scored, treated = estimate.influence.rows, estimate.sample.treated
        flags = {
            "scored": unit.any(everything if scored is None else scored),
            "used": unit.any(used),
            "treated": unit.any(nothing if treated is None else treated),
        }
        owners = estimate.influence.on_scores(unit)
        return cls(
            estimate.params,
            pd.DataFrame({**flags, "mover": panel.movers}, unit.levels),
            np.column_stack(
                [unit.sum(1.0 * (x != 0), panel.weights) for x in panel.x.values.T]
            ),
            estimate.influence.by(owners),
            estimate.working_variances(owners),
            estimate.unclustered_variances(),
            estimate.correction,
            [each.select(unit.first) for each in clusters if each.name != unit.name],
            nothing if panel.time is None else panel.time.any(used),
            int(np.count_nonzero(used)),
            estimate.sample.dropped,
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


def joined(
    parts: Sequence[UnitSums], pilot: Panel, estimate: Estimate, nested: int
) -> tuple[Panel, UnitEstimate]:
    """Return a panel with a row for each unit of the frame, and the estimate on it.

    `estimate` is the pilot's, which has been given the totals of the whole frame.
    """
    flags = pd.concat([part.flags for part in parts])
    if not flags.index.is_unique:
        raise NeedsRows(f"{pilot.unit.name!r} differs in type between partitions")
    if not all(np.allclose(part.params, estimate.params, 1e-9, 0) for part in parts):
        raise NeedsRows("the estimate is not a sum over units")
    size, rows = len(flags), sum(part.rows for part in parts)
    unit = Factor(pilot.unit.name, np.arange(size), flags.index)
    zeros = np.broadcast_to(0, size)
    panel = replace(
        UnitPanel(**{own.name: getattr(pilot, own.name) for own in fields(pilot)}),
        moves=flags["mover"].to_numpy(),
        y=zeros,
        x=replace(pilot.x, values=np.vstack([part.nonzero for part in parts])),
        unit=unit,
        time=pilot.time and Factor(pilot.time.name, zeros, pilot.time.levels[:1]),
        blocks={},
        strata=None,
        by=None,
        weights=None,
        rows=unit.codes,
    )
    about, levers, correction = estimate.about, None, estimate.correction
    if pilot.time is not None:
        periods = np.any([part.periods for part in parts], axis=0).sum()
        about = replace(about, facts={"Periods": f"{periods:,}", **about.facts})
    if parts[0].levers is not None:
        levers = np.vstack([part.levers for part in parts if part.levers is not None])
    if correction is not None:
        correction = correction.joined([part.correction for part in parts])
    small_sample = estimate.sample.regression_size
    if estimate.regression is not None:
        small_sample = rows, len(estimate.influence) - estimate.df_resid
    scored, treated = flags["scored"].to_numpy(), np.flatnonzero(flags["treated"])
    dropped = pd.DataFrame([part.dropped for part in parts]).sum().astype(int)
    return panel, UnitEstimate(
        params=estimate.params,
        names=estimate.names,
        causal=estimate.causal,
        influence=Influence(
            scores=np.concatenate([part.influence.T for part in parts], axis=1).T,
            rows=None if scored.all() else np.flatnonzero(scored),
            per_unit=True,
        ),
        sample=Sample(
            used=flags["used"].to_numpy(),
            dropped=dropped.to_dict(),
            treated=treated if len(treated) else None,
            regression_size=small_sample,
        ),
        correction=correction,
        about=about,
        stats=estimate.stats,
        levers=levers,
        squares=np.sum([part.squares for part in parts], axis=0),
        nested=nested,
    )
