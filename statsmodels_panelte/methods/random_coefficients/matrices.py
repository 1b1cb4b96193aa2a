"""The matrices of Graham and Powell's eq. 16: E[Y | W, X] = W delta + X beta(X)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ...columns.ids import Factor
from ...formula.blocks import check_size
from ...panel.data import Panel
from ...support.types import Array
from .layout import Layout
from .shifts import TimeShifts
from .unit_algebra import UnitQR, adjugate, whitener


@dataclass(eq=False)
class UnitMatrices(Layout):
    """Y, X and W of eq. 16, stacked over a partition's units that have at least p rows.

    With an error covariance V, all three are premultiplied by V^(-1/2).

    Attributes
    ----------
    panel : Panel
        The rows in use. A partition may have none.
    used : ndarray or None
        Their mask in the panel that was given, or None if all rows are used.
    y : ndarray
        The outcome.
    qr : UnitQR
        The QR decomposition of each unit's X.
    shifts : TimeShifts
        The first columns of W.
    common : ndarray
        The other columns of W.
    error_cov : ndarray or None
        V, with a row for every period of the calendar; or one such matrix for each unit.
    root_determinant : ndarray
        The square root of each unit's det(X'V^-1 X).
    """

    panel: Panel
    used: Array | None
    y: Array
    qr: UnitQR
    shifts: TimeShifts
    common: Array
    error_cov: Array | None
    root_determinant: Array

    @cached_property
    def shares(self) -> Array:
        """Each unit's share of the sampling weight of all partitions."""
        return self.panel.unit_weights / self.weight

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
        values = self.shifts.times(delta[: self.n_shifts])
        if len(self.common_columns):
            values += self.common @ delta[self.n_shifts :]
        return values

    @cached_property
    def outcome_fit(self) -> tuple[Array, Array]:
        """The residuals and coefficients of each unit's regression of Y on its X."""
        return self.qr.fit(self.y)

    def net_fit(self, delta: Array) -> tuple[Array, Array]:
        """Return the residuals and coefficients of the same regression of Y - W delta."""
        if not len(delta):
            return self.outcome_fit
        net = self.w_times(delta)
        return self.qr.fit(np.subtract(self.y, net, out=net))

    def summed_coefficients(self, weights: Array) -> Array:
        """Return the weighted sum of the units' (X'X)^-1 X'W, which has p rows."""
        total = np.zeros((self.p, len(self.w_names)))
        for k, q in enumerate(self.qr.q if self.w_names else ()):
            inverse = self.qr.inverse[:, :, k].T * weights
            total[:, : self.n_shifts] += inverse @ self.shifts.by_unit(q)
            total[:, self.n_shifts :] += inverse @ self.panel.unit.sum(self.common, q)
        return total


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


def periods_in_use(panel: Panel, layout: Layout) -> Factor:
    """Number the periods as the shifts do, whether or not this panel has rows in each."""
    time, in_use = panel.time, layout.in_use
    if time is None:
        return Factor("", np.zeros(len(panel), dtype=np.intp), pd.Index([""]))
    if in_use.all():
        return time
    return Factor(time.name, time.expand(in_use.cumsum() - 1), time.levels[in_use])


def build_design(
    panel: Panel, layout: Layout, error_cov: Array | None, variances: Array | None
) -> UnitMatrices:
    """Leave out the units with fewer than p rows, and factor each other unit's X.

    A unit's V_i is S_i V S_i, where V is `error_cov` and the diagonal S_i holds the square
    roots of its rows' `variances`. Either may be None, which stands for the identity.
    """
    long, used = panel.unit.counts >= layout.p, None
    if not long.all():
        used = panel.unit.expand(long)
        if error_cov is not None and error_cov.ndim > 2:
            error_cov = error_cov[long]
        panel = panel.take(used)
        variances = None if variances is None else variances[used]
    y, ones, periods = panel.y, np.ones(len(panel)), periods_in_use(panel, layout)
    x, typical = [panel.x.values[:, j] for j in layout.columns], [*layout.typical]

    factors = []
    if layout.time_effects is not None:
        check_size(panel.unit.size, layout.n_shifts, periods.name)
        factors = [ones, *map(np.subtract, x, layout.origin)]
    common = np.empty((len(y), len(layout.common_columns)), order="F")
    for place, j in enumerate(layout.common_columns):
        common[:, place] = (
            ones if j < 0 or not panel.third else panel.third.values[:, j]
        )
    if layout.has_unit_intercept:
        x, typical = [ones, *x], [0.0, *typical]

    root = None if error_cov is None else whitener(error_cov, panel.unit, panel.periods)
    if variances is not None:
        scale = sparse.diags_array(variances**-0.5, format="csr")
        root = scale if root is None else root @ scale
    if root is not None:
        y, common, x = root @ y, root @ common, [root @ column for column in x]
        typical = [*np.outer(typical, root.diagonal()[panel.unit.first])]
    qr = UnitQR(x, panel.unit, typical)
    return UnitMatrices(
        **vars(layout),
        panel=panel,
        used=used,
        y=y,
        qr=qr,
        shifts=TimeShifts(panel.unit, periods, factors, root),
        common=common,
        error_cov=error_cov,
        root_determinant=qr.root_determinant,
    )
