"""The cross-sectional local linear regressions of Table 5 and Figure 1.

They are the paper's benchmark, after Subramanian and Deaton (1996). They let the slope
change with the regressor in any way, but compare different units, so they are biased if
the units' coefficients are related to their regressors (section 5.1).
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...columns.ids import Factor
from ...inference.estimate import Estimate
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...support.errors import IdentificationError, PanelDataError
from ...support.options import number
from ...support.types import Array
from .bandwidths import quantiles, spread

#: A slope needs kernel weights that are worth at least this many rows.
_FEWEST_ROWS = 5


def _cross_sections(panel: Panel) -> Factor:
    """Group the rows by period; without periods, they are all one cross-section."""
    if panel.time is None:
        return Factor("", np.zeros(len(panel), dtype=np.intp), pd.Index([""]))
    return panel.time.compact()


def _first_period_quantiles(panel: Panel, levels: ArrayLike) -> Array:
    """Return quantiles of the treatment in the first period."""
    first = _cross_sections(panel).codes == 0
    mass = panel.mass[first]
    return quantiles(panel.d[first], mass / mass.mean(), np.asarray(levels))


def read_settings(
    panel: Panel, at: ArrayLike | None, bandwidth: float | None
) -> tuple[Array, float]:
    """Check the points and the bandwidth, and fill in their defaults.

    The default bandwidth is 1.06 min(sd, IQR / 1.34) n^(-1/7), with n the rows in a
    period. That is Silverman's rule, at the rate that suits a slope.
    """
    if panel.x.terms.count(panel.x.terms[0]) > 1 or len(np.unique(panel.d)) < 3:
        raise PanelDataError(
            f"local_linear() needs a continuous treatment in one column, and "
            f"{panel.x.terms[0]!r} is not one. Use effects() or partial_effects()."
        )
    if bandwidth is None:
        rows = len(panel) / _cross_sections(panel).size
        scale = spread(panel.d, panel.mass / panel.mass.mean(), signed=True)
        bandwidth = 1.06 * scale * rows ** (-1 / 7)
    if at is None:
        at = _first_period_quantiles(panel, [0.25, 0.5, 0.75])
    points = [number("at", value) for value in np.ravel(np.asarray(at, dtype=object))]
    if not points:
        raise PanelDataError("`at` is empty. Give at least one value of the treatment.")
    return np.array([*dict.fromkeys(points)]), number(
        "bandwidth", bandwidth, 0, strict=True
    )


def slope_index(panel: Panel, points: Array) -> pd.Index:
    """Label the slopes by the treatment's value and the period."""
    if panel.time is None:
        return pd.Index(points, name=panel.treatment)
    periods = panel.time.compact()
    return pd.MultiIndex.from_product(
        [points, periods.levels], names=[panel.treatment, periods.name]
    )


def local_slopes(panel: Panel, points: Array, bandwidth: float) -> Estimate:
    """Estimate the slope of E[Y | X = q] in each period, at each of the `points` q.

    The slope is the b that, with an intercept a, minimises over the period's rows::

        sum_i w_i exp(-((X_i - q) / h)^2 / 2) (Y_i - a - b (X_i - q))^2

    where h is the bandwidth and w is the sampling weight.
    """
    periods, x, units = _cross_sections(panel), panel.d, panel.unit
    cells = units.codes * periods.size + periods.codes

    def by_unit(values: Array) -> Array:
        sums = np.bincount(cells, values, units.size * periods.size)
        return sums.reshape(units.size, periods.size)

    slopes, scores, leverages = [], [], []
    for point in points:
        distance = ((x - point) / bandwidth) ** 2
        kernel = panel.mass * np.exp(-0.5 * np.minimum(distance, 200))
        centred = x - periods.expand(periods.mean(x, kernel))
        squares = periods.sum(kernel * centred**2)
        total = periods.sum(kernel)
        thin = total**2 < _FEWEST_ROWS * periods.sum(kernel**2)
        thin |= ~periods.any(distance < 9) | (squares < 1e-12 * total * bandwidth**2)
        if thin.any():
            label = period_label(periods.levels[thin.argmax()])
            where = f" in {periods.name!r} = {label}" if label else ""
            raise IdentificationError(
                f"Too few different values of {panel.treatment!r} lie near {point:.4g}{where} "
                "for a local slope. Choose `at` among the values of every period, or a "
                f"`bandwidth` above {bandwidth:.3g}."
            )
        y = panel.y - periods.expand(periods.mean(panel.y, kernel))
        weights = kernel * centred / periods.expand(squares)
        slopes.append(periods.sum(weights * y))
        scores.append(by_unit(weights * (y - centred * periods.expand(slopes[-1]))))
        leverages.append(by_unit(weights * centred))
    names = [f"{q!r}, {level}" for q in points.tolist() for level in periods.levels]
    return Estimate(
        params=np.concatenate(slopes),
        names=names,
        causal=names,
        influence=Influence(scores=np.hstack(scores), rows=units.first, per_unit=True),
        correction=TreatedShareCorrection(np.hstack(leverages)),
    )
