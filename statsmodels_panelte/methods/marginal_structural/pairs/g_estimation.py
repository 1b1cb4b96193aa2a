"""Robins's (1994) g-estimation, with the pairs' residuals as instruments.

The outcome Y is measured in period e, h holds the formula's treatment terms, and g their
coefficients. An array over windows has a row for each period of the window, oldest
first, and a column for each outcome.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ....linalg.groups import Groups, take_rows
from ....linalg.least_squares import PRECISION, column_norms, least_squares
from ....panel.data import Panel
from ....support.errors import IdentificationError, counted, listing
from ....support.types import Array
from ..windows import window_rows
from .logit import PairLogit
from .partners import Pairing, Partners, Tiles

_SINGULAR = 1e-8


class PairResiduals:
    """The residuals of the treatment in each period t of each outcome's window.

        r_t = sum_s (D_t - P_ts) / T,  P_ts = L((V_t - V_s)'b).

    The sum is over the partners of t: the unit's periods s <= e that have the other
    treatment and are at least `gap` periods before or after t. T is the number of the
    unit's usable periods up to e.
    """

    def __init__(
        self, pairing: Pairing, logit: PairLogit, rows: Array, window: int, gap: int
    ) -> None:
        self.windows, self._logit = window_rows(rows, window), logit
        self._panel, self._sign = pairing.panel, 2 * pairing.treated.astype(np.int8) - 1
        self._lengths = np.add(*pairing.arms_through(rows))
        inside = np.zeros(len(self._sign), dtype=bool)
        inside[self.windows] = True
        # A row's earlier partners are the same for every window that holds it, so they
        # are found once. Listing the untreated rows and then the treated puts rows with
        # partners in common side by side, as `Partners.by_tiles` wants them.
        listed = np.concatenate([np.flatnonzero(inside & arm) for arm in pairing.arms])
        self._earlier = pairing.earlier(listed, gap)
        places = np.empty(len(inside), dtype=np.intp)
        places[listed] = np.arange(len(listed))
        self._places = places[self.windows]
        del places
        self._later = [
            pairing.between(period, period + gap, rows + 1)
            for period in self.windows[: max(window - gap, 0)]
        ]
        # The odds of a pair's observed treatments, against the reverse, are the product
        # of these over its two rows.
        self._odds = odds = logit.index(pairing.panel)
        odds *= self._sign
        np.exp(odds.clip(-150, 150, out=odds), out=odds)

    def _absolute_residuals(self, tiles: Tiles) -> Array:
        """Return each pair's q = |D_t - P_ts|, and zero for the tiles' padding."""
        paired, components = tiles.paired, self._logit.components
        if components is not None:
            paired = paired & (
                components[tiles.rows][:, None] == components[tiles.others]
            )
        q = self._odds[tiles.rows][:, None] * self._odds[tiles.others]
        q += 1
        return np.divide(paired, q, out=q)

    def _sums(self, partners: Partners) -> Array:
        """Return each row's sum of q over its partners."""
        sums = np.zeros(len(partners.rows))

        def add(tiles: Tiles) -> None:
            by_row = self._absolute_residuals(tiles).sum(axis=1)
            np.add.at(sums, tiles.places.ravel(), by_row.ravel())

        partners.by_tiles(add)
        return sums

    def values(self) -> Array:
        """Return r, with a row for each period of the window."""
        sums = self._sums(self._earlier)[self._places]
        for j, partners in enumerate(self._later):
            sums[j] += self._sums(partners)
        sums *= self._sign[self.windows]
        return sums / self._lengths

    def gradient(self, blips: Array, factor: Array) -> Array:
        """Differentiate ``sum_i factor_i Z_i`` in the logit's parameters.

        The instruments are Z = sum_t c_t r_t, where `blips` holds c, and

            dr_t / db = -sum_s P_ts (1 - P_ts) (V_t - V_s) / T.
        """
        total = np.zeros((len(self._logit.inverse), blips.shape[1]))
        earlier = np.zeros((blips.shape[1], len(self._earlier.rows)))
        factor = factor / self._lengths
        for j, places in enumerate(self._places):
            multipliers = blips[j] * factor
            for column, multiplier in zip(earlier, multipliers, strict=True):
                column[places] += multiplier
            if j < len(self._later):
                total += self._gradient_over(self._later[j], multipliers)
        return total + self._gradient_over(self._earlier, earlier)

    def _gradient_over(self, partners: Partners, multipliers: Array) -> Array:
        """Return ``-sum P (1 - P) (V_t - V_s)`` over pairs, times each row's multipliers."""
        chain_rule = partial(self._logit.chain_rule, self._panel)

        def part(tiles: Tiles) -> Array:
            variance, own = (
                self._absolute_residuals(tiles),
                multipliers.take(tiles.places, axis=1),
            )
            variance *= 1 - variance
            across = chain_rule(tiles.others, np.einsum("pdi,dai->pai", own, variance))
            return across - chain_rule(tiles.rows, own * variance.sum(axis=1))

        return np.sum(partners.by_tiles(part), axis=0)

    def differences(self, j: int, x: Array, mass: Array) -> Array:
        """Average the treated less the untreated `x`, over the pairs of the window's period j.

        The first column weights each pair by 1 / T, and the second by q / T, which should
        balance `x`. Both are NaN if there is no pair.
        """
        period, sums = self.windows[j], np.zeros((x.shape[1] + 1, 2))
        places, earlier = self._places[j], self._earlier
        before = Partners(
            period, earlier.starts[places], earlier.counts[places], earlier.pool
        )

        def part(tiles: Tiles) -> Array:
            shares = (mass[tiles.places] / self._lengths[tiles.places])[:, None]
            shares = shares * np.array([tiles.paired, self._absolute_residuals(tiles)])
            differences = x[tiles.rows][:, None] - x[tiles.others]
            differences *= self._sign[tiles.rows][:, None, :, None]
            totals = shares.sum(axis=(1, 2, 3))
            return np.vstack([np.einsum("daik,wdai->kw", differences, shares), totals])

        for partners in [before, *self._later[j : j + 1]]:
            sums += np.sum(partners.by_tiles(part), axis=0)
        return sums[:-1] / np.where(sums[-1] > 0, sums[-1], np.nan)


@dataclass
class GEstimate:
    """The solution of sum Z (Y - h'g) = 0.

    Attributes
    ----------
    params : ndarray
        The effects g.
    resid : ndarray
        Each outcome's Y - h'g, with the controls partialled out.
    scores, bread : ndarray
        The two factors of each unit's influence; see `solve`.
    controls : int
        The number of coefficients of constants and controls.
    kept : ndarray
        The positions of the controls that have a coefficient in at least one period.
    compared : ndarray
        For each period of each window, whether its residual differs from zero.
    """

    params: Array
    resid: Array
    scores: Array
    bread: Array
    controls: int
    kept: Array
    compared: Array


def _partial_out(
    columns: Array, controls: Array, periods: Groups, weights: Array | None
) -> tuple[int, Array]:
    """Replace `columns` by their residuals on a constant and `controls`, by period.

    Return the number of coefficients, and the controls that have one somewhere.
    """
    for column in columns.T:
        column -= periods.expand(periods.mean(column, weights))
    count, kept = periods.size, np.zeros(controls.shape[1], dtype=bool)
    if not controls.shape[1]:
        return count, np.flatnonzero(kept)
    order = np.argsort(periods.codes, kind="stable")
    for rows in np.split(order, np.cumsum(periods.counts)[:-1]):
        x, w = take_rows(controls, rows), None if weights is None else weights[rows]
        noise = PRECISION * column_norms(x, w)
        x -= np.average(x, axis=0, weights=w)
        fit = least_squares(x, np.zeros(len(rows)), noise, w)
        x = x[:, fit.kept]
        moments = (x.T if w is None else x.T * w) @ columns[rows]
        columns[rows] -= x @ (fit.inverse @ moments)
        count, kept[fit.kept] = count + len(fit.kept), True
    return count, np.flatnonzero(kept)


def _inverse_jacobian(
    z: Array, h: Array, weights: Array | None, norms: Array, names: list[str]
) -> Array:
    """Return the inverse of A = sum Z h', or name the effects that make it singular."""
    left, right = norms[: len(names)], norms[len(names) :]
    scale = np.outer(np.where(left > 0, left, 1), np.where(right > 0, right, 1))
    scaled = (z.T if weights is None else z.T * weights) @ h / scale
    u, sizes, v = np.linalg.svd(scaled)
    if sizes[-1] > _SINGULAR:
        return np.linalg.inv(scaled) / scale.T
    null = sizes <= _SINGULAR
    involvement = np.abs(v[null]).max(axis=0) * np.abs(u.T[null]).max(axis=0)
    lost = [
        n
        for n, s in zip(names, involvement, strict=True)
        if s >= 0.1 * involvement.max()
    ]
    raise IdentificationError(
        f"The effect of {listing(lost)} is not identified (a singular system): among the "
        f"{counted(len(h), 'outcome')} used, it is constant, collinear with other terms, "
        "or in periods that have no partner with the other treatment. Remove it, pool "
        "the lags with lagsum(), or shorten the window."
    )


def solve(
    panel: Panel,
    logit: PairLogit,
    residuals: PairResiduals,
    blips: Array,
    causal: list[int],
    periods: Groups,
) -> GEstimate:
    """Estimate the effects by instrumental variables.

    With the blips c_t and the residuals r_t, and after a constant and the controls have been
    partialled out of Y, h and Z within each of `periods`,

        Z_i = sum_t c_t r_t,  A = sum_i Z_i h_i',  g = inverse(A) sum_i Z_i Y_i.

    A unit's influence is ``inverse(A) (Z_i e_i + B inverse(J) u_i)``. Here e = Y - h'g, and
    the second term accounts for estimating the logit: B is the derivative of sum Z e in its
    parameters, J is minus its Hessian, and u_i is the unit's score.
    """
    x, rows, width = panel.x, residuals.windows[-1], len(causal)
    weights = None if panel.weights is None else panel.weights[rows]
    r, columns = residuals.values(), np.zeros((2 * width + 1, len(rows)))
    for blip, residual in zip(blips, r, strict=True):
        columns[:width] += blip * residual
    compared = r != 0
    del r, residual
    for j, place in enumerate(causal):
        columns[width + j] = x.values[:, place][rows]
    columns[-1] = panel.y[rows]
    norms = column_norms(columns[:-1].T, weights)
    others = np.setdiff1d(np.arange(len(x.names)), causal)
    controls = take_rows(x.values[:, others], rows)
    count, kept = _partial_out(columns.T, controls, periods, weights)
    z, h, y = columns[:width].T, columns[width:-1].T, columns[-1]

    bread = _inverse_jacobian(z, h, weights, norms, [x.names[j] for j in causal])
    params = bread @ (z.T @ (y if weights is None else y * weights))
    resid = y - h @ params
    weighted = resid if weights is None else resid * weights
    scores = Groups(panel.unit.codes[rows], panel.unit.size).sum(z, weighted)
    del columns, controls, z, h, y
    if len(logit.inverse):
        scores += logit.influence(panel, residuals.gradient(blips, weighted))
    return GEstimate(params, resid, scores, bread, count, others[kept], compared)
