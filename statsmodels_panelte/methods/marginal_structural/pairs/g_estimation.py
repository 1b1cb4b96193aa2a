"""Robins's g-estimation, with the pairs' residuals as instruments for the treatments.

An outcome is read in period e. Arrays of windows are laid out as periods, oldest
first, by outcomes.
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
    """The residuals r_t = sum_s (D_t - P_ts) / T of each outcome's window.

    The partners s of a period t are `gap` or more periods from it, on either side,
    and no later than e. P_ts = L((V_t - V_s)'b), and T counts usable periods up to e.
    """

    def __init__(
        self, pairing: Pairing, logit: PairLogit, rows: Array, window: int, gap: int
    ) -> None:
        self.windows, self._logit = window_rows(rows, window), logit
        self._panel, self._sign = pairing.panel, 2 * pairing.treated.astype(np.int8) - 1
        self._lengths = np.add(*pairing.arms_through(rows))
        inside = np.zeros(len(self._sign), dtype=bool)
        inside[self.windows] = True
        # Earlier partners are the same for every outcome whose window holds the row.
        # Listed by arm, the rows that have partners in common are neighbours.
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
        # The odds on what a pair did are the product of these over its two rows.
        self._odds = odds = logit.index(pairing.panel)
        odds *= self._sign
        np.exp(odds.clip(-150, 150, out=odds), out=odds)

    def _misses(self, tiles: Tiles) -> Array:
        """Return each pair's q = |D_t - P_ts|, and zero for the tiles' padding."""
        paired, circles = tiles.paired, self._logit.circles
        if circles is not None:
            paired = paired & (circles[tiles.rows][:, None] == circles[tiles.others])
        q = self._odds[tiles.rows][:, None] * self._odds[tiles.others]
        q += 1
        return np.divide(paired, q, out=q)

    def _sums(self, partners: Partners) -> Array:
        sums = np.zeros(len(partners.rows))

        def add(tiles: Tiles) -> None:
            by_row = self._misses(tiles).sum(axis=1)
            np.add.at(sums, tiles.places.ravel(), by_row.ravel())

        partners.by_tiles(add)
        return sums

    def values(self) -> Array:
        """Return r."""
        sums = self._sums(self._earlier)[self._places]
        for j, partners in enumerate(self._later):
            sums[j] += self._sums(partners)
        sums *= self._sign[self.windows]
        return sums / self._lengths

    def gradient(self, blips: Array, factor: Array) -> Array:
        """Differentiate the sum of ``factor * Z`` in the logit's parameters.

        A pair adds -P(1 - P) / T to r_t's derivative in its own index V'b, and the
        opposite to that in its partner's.
        """
        total = np.zeros((len(self._logit.inverse), blips.shape[1]))
        earlier = np.zeros((blips.shape[1], len(self._earlier.rows)))
        factor = factor / self._lengths
        for j, places in enumerate(self._places):
            loads = blips[j] * factor
            for column, load in zip(earlier, loads, strict=True):
                column[places] += load
            if j < len(self._later):
                total += self._spread(self._later[j], loads)
        return total + self._spread(self._earlier, earlier)

    def _spread(self, partners: Partners, loads: Array) -> Array:
        chained = partial(self._logit.chained, self._panel)

        def part(tiles: Tiles) -> Array:
            bend, own = self._misses(tiles), loads.take(tiles.places, axis=1)
            bend *= 1 - bend
            across = chained(tiles.others, np.einsum("pdi,dai->pai", own, bend))
            return across - chained(tiles.rows, own * bend.sum(axis=1))

        return np.sum(partners.by_tiles(part), axis=0)

    def differences(self, j: int, x: Array, mass: Array) -> Array:
        """Average `x`, treated less untreated, over the pairs of the window's period j.

        The two columns weigh the pairs by 1 / T and by q / T; NaN without a pair.
        """
        period, sums = self.windows[j], np.zeros((x.shape[1] + 1, 2))
        places, earlier = self._places[j], self._earlier
        before = Partners(
            period, earlier.starts[places], earlier.counts[places], earlier.pool
        )

        def part(tiles: Tiles) -> Array:
            shares = (mass[tiles.places] / self._lengths[tiles.places])[:, None]
            shares = shares * np.array([tiles.paired, self._misses(tiles)])
            gaps = x[tiles.rows][:, None] - x[tiles.others]
            gaps *= self._sign[tiles.rows][:, None, :, None]
            totals = shares.sum(axis=(1, 2, 3))
            return np.vstack([np.einsum("daik,wdai->kw", gaps, shares), totals])

        for partners in [before, *self._later[j : j + 1]]:
            sums += np.sum(partners.by_tiles(part), axis=0)
        return sums[:-1] / np.where(sums[-1] > 0, sums[-1], np.nan)


@dataclass
class GEstimate:
    """The solution of sum Z (Y - h'g) = 0.

    Attributes
    ----------
    params, resid : ndarray
        g, and each outcome's Y - h'g with the controls taken out.
    scores, bread : ndarray
        Each unit's Z e + B inverse(J) u, and the inverse of A = sum Z h'.
    controls : int
        The number of constants and controls fitted.
    kept : ndarray
        The positions of the controls that are not collinear in every period.
    compared : ndarray
        For each period of each window, whether it has a residual other than zero.
    """

    params: Array
    resid: Array
    scores: Array
    bread: Array
    controls: int
    kept: Array
    compared: Array


def _take_out(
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


def _inverted(
    z: Array, h: Array, weights: Array | None, raw: Array, names: list[str]
) -> Array:
    """Return the inverse of A = sum Z h', or name the effects that make it singular."""
    left, right = raw[: len(names)], raw[len(names) :]
    scale = np.outer(np.where(left > 0, left, 1), np.where(right > 0, right, 1))
    scaled = (z.T if weights is None else z.T * weights) @ h / scale
    u, sizes, v = np.linalg.svd(scaled)
    if sizes[-1] > _SINGULAR:
        return np.linalg.inv(scaled) / scale.T
    null = sizes <= _SINGULAR
    sway = np.abs(v[null]).max(axis=0) * np.abs(u.T[null]).max(axis=0)
    lost = [n for n, s in zip(names, sway, strict=True) if s >= 0.1 * sway.max()]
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
    """Solve for g with the instruments Z = sum_t c_t r_t, where `blips` holds c.

    The controls are taken out of Y, h and Z within each of `periods`.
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
    raw = column_norms(columns[:-1].T, weights)
    others = np.setdiff1d(np.arange(len(x.names)), causal)
    controls = take_rows(x.values[:, others], rows)
    count, kept = _take_out(columns.T, controls, periods, weights)
    z, h, y = columns[:width].T, columns[width:-1].T, columns[-1]

    bread = _inverted(z, h, weights, raw, [x.names[j] for j in causal])
    params = bread @ (z.T @ (y if weights is None else y * weights))
    resid = y - h @ params
    weighted = resid if weights is None else resid * weights
    scores = Groups(panel.unit.codes[rows], panel.unit.size).sum(z, weighted)
    del columns, controls, z, h, y
    if len(logit.inverse):
        scores += logit.influence(panel, residuals.gradient(blips, weighted))
    return GEstimate(params, resid, scores, bread, count, others[kept], compared)
