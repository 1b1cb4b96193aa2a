"""Choosing the covariates and instruments that can be used, and standardising them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...inference.regression import dropped_warning
from ...linalg.least_squares import (
    PRECISION,
    column_norms,
    exceeds,
    least_squares,
    orthonormal,
)
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...support.cautions import Caution
from ...support.errors import IdentificationError, listing
from ...support.types import Array
from .cautions import collinear_hfe_instruments
from .grid import ARMS, GridLayout, PeriodGrid
from .options import HeterogeneousOptions

ARM_NAMES = {1: "treated", 0: "untreated"}


class InstrumentBasis(NamedTuple):
    """The instruments in use, as ``Z = (values[:, columns] - centre) @ basis``.

    Among the movers, the columns of Z have mean zero and are orthonormal.
    """

    columns: list[int]
    centre: Array
    basis: Array


class Standardisation(NamedTuple):
    """The means of Y and X, the standard deviation of Y, and the basis of Z."""

    centre: Array
    outcome_sd: float
    instruments: InstrumentBasis


@dataclass
class StandardisedData:
    """The data of one fit, centred and rescaled.

    The estimates are the same in any basis of X and Z once they are transformed back,
    so standardising only reduces rounding error.

    Attributes
    ----------
    grid : PeriodGrid
        The standardised Y and X.
    z : ndarray
        The instruments without the constant, of shape (instruments, periods, units).
        They are zero for units whose treatment never changes.
    periods : list of str
        The labels of the periods.
    terms, instruments : list of str
        The names of the columns of X, period dummies included, and of Z.
    basis : ndarray
        Maps slopes on the standardised X to slopes on the original X.
    centre : ndarray
        The values that were subtracted from (Y, X).
    scaling : Standardisation
        What is needed to standardise a resampled panel in the same way.
    warnings : list of Caution
        They name the covariates and instruments that were dropped.
    """

    grid: PeriodGrid
    z: Array
    periods: list[str]
    terms: list[str]
    instruments: list[str]
    basis: Array
    centre: Array
    scaling: Standardisation
    warnings: list[Caution]


def block_diagonal(first: Array, second: Array) -> Array:
    """Return a block-diagonal matrix. scipy's ``block_diag`` would slow a small fit."""
    rows, columns = first.shape
    joined = np.zeros(np.add(first.shape, second.shape))
    joined[:rows, :columns], joined[rows:, columns:] = first, second
    return joined


def _unidentified(what: str, arms: tuple[int, ...], remedy: str) -> IdentificationError:
    """Build the error for a failure of Assumption 3.1."""
    rows, shared = "rows of the same treatment", ""
    if len(arms) == 1:
        rows, shared = f"{ARM_NAMES[arms[0]]} rows", ", or set common_slopes=True"
    return IdentificationError(
        f"The {what} is not identified: it has no within variation of its own among a "
        f"unit's {rows}. {remedy}{shared}."
    )


def _period_fit(grid: PeriodGrid, arms: tuple[int, ...], periods: list[str]) -> Array:
    """Regress each covariate on the period dummies, within units, in the given arms.

    Row k of the result holds the coefficients c for which V'c is the residual of
    covariate k, where V = (Y, X) includes the dummies.
    """
    size = len(grid.within)
    combinations = np.eye(size, 1 + grid.slopes)[1:]
    if grid.dummies:
        sums = np.sum([grid.period_sums[j] for j in arms], axis=0)
        gram = sums[1:, size:]
        tolerance = np.full(len(gram), PRECISION * np.abs(gram).max() + 1e-14)
        kept = np.arange(len(gram))
        if not exceeds(gram, 1e4 * tolerance[0]):
            kept = least_squares(gram, np.zeros(len(gram)), tolerance).kept
        if len(kept) < len(gram):
            lost = np.flatnonzero(np.abs(sums[:, size:]).max(axis=1) <= tolerance[0])
            lost = lost if len(lost) else 1 + np.setdiff1d(np.arange(len(gram)), kept)
            raise _unidentified(
                f"time effect of {listing(periods[t] for t in lost)}",
                arms,
                "Leave out that period, or give the periods as time= with no effect",
            )
        combinations[:, size:] = -np.linalg.solve(gram, sums[1:, 1:size]).T
    return combinations


