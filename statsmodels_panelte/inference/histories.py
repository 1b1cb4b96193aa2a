"""The clusters' treatment histories, and the panel with those histories permuted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..columns.ids import Factor
from ..formula.blocks import Block
from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.cautions import Caution, caution
from ..support.errors import IdentificationWarning, PanelDataError, show
from ..support.types import Array

_MOST_CELLS = 50_000_000


@dataclass
class TreatmentHistories:
    """The distinct histories of the columns that are built from the treatment.

    Attributes
    ----------
    cells : Groups
        The panel's rows, on the grid of clusters by periods.
    values : ndarray
        The values of those columns, as an array of histories by periods by columns.
    observed : ndarray
        The history that each cluster has in the data.
    columns : list of (int, int)
        For each column, the position of its block among `_blocks` and its place there.
    """

    panel: Panel
    clusters: Factor
    cells: Groups
    values: Array
    observed: Array
    columns: list[tuple[int, int]]

    def assigned(self, panel: Panel, histories: Array) -> Panel:
        """Return the panel, or copies of it, with each row given the numbered history."""
        blocks, periods = _blocks(panel), _periods(panel).codes
        for b in {b for b, _ in self.columns}:
            blocks[b] = replace(blocks[b], values=blocks[b].values.copy(order="F"))
        for c, (b, j) in enumerate(self.columns):
            column = blocks[b].values[:, j]
            np.copyto(
                column, self.values[histories, periods, c], where=~np.isnan(column)
            )
        return replace(
            panel,
            x=blocks[0],
            third=panel.third and blocks[-1],
            blocks=dict(zip(panel.blocks, blocks[1:], strict=False)),
        )


def _blocks(panel: Panel) -> list[Block]:
    return [panel.x, *panel.blocks.values(), *filter(None, [panel.third])]


def _periods(panel: Panel) -> Groups:
    if panel.time is None:
        return Groups(np.zeros(len(panel), dtype=np.intp), 1)
    return panel.time.compact()


def _treatment_columns(panel: Panel) -> list[tuple[int, int]]:
    """Find the columns that read the treatment and nothing else but the period."""
    calendar = {panel.time.name} if panel.time else set()
    treatment, found = panel.x.variables(0) - calendar, []
    for b, block in enumerate(_blocks(panel)):
        if set(block.terms) == {panel.x.terms[0]}:  # the treatment, or its history
            found += [(b, j) for j in range(block.values.shape[1])]
            continue
        for j, term in enumerate(block.terms):
            reads = block.variables(j) - calendar
            if term == panel.x.terms[0] or (reads and reads <= treatment):
                found.append((b, j))
            elif treatment and reads > treatment:
                raise PanelDataError(
                    f"placebo_pvalues() gives each cluster another's treatment, and "
                    f"{term!r} mixes the treatment with other variables. Fit without it."
                )
    return found


def _filled(grid: Array) -> Array:
    """Fill a missing period from the last one seen, or else from the first."""
    seen = ~np.isnan(grid)
    latest = np.maximum.accumulate(seen * np.arange(grid.shape[1]), axis=1)
    source = np.maximum(latest, seen.argmax(axis=1)[:, None])
    return np.take_along_axis(np.where(seen, grid, 0.0), source, axis=1)


def _by_history(panel: Panel, clusters: Factor, observed: Array) -> Groups | None:
    """Group the rows by history and period; None if most histories occur only once."""
    time, counts = _periods(panel), np.bincount(observed)
    if 2 * np.count_nonzero(counts == 1) > len(observed):
        return None
    codes = clusters.expand(observed) * time.size + time.codes
    return Groups(codes, len(counts) * time.size)


@caution(IdentificationWarning)
def effect_not_permuted(effect: str) -> str:
    """A fixed effect is a function of the treatment history, and stays in place."""
    return (
        f"The effect {effect!r} follows from the treatment's path, but does not "
        "move with it, so the p-values may be far too small. Write it before the "
        "bar, as in C(cohort):year, or use wild_test()."
    )


def effects_not_permuted(histories: TreatmentHistories) -> Iterator[Caution]:
    """Warn of fixed effects that are functions of the history, which are not permuted."""
    panel = histories.panel
    cells = _by_history(panel, histories.clusters, histories.observed)
    for effect in panel.effects:
        level = effect.slopes is None and histories.clusters.nested_in(effect)
        shared = _periods(panel).nested_in(effect)
        if cells and not (level or shared) and cells.nested_in(effect):
            yield effect_not_permuted(effect.name)


def _implied_columns(
    panel: Panel, clusters: Factor, observed: Array, permuted: list[tuple[int, int]]
) -> Iterator[tuple[int, Array]]:
    """Yield the other columns that are functions of the history, as histories by periods.

    A trend for the treated, or event dummies that came with the data, must move with the
    treatment: if they stayed in place, they would add noise to the real estimate alone.
    We recognise such a term from the data. It is the same for all clusters that share a
    history, and for most histories it differs from that of the commonest one.
    """
    x, time, counts = panel.x, _periods(panel), np.bincount(observed)
    if (cells := _by_history(panel, clusters, observed)) is None:
        return
    for term in dict.fromkeys(x.terms):
        places = [j for j, name in enumerate(x.terms) if name == term]
        if any(
            (0, j) in permuted or cells.varies(x.values[:, j]).any() for j in places
        ):
            continue
        flat = np.full((len(places), cells.size), np.nan)
        flat[:, cells.codes] = x.values[:, places].T
        tables = flat.reshape(len(places), len(counts), time.size)
        apart = (np.abs(tables - tables[:, [counts.argmax()]]) > 0).any(axis=(0, 2))
        if 2 * apart.sum() >= len(counts) - 1:
            yield from zip(places, map(_filled, tables), strict=True)


def _varies_within_period(
    panel: Panel, clusters: Factor, name: str, row: int
) -> PanelDataError:
    where, remedy = (
        f"{clusters.name!r} = {show(clusters.label(row))}",
        "Name the periods with time=",
    )
    if panel.time is not None:
        where += f" in {panel.time.name!r} = {show(panel.time.label(row))}"
        remedy = "Cluster at the level at which the treatment is assigned"
    return PanelDataError(
        f"placebo_pvalues() needs one treatment for each cluster and period, and {name!r} "
        f"varies within {where}. {remedy}, or use wild_test()."
    )


def read_histories(panel: Panel, clusters: Factor) -> TreatmentHistories:
    """Read each cluster's treatment history, or say why clusters do not have one each."""
    time = _periods(panel)
    blocks, columns, grids = _blocks(panel), [], []
    candidates = _treatment_columns(panel)
    if clusters.size * time.size * len(candidates) > _MOST_CELLS:
        raise PanelDataError(
            f"placebo_pvalues() holds at most {_MOST_CELLS:,} values of the treatment, and "
            f"there are {clusters.size:,} clusters by {time.size:,} periods. Use wild_test()."
        )
    cells = Groups(clusters.pair_keys(time), clusters.size * time.size)
    for b, j in candidates:
        values = blocks[b].values[:, j]
        known = ~np.isnan(values)
        grid = np.full(cells.size, np.nan)
        grid[cells.codes[known]] = values[known]
        if (differs := known & (cells.expand(grid) != values)).any():
            raise _varies_within_period(
                panel, clusters, blocks[b].names[j], int(differs.argmax())
            )
        # What all clusters share in each period, such as `post`, has no need to be permuted.
        if known.any() and time.select(known).varies(values[known]).any():
            columns.append((b, j))
            grids.append(_filled(grid.reshape(clusters.size, time.size)))
    if not any(b == 0 and panel.x.terms[j] == panel.x.terms[0] for b, j in columns):
        raise PanelDataError(
            f"Every cluster in {clusters.name!r} has the same path of {panel.treatment!r}, "
            "so there is nothing to reassign. Use wild_test()."
        )
    grid = np.stack(grids, axis=2)
    _, first, observed = np.unique(
        grid.reshape(clusters.size, -1), axis=0, return_index=True, return_inverse=True
    )
    observed, grids = observed.ravel(), [grid[first]]
    for j, table in _implied_columns(panel, clusters, observed, columns):
        columns.append((0, j))
        grids.append(table[:, :, None])
    return TreatmentHistories(
        panel, clusters, cells, np.concatenate(grids, axis=2), observed, columns
    )
