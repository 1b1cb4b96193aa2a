"""The matrices of Graham and Powell's eq. 16: E[Y | W, X] = W delta + X beta(X)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...columns.ids import Factor
from ...formula.blocks import check_size
from ...inference.regression import dropped_warning
from ...linalg.least_squares import PRECISION, column_norms, least_squares
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...support.cautions import Caution
from ...support.errors import IdentificationError, counted, listing
from ...support.types import Array
from .unit_algebra import UnitQR, adjugate, whitener


@dataclass(eq=False)
class UnitMatrices:
    """Y, X and W of eq. 16, stacked over the units that have at least p rows.

    X holds the p regressors with unit-specific coefficients, and W those with common
    coefficients. With an error covariance V, all three are premultiplied by V^(-1/2).

    Attributes
    ----------
    panel : Panel
        The rows in use.
    used : ndarray or None
        Their mask in the panel that was given, or None if all rows are used.
    y : ndarray
        The outcome.
    qr : UnitQR
        The QR decomposition of each unit's X.
    shifts : sparse array
        The first columns of W: period dummies, and their products with X if slopes shift.
    common : ndarray
        The other columns of W.
    columns, common_columns : ndarray
        The columns of the formula's first part that are in X, and those of its third
        part that are in W. In the latter, -1 stands for a common intercept.
    names, w_names : list of str
        The names of the columns of X and of W.
    time_effects : {"intercept", "slopes"} or None
        What shifts over time.
    origin : ndarray
        What is subtracted from the regressors before they multiply the period dummies.
        It is their mean if T > p, which reduces rounding error, and otherwise zero.
    error_cov : ndarray or None
        V, with a row for every period of the calendar; or one such matrix for each unit.
    root : sparse array or None
        The block-diagonal V^(-1/2), which includes any variances of the rows.
    root_determinant : ndarray
        The square root of each unit's det(X'V^-1 X).
    warnings : list of Caution
        What was found while building the matrices.
    """

    panel: Panel
    used: Array | None
    y: Array
    qr: UnitQR
    shifts: sparse.csr_array
    common: Array
    columns: Array
    common_columns: Array
    names: list[str]
    w_names: list[str]
    time_effects: str | None
    origin: Array
    error_cov: Array | None
    root: sparse.csr_array | None
    root_determinant: Array
    warnings: list[Caution]

    @property
    def p(self) -> int:
        """The number of unit-specific coefficients."""
        return len(self.names)

    @property
    def has_unit_intercept(self) -> bool:
        """Whether each unit has its own intercept, which is then X's first column."""
        return self.p > len(self.columns)

    @property
    def first_slope(self) -> int:
        """The treatment's column in X: 1 after a unit's own intercept, and otherwise 0."""
        return self.p - len(self.columns)

    @property
    def slopes(self) -> list[str]:
        """The names of the columns of X, without the intercept."""
        return self.names[self.first_slope :]

    @property
    def n_shifts(self) -> int:
        """The number of time shifts, which come first in W."""
        return self.shifts.shape[1]

    @cached_property
    def square(self) -> bool:
        """Whether T = p in every unit."""
        return bool(self.panel.unit.counts.max() == self.p)

    @cached_property
    def shares(self) -> Array:
        """Each unit's share of the sampling weight."""
        return self.panel.unit_weights / self.panel.unit_weights.sum()

    @cached_property
    def cofactors(self) -> tuple[Array, Array]:
        """The adjugates and determinants for T = p, with rounding error set to zero."""
        x = np.ones((len(self.panel), self.p))
        x[:, self.first_slope :] = self.panel.x.values[:, self.columns]
        adjugates, determinants = adjugate(
            x.reshape(-1, self.p, self.p), self.has_unit_intercept
        )
        adjugates[self.qr.rank < self.p - 1] = 0
        determinants[self.qr.rank < self.p] = 0
        return adjugates, determinants

    @cached_property
    def determinant(self) -> Array:
        """What units are trimmed on: det(X) if T = p, and otherwise det(X'V^-1 X)."""
        return self.cofactors[1] if self.square else self.root_determinant**2

    def w_times(self, delta: Array) -> Array:
        """Return W delta."""
        return (
            self.shifts @ delta[: self.n_shifts] + self.common @ delta[self.n_shifts :]
        )

    def times_w(self, values: Array) -> Array:
        """Return v'W."""
        return np.r_[self.shifts.T @ values, values @ self.common]


def _varying_columns(
    panel: Panel, own_intercept: bool
) -> tuple[Array, Array, list[Caution]]:
    """Find the columns of both parts that are independent, given the intercepts."""
    x, third = panel.x, panel.third
    values = x.values if third is None else np.hstack([x.values, third.values])
    names = x.names + ([] if third is None else third.names)
    first = panel.unit.expand(values[panel.unit.first]) if own_intercept else values[0]
    changes = values - first
    kept = least_squares(changes, changes[:, 0], PRECISION * column_norms(values)).kept
    if 0 not in kept:
        where = f" within a level of {panel.unit.name!r}" if own_intercept else ""
        raise IdentificationError(
            f"There are no movers: {panel.treatment!r} never changes{where}. "
            "Use data in which it does."
        )
    own = kept < len(x.names)
    return kept[own], kept[~own] - len(x.names), dropped_warning(names, kept)