def _residuals(grid: PeriodGrid, arms: tuple[int, ...], combinations: Array) -> Array:
    """Return the residuals of `_period_fit` as columns, times the roots of the weights."""
    columns = np.zeros((len(combinations), *grid.seen[0].shape))
    for cells, c in zip(columns, combinations, strict=True):
        for j in arms:
            cells += grid.deviation(j, c)
    columns *= np.sqrt(grid.shares)
    return columns.reshape(len(combinations), grid.seen[0].size).T


def _usable_covariates(
    grid: PeriodGrid, panel: Panel, periods: list[str], common_slopes: bool
) -> Array:
    """Check Assumption 3.1, and return the positions of the covariates to keep.

    The assumption is that, for j = 0 and 1, the demeaned X has full rank in arm j::

        rank E[sum_t 1{D_it = j} (X_it - Xbar_i^j) (X_it - Xbar_i^j)'] = K

    A covariate with no within variation in either arm is absorbed by the fixed effect,
    and is dropped. One that varies in a single arm is an error, because its slope in
    the other arm is needed and is not identified.
    """
    names, x = panel.x.names[1:], panel.x.values[:, 1:]
    tolerance = PRECISION * column_norms(x, panel.weights)
    tolerance /= np.sqrt(panel.unit_weights.sum())
    found = []
    for arms in [ARMS] if common_slopes else [(j,) for j in ARMS]:
        columns = _residuals(grid, arms, _period_fit(grid, arms, periods))
        found.append(least_squares(columns, np.zeros(len(columns)), tolerance).kept)
    kept = np.unique(np.concatenate(found))
    for j, own in zip(ARMS, found, strict=False):
        if len(own) < len(kept):
            lost = listing(names[k] for k in np.setdiff1d(kept, own))
            raise _unidentified(f"slope on {lost}", (j,), "Remove the term")
    return kept


def _standardise(
    grid: PeriodGrid, kept: Array, outcome_sd: float, periods: list[str], centred: bool
) -> tuple[Array, Array]:
    """Rescale Y, and make the kept covariates orthonormal net of unit and period effects.

    The grid is changed in place. Returns the matrix that maps slopes on the new X to
    slopes on the old, and the further amount that was subtracted from each old
    covariate so that the new ones stay centred.
    """
    size, k = len(grid.within), len(kept)
    combinations = _period_fit(grid, ARMS, periods)[kept]
    whitening = orthonormal(_residuals(grid, ARMS, combinations))
    basis = block_diagonal(whitening, np.eye(grid.slopes - size + 1))
    change = np.vstack(
        [np.eye(1, size) / outcome_sd, whitening.T @ combinations[:, :size]]
    )
    grid.means, grid.within = change @ grid.means, np.tensordot(change, grid.within, 1)
    if not grid.dummies:
        return basis, np.zeros(k)
    del grid.period_sums
    basis[k:, :k] = combinations[:, size:].T @ whitening
    dummy_means = centred * grid.seen.sum(axis=(0, 2))[1:] / grid.counts.sum()
    for v, shifts in enumerate(basis[k:, :k].T, start=1):
        c = np.concatenate([np.zeros(1 + k), shifts])
        for j in ARMS:
            grid.means[j, v] += grid.mean(j, c) - shifts @ dummy_means
            grid.within[v] += grid.deviation(j, c)
    return basis, combinations[:, size:] @ dummy_means


def _require_repeats(grid: PeriodGrid, panel: Panel, common_slopes: bool) -> None:
    """Refuse an arm in which no unit has two rows (the paper's footnote 6)."""
    without_repeats = [ARM_NAMES[j] for j in ARMS if grid.counts[j].max() < 2]
    if grid.slopes and len(without_repeats) > common_slopes:
        shared = "set common_slopes=True, " if len(without_repeats) == 1 else ""
        raise IdentificationError(
            f"No unit in {panel.unit.name!r} has two {' or two '.join(without_repeats)} "
            "rows, so there is no within variation from which to estimate those slopes. "
            f"Add periods, {shared}or remove the covariates and the time effect."
        )


