"""A request for standard errors, and the clusters that it names."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..columns.ids import Factor
from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.errors import IdentificationError, PanelDataError, show
from ..support.storage import Stored
from ..support.types import Array
from .estimate import Estimate


@dataclass(eq=False)
class Request(Stored):
    """A checked choice of covariance.

    `ids` are coded on the whole frame: the clusters (none stands for the units),
    the periods of "hac-groupsum", the periods and units of "hac-panel", or the two
    members of "dyadic". `size` is the name and the values of that column of "placebo".
    """

    kind: str
    ids: list[Factor] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    size: tuple[str, Array] | None = None


@dataclass
class Clustering:
    """An estimate, the panel that it came from, and a request for its errors."""

    panel: Panel
    estimate: Estimate
    request: Request

    def requested(self) -> list[Factor]:
        """Return the requested clusters, or else the units, on the panel's rows."""
        panel, found = self.panel, []
        for ids in self.request.ids:
            same = ids.name == panel.unit.name and ids.levels is panel.unit.levels
            found.append(panel.unit if same else ids.select(panel.rows))
        for clusters in found if self.estimate.influence.per_unit else ():
            self.require_whole_units(clusters)
        return found or [panel.unit]

    def require_whole_units(self, clusters: Factor) -> None:
        """Refuse clusters that split a unit."""
        unit = self.panel.unit
        if (split := unit.varies(clusters.codes)).any():
            raise PanelDataError(
                f"The clusters {clusters.name!r} cut across units: {unit.name!r} = "
                f"{show(unit.levels[split.argmax()])} is in more than one. This needs "
                "each unit to lie within one cluster; cluster by unit or above."
            )

    def used(self, clusters: Factor) -> Factor:
        """Group the scores by cluster, refusing a single one."""
        groups = self.estimate.influence.on_scores(clusters)
        if groups.size < 2:
            raise IdentificationError(
                f"There is only one cluster: {clusters.name!r} = {show(groups.levels[0])}."
                " Clustered errors need several; choose other `groups`."
            )
        return groups

    def in_any_order(self, clusters: Factor) -> Factor:
        """Number clusters for random draws, without regard to the rows' order."""
        panel = self.panel
        if panel.has_units or clusters is not panel.unit:
            return clusters
        ranks = np.argsort(np.lexsort([*panel.x.values.T, panel.y]))
        return Factor(clusters.name, ranks, clusters.levels)

    def on_scores(self, ids: Factor) -> Factor:
        """Code frame-level ids on the scores, keeping every level."""
        rows = self.estimate.influence.rows
        return ids.take(self.panel.rows if rows is None else self.panel.rows[rows])

    def treated(self, clusters: Groups) -> int:
        """Count the clusters that hold a treated row; with unit effects, a mover."""
        panel, estimate = self.panel, self.estimate
        by_default = estimate.sample.treated is None and panel.x.names
        if by_default and "unit" in panel.roles and clusters is panel.unit:
            return int(panel.movers.sum())
        return int(clusters.any(treated_rows(panel, estimate)).sum())


def treated_rows(panel: Panel, estimate: Estimate) -> Array | slice:
    """Select the rows whose clusters count as treated.

    Unless the estimate names them, they are the movers' rows if there are unit effects,
    and otherwise the rows in which the treatment is not zero.
    """
    if estimate.sample.treated is not None:
        return estimate.sample.treated
    if not panel.x.names:
        return slice(None)
    if "unit" in panel.roles:
        return panel.unit.expand(panel.movers)
    width = panel.x.terms.count(panel.x.terms[0])
    return np.asarray(panel.x.values[:, :width].any(axis=1))
