"""Choosing the covariates and instruments that can be used, and standardising them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...inference.regression import dropped_warning
from ...linalg.least_squares import PRECISION, exceeds, least_squares, orthonormal
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...support.cautions import Caution
from ...support.errors import IdentificationError, listing
from ...support.types import Array
from .cautions import collinear_hfe_instruments
from .grid import ARMS, GridLayout, PeriodGrid
from .options import HeterogeneousOptions
from .sample import SampleSums, mean_and_deviations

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
class StandardisedDesign:
    """The columns of one fit, and how they are centred and rescaled. It holds no data.

    The estimates are the same in any basis of X and Z once they are transformed back,
    so standardising only reduces rounding error.

    Attributes
    ----------
    sample : SampleSums
        The totals from which all this was chosen.
    population : {"all", "treated", "untreated", "movers"}
        The rows over which the effects are averaged.
    clustered : bool
        Whether there are clusters other than the units.
    present : ndarray or None
        The positions in the calendar of the periods that have rows, if periods matter.
    periods : list of str
        Their labels.
    terms, instruments : list of str
        The names of the columns of X, period dummies included, and of Z.
    change : ndarray
        Its rows give each standardised column of (Y, X) as a combination of the original
        columns, centred, and of the period dummies.
    origin : ndarray
        A constant that is added to each of those combinations.
    basis : ndarray
        Maps slopes on the standardised X to slopes on the original X.
    centre : ndarray
        The values that were subtracted from (Y, X).
    scaling : Standardisation
        What is needed to standardise a resampled panel in the same way.
    warnings : list of Caution
        They name the covariates and instruments that were dropped.
    """

    options: HeterogeneousOptions
    sample: SampleSums
    population: str
    clustered: bool
    present: Array | None
    periods: list[str]
    terms: list[str]
    instruments: list[str]
    change: Array
    origin: Array
    basis: Array
    centre: Array
    scaling: Standardisation
    warnings: list[Caution]

    @property
    def slopes(self) -> int:
        """K, the number of columns of X."""
        return len(self.terms)

    @cached_property
    def effect_periods(self) -> Array:
        """The periods that have an average effect, as in `periods_of`."""
        return self.periods_of(self.population)

    @property
    def effects(self) -> int:
        """The number of average effects."""
        return len(self.effect_periods)

    def periods_of(self, population: str) -> Array:
        """List the periods in which a population has rows. If pooled, there is one."""
        if self.options.pooled or self.sample.by_period is None:
            return np.zeros(1, dtype=np.intp)
        untreated, treated, movers = self.sample.by_period[:, self.present]
        rows = {"treated": treated, "untreated": untreated, "movers": movers}
        return np.flatnonzero(rows.get(population, treated + untreated))

    def effect_names(self, periods: Array) -> list[str]:
        """Name the average effects of these periods."""
        if self.options.pooled:
            return ["ATE"]
        return [f"ATE[{self.periods[t]}]" for t in periods]

    def arranged(self, panel: Panel, layout: GridLayout) -> tuple[PeriodGrid, Array]:
        """Return the standardised (Y, X) of some units, and their instruments.

        The instruments lack the constant, and have the shape (instruments, periods,
        units). They are zero for units whose treatment never changes.
        """
        rows, (centre, _, z) = layout.rows, self.scaling
        columns = np.vstack([panel.y[rows], panel.x.values.T[1:, rows]])
        columns -= centre[:, None]
        columns = np.dot(self.change[:, : len(centre)], columns)
        instruments = (panel.third or panel.x).values.T[z.columns, rows]
        instruments -= z.centre[:, None]
        seen, values = layout.seen, layout.spread(columns)
        cells = layout.spread(np.dot(z.basis.T, instruments))
        if self.present is not None and len(self.present) < layout.shape[0]:
            seen, values, cells = (
                v.take(self.present, 1) for v in (seen, values, cells)
            )
        if (shifts := self.change[1:, len(centre) :]).size:
            values[1:, 1:] += shifts[:, :, None] * (seen[0, 1:] + seen[1, 1:])
        shares = panel.unit_weights[layout.units] / self.sample.weight
        grid = PeriodGrid(seen, values, shares, "time" in panel.roles)
        grid.means += self.origin[:, None]
        cells *= grid.movers
        return grid, cells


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


def _net_of_periods(
    within: list[Array], arms: tuple[int, ...], size: int, periods: list[str]
) -> tuple[Array, Array]:
    """Regress the `size` covariates on the period dummies, within units, in these arms.

    `within` stands for the rows of (Xdd, dummies) in each arm, as in `SampleSums`.
    Returns the residuals and the slopes, with a column for each covariate.
    """
    x, dummies = np.hsplit(np.vstack([within[j] for j in arms]), [size])
    if not dummies.size:
        return x, np.zeros((0, size))
    gram = dummies.T @ dummies
    tolerance = np.full(len(gram), PRECISION * np.abs(gram).max() + 1e-14)
    kept = np.arange(len(gram))
    if not exceeds(gram, 1e4 * tolerance[0]):
        kept = least_squares(gram, np.zeros(len(gram)), tolerance).kept
    if len(kept) < len(gram):
        every = np.vstack([gram.sum(axis=0), gram])  # the demeaned dummies sum to zero
        lost = np.flatnonzero(np.abs(every).max(axis=1) <= tolerance[0])
        lost = lost if len(lost) else 1 + np.setdiff1d(np.arange(len(gram)), kept)
        raise _unidentified(
            f"time effect of {listing(periods[t] for t in lost)}",
            arms,
            "Leave out that period, or give the periods as time= with no effect",
        )
    slopes = np.linalg.solve(gram, dummies.T @ x)
    return x - dummies @ slopes, slopes


def _usable_covariates(
    within: list[Array],
    sample: SampleSums,
    names: list[str],
    periods: list[str],
    common_slopes: bool,
) -> Array:
    """Check Assumption 3.1, and return the positions of the covariates to keep.

    The assumption is that, for j = 0 and 1, the demeaned X has full rank in arm j::

        rank E[sum_t 1{D_it = j} (X_it - Xbar_i^j) (X_it - Xbar_i^j)'] = K

    A covariate with no within variation in either arm is absorbed by the fixed effect,
    and is dropped. One that varies in a single arm is an error, because its slope in
    the other arm is needed and is not identified.
    """
    tolerance, found = PRECISION * np.sqrt(sample.x_squares / sample.weight), []
    for arms in [ARMS] if common_slopes else [(j,) for j in ARMS]:
        columns = _net_of_periods(within, arms, len(names), periods)[0]
        found.append(least_squares(columns, np.zeros(len(columns)), tolerance).kept)
    kept = np.unique(np.concatenate(found))
    for j, own in zip(ARMS, found, strict=False):
        if len(own) < len(kept):
            lost = listing(names[k] for k in np.setdiff1d(kept, own))
            raise _unidentified(f"slope on {lost}", (j,), "Remove the term")
    return kept


def _require_repeats(sample: SampleSums, panel: Panel, common_slopes: bool) -> None:
    """Refuse an arm in which no unit has two rows (the paper's footnote 6)."""
    without_repeats = [ARM_NAMES[j] for j in ARMS if not sample.repeats[j]]
    if len(without_repeats) > common_slopes:
        shared = "set common_slopes=True, " if len(without_repeats) == 1 else ""
        raise IdentificationError(
            f"No unit in {panel.unit.name!r} has two {' or two '.join(without_repeats)} "
            "rows, so there is no within variation from which to estimate those slopes. "
            f"Add periods, {shared}or remove the covariates and the time effect."
        )


def _usable_instruments(
    sample: SampleSums, offered: Array, first: int
) -> InstrumentBasis:
    """Keep the instruments that vary independently among movers.

    Those that are constant within units are put first. With two periods some of their
    moments are redundant, and this order makes the choice of which to remove
    independent of the order in the formula. `offered` has positions among the columns
    that `sample` summed, which start at column `first` of the formula's part.
    """
    assert sample.instruments is not None
    centre, z = mean_and_deviations(sample.instruments)
    tolerance = PRECISION * np.sqrt(centre**2 + np.sum(z**2, axis=0))
    kept = offered[
        least_squares(z[:, offered], np.zeros(len(z)), tolerance[offered]).kept
    ]
    kept = kept[np.argsort(sample.varying[kept] > 0, kind="stable")]
    return InstrumentBasis(
        (first + kept).tolist(), centre[kept], orthonormal(z[:, kept])
    )


def choose_design(
    panel: Panel,
    sample: SampleSums,
    options: HeterogeneousOptions,
    population: str = "all",
    like: Standardisation | None = None,
) -> StandardisedDesign:
    """Check the sample, and choose how to standardise it. `panel` gives only the names.

    Y is scaled to a standard deviation of one, and the covariates are made orthonormal
    net of the unit and period effects. A resampled panel passes the original's
    standardisation as `like`, so that its moments are on the same scale.
    """
    if not sample.movers:
        raise IdentificationError(
            f"There are no movers: {panel.treatment!r} never changes within "
            f"{panel.unit.name!r}, so nothing links the treated outcome to the "
            "untreated one. Use data in which some units change treatment."
        )
    if not sample.outcome_range.vary:
        raise IdentificationError(
            f"The outcome {panel.outcome!r} is constant. Use one that varies."
        )
    names, size = panel.x.names[1:], len(panel.x.names) - 1
    present, periods, dummies = None, [], []
    later, dummy_means = np.zeros(0, dtype=np.intp), np.zeros(0)
    if sample.by_period is not None:
        rows = sample.by_period[:2].sum(axis=0)
        present = np.flatnonzero(rows)
        periods = [period_label(period) for period in panel.periods.levels[present]]
        if "time" in panel.roles:
            later, dummy_means = present[1:], rows[present[1:]] / sample.rows
            dummies = [f"{panel.periods.name}[T.{t}]" for t in periods[1:]]
    if names or dummies:
        _require_repeats(sample, panel, options.common_slopes)
    columns = np.r_[:size, size - 1 + later]
    within = [own.values[:, columns] / np.sqrt(sample.weight) for own in sample.within]
    kept = _usable_covariates(within, sample, names, periods, options.common_slopes)
    warnings = dropped_warning(names, kept)

    block = panel.third or panel.x
    offered = np.arange(len(block.names)) if panel.third else kept
    if like is None:
        mean, deviation = mean_and_deviations(sample.outcome)
        like = Standardisation(
            np.r_[mean, sample.x_sums / sample.rows],
            float(abs(deviation[0, 0])),
            _usable_instruments(sample, offered, first=0 if panel.third else 1),
        )
    centre, outcome_sd, z = like
    if panel.third and (lost := sorted(set(offered) - set(z.columns))):
        warnings.append(collinear_hfe_instruments([block.names[k] for k in lost]))

    residuals, slopes = _net_of_periods(within, ARMS, size, periods)
    k, whitening = len(kept), orthonormal(residuals[:, kept])
    basis = block_diagonal(whitening, np.eye(len(dummies)))
    basis[k:, :k] = -slopes[:, kept] @ whitening
    change = np.zeros((1 + k, 1 + size + len(dummies)))
    change[0, 0] = 1 / outcome_sd
    change[1:, 1 + kept], change[1:, 1 + size :] = whitening.T, basis[k:, :k].T
    # With constants the new columns are centred too. Without, they must not be centred.
    origin = change[:, : 1 + size] @ centre
    if options.intercepts:
        origin = -change[:, 1 + size :] @ dummy_means
    x_centre = centre[1 + kept] - dummy_means @ slopes[:, kept]
    return StandardisedDesign(
        options=options,
        sample=sample,
        population=population,
        clustered=panel.clusters is not None,
        present=present,
        periods=periods,
        terms=[names[j] for j in kept] + dummies,
        instruments=[block.names[j] for j in sorted(z.columns)],
        change=change,
        origin=origin,
        basis=basis,
        centre=np.r_[centre[0], x_centre, np.zeros(len(dummies))] * options.intercepts,
        scaling=like,
        warnings=warnings,
    )