def _usable_instruments(
    panel: Panel, values: Array, offered: list[int]
) -> InstrumentBasis:
    """Keep the instruments that vary independently among movers.

    Those that are constant within units are put first. With two periods some of their
    moments are redundant, and this order makes the choice of which to remove
    independent of the order in the formula.
    """
    rows = panel.unit.expand(panel.movers)
    weights = None if panel.weights is None else panel.weights[rows]
    z = values[:, offered][rows]
    total = len(z) if weights is None else weights.sum()
    tolerance = PRECISION * column_norms(z, weights) / np.sqrt(total)
    centre = z.mean(axis=0) if weights is None else weights @ z / total
    z -= centre
    z *= np.sqrt((1 if weights is None else weights[:, None]) / total)
    kept = list(least_squares(z, np.zeros(len(z)), tolerance).kept)
    if len(kept) > 1:
        kept.sort(key=lambda k: panel.unit.varies(values[:, offered[k]]).any())
    return InstrumentBasis(
        [offered[k] for k in kept], centre[kept], orthonormal(z[:, kept])
    )


def build_design(
    panel: Panel, options: HeterogeneousOptions, like: Standardisation | None = None
) -> StandardisedData:
    """Arrange a panel by period and unit, and standardise it.

    A resampled panel passes the original's standardisation as `like`, so that its
    moments are on the same scale.
    """
    if not panel.movers.any():
        raise IdentificationError(
            f"There are no movers: {panel.treatment!r} never changes within "
            f"{panel.unit.name!r}, so nothing links the treated outcome to the "
            "untreated one. Use data in which some units change treatment."
        )
    if np.ptp(panel.y) == 0:
        raise IdentificationError(
            f"The outcome {panel.outcome!r} is constant. Use one that varies."
        )
    timed = "time" in panel.roles
    layout = GridLayout(panel, timed or not options.pooled)
    periods = [period_label(period) for period in layout.periods]
    dummies = [f"{panel.periods.name}[T.{t}]" for t in periods[1:]] if timed else []

    columns = [panel.y, *panel.x.values.T[1:]]
    centre = like.centre if like else np.array([c.mean() for c in columns])
    outcome_sd = like.outcome_sd if like else float(panel.y.std())
    values = layout.spread([c - mid for c, mid in zip(columns, centre, strict=True)])
    seen = layout.spread([panel.d == 0, panel.d == 1])
    grid = PeriodGrid.of(
        seen, values, panel.unit_weights / panel.unit_weights.sum(), timed
    )
    if not options.intercepts:  # without constants, the data must not be centred
        grid.means += centre[:, None]

    _require_repeats(grid, panel, options.common_slopes)
    kept = _usable_covariates(grid, panel, periods, options.common_slopes)
    warnings = dropped_warning(panel.x.names[1:], kept)
    del values
    basis, offset = _standardise(grid, kept, outcome_sd, periods, options.intercepts)

    block = panel.third or panel.x
    offered = list(range(len(block.names)) if panel.third else 1 + kept)
    z = like.instruments if like else _usable_instruments(panel, block.values, offered)
    if panel.third and (lost := sorted(set(offered) - set(z.columns))):
        warnings.append(collinear_hfe_instruments([block.names[k] for k in lost]))
    cells = layout.spread(list(z.basis.T @ (block.values[:, z.columns] - z.centre).T))
    cells *= grid.movers
    return StandardisedData(
        grid=grid,
        z=cells,
        periods=periods,
        terms=[panel.x.names[1 + k] for k in kept] + dummies,
        instruments=[block.names[k] for k in sorted(z.columns)],
        basis=basis,
        centre=np.r_[centre[0], centre[1 + kept] + offset, np.zeros(len(dummies))]
        * options.intercepts,
        scaling=Standardisation(centre, outcome_sd, z),
        warnings=warnings,
    )