def moving_with_treatment(panel: Panel) -> list[str]:
    """Name the other terms that depend on the treatment, such as its square or a product."""
    first, reads = panel.x.terms[0], panel.x.lags[0]
    terms = [
        term
        for block in filter(None, (panel.x, panel.third))
        for term, lags in zip(block.terms, block.lags, strict=True)
        if term != first and reads and reads <= lags
    ]
    return list(dict.fromkeys(terms))


def _long_enough(panel: Panel, names: list[str]) -> Array | None:
    """Mask the rows of units with at least p rows; None if that is all of them."""
    long = panel.unit.counts >= len(names)
    if not long.any():
        raise IdentificationError(
            f"There are more coefficients than periods: each unit has {len(names)} of its "
            f"own ({listing(names)}), and none has more than "
            f"{counted(panel.unit.counts.max(), 'row')}. Remove terms, or give them common "
            "coefficients after a second bar: 'y ~ d | id + year | z'."
        )
    return None if long.all() else panel.unit.expand(long)


def shift_columns(periods: Factor, factors: list[Array]) -> sparse.csr_array:
    """Multiply each of `factors` by a dummy for each period but the first (section 5.1)."""
    later, width = periods.codes > 0, periods.size - 1
    first = periods.codes[later, None].astype(np.int32) - 1
    places = first + width * np.arange(len(factors), dtype=np.int32)
    values = np.column_stack([factor[later] for factor in factors])
    starts = np.zeros(len(later) + 1, dtype=np.int32)
    np.cumsum(later * len(factors), out=starts[1:])
    return sparse.csr_array(
        (values.ravel(), places.ravel(), starts),
        shape=(len(later), width * len(factors)),
    )


def shift_names(periods: Factor, terms: list[str]) -> list[str]:
    """Name the intercept shifts, and then the shifts in each of `terms`' slopes."""
    labels = [f"shift[{period_label(level)}]" for level in periods.levels[1:]]
    return labels + [f"{label}:{term}" for term in terms for label in labels]


def build_design(
    panel: Panel,
    time_effects: str | None,
    own_intercept: bool,
    error_cov: Array | None,
    variances: Array | None,
) -> UnitMatrices:
    """Choose the columns and the units, and factor each unit's X.

    A unit's V_i is S_i V S_i, where V is `error_cov` and the diagonal S_i holds the square
    roots of its rows' `variances`. Either may be None, which stands for the identity.
    """
    columns, common_columns, warnings = _varying_columns(panel, own_intercept)
    intercept, slopes = str(panel.x.intercept), [panel.x.names[j] for j in columns]
    names = [intercept, *slopes] if own_intercept else slopes
    used = _long_enough(panel, names)
    if used is not None:
        if error_cov is not None and error_cov.ndim > 2:
            error_cov = error_cov[used[panel.unit.first]]
        panel, variances = (
            panel.take(used),
            None if variances is None else variances[used],
        )
    y, x = panel.y, [np.ones(len(panel)), *(panel.x.values[:, j] for j in columns)]

    shifts, w_names, origin = sparse.csr_array((len(y), 0)), [], np.zeros(0)
    if time_effects is not None:
        sloped = x[1:] if time_effects == "slopes" else []
        tall = panel.unit.counts.max() > len(names)
        origin = np.array([column.mean() * tall for column in sloped])
        periods = panel.periods.compact()
        w_names = shift_names(periods, slopes[: len(sloped)])
        check_size(panel.unit.size, len(w_names), periods.name)
        factors = [x[0], *map(np.subtract, sloped, origin)]
        shifts = shift_columns(periods, factors)
    common, common_names = np.zeros((len(y), 0)), []
    if panel.third is not None:
        common = panel.third.values[:, common_columns]
        common_names = [panel.third.names[j] for j in common_columns]
    if not own_intercept:
        common, common_names = np.c_[x.pop(0), common], [intercept, *common_names]
        common_columns = np.r_[-1, common_columns]

    root = None if error_cov is None else whitener(error_cov, panel.unit, panel.periods)
    if variances is not None:
        scale = sparse.diags_array(variances**-0.5, format="csr")
        root = scale if root is None else root @ scale
    if root is not None:
        y, shifts, common = root @ y, root @ shifts, root @ common
        x = [root @ column for column in x]
    qr = UnitQR(x, panel.unit)
    return UnitMatrices(
        panel=panel,
        used=used,
        y=y,
        qr=qr,
        shifts=shifts,
        common=common,
        columns=columns,
        common_columns=common_columns,
        names=names,
        w_names=w_names + common_names,
        time_effects=time_effects,
        origin=origin,
        error_cov=error_cov,
        root=root,
        root_determinant=qr.root_determinant,
        warnings=warnings,
    )
