"""Covariances that let rows correlate over nearby periods, or within dyads."""

import numpy as np

from ..columns.ids import Factor
from ..support.errors import IdentificationError, PanelDataError, counted
from . import cautions, sandwich
from .cautions import FEW_CLUSTERS
from .clusters import Clustering
from .covariance import Covariance


def _periods(given: Clustering) -> tuple[Factor, int]:
    """Return the scores' periods, on the whole calendar, and the number of lags."""
    time = given.on_scores(given.request.ids[0])
    rule = int(4 * (np.count_nonzero(time.counts) / 100) ** (2 / 9))
    lags = given.request.options.get("maxlags", min(rule, time.size - 1))
    if lags >= time.size:
        raise PanelDataError(
            f"`maxlags` must be below the {time.size} periods; got {lags}."
        )
    return time, lags


def _factor(given: Clustering, groups: int, default: str) -> float:
    """Return statsmodels' small-sample factor, counting the absorbed effects."""
    estimate = given.estimate
    (n, _), df = (
        estimate.sample.regression_size or (len(estimate.influence), 0),
        estimate.df_resid,
    )
    correction = given.request.options.get("use_correction", True)
    if not correction:
        return 1.0
    if (default if correction is True else correction) == "hac":
        return n / df
    if groups < 2:
        raise IdentificationError(
            "use_correction='cluster' needs several units; there is one. Use 'hac'."
        )
    return groups / (groups - 1) * (n - 1) / df


def driscoll_kraay(given: Clustering) -> Covariance:
    """Compute "hac-groupsum": any two rows may correlate if their periods are near."""
    (time, lags), request = _periods(given), given.request
    periods = given.used(request.ids[0].select(given.panel.rows)).size
    matrix = sandwich.driscoll_kraay(
        given.estimate.influence.by(time),
        lags,
        request.options.get("kernel", "bartlett"),
    )
    matrix *= _factor(given, periods, "cluster")
    how = f"Standard errors are Driscoll-Kraay ({time.name}, {counted(lags, 'lag')})."
    result = Covariance(matrix, periods - 1, "hac-groupsum", how)
    if periods < FEW_CLUSTERS:
        result.warnings.append(cautions.few_periods_for_kernel(time.name, periods))
    return result


def newey_west(given: Clustering) -> Covariance:
    """Compute "hac-panel": two rows of one unit may correlate if their periods are near."""
    (time, lags), estimate = _periods(given), given.estimate
    units = given.on_scores(given.request.ids[1]).compact()
    cells = units.crossed(time)
    matrix = sandwich.newey_west(
        estimate.influence.by(cells),
        units.codes[cells.first],
        time.codes[cells.first],
        lags,
        given.request.options.get("kernel", "bartlett"),
    )
    matrix *= _factor(given, units.size, "hac")
    how = (
        f"Standard errors are Newey-West within {units.name} ({time.name}, "
        f"{counted(lags, 'lag')})."
    )
    return Covariance(matrix, units.size - 1 or estimate.df_resid, "hac-panel", how)


def dyadic(given: Clustering) -> Covariance:
    """Compute "dyadic": two rows may correlate if their dyads share a member."""
    estimate = given.estimate
    for ids in given.request.ids if estimate.influence.per_unit else ():
        given.require_whole_units(ids.take(given.panel.rows))
    first, second = map(given.on_scores, given.request.ids)
    members = int(np.count_nonzero(first.counts + second.counts))
    if members < 4:
        raise IdentificationError(
            f"Dyadic errors need at least 4 members; {first.name!r} and "
            f"{second.name!r} have {members}. Check `members`."
        )
    matrix = sandwich.dyadic(estimate.influence.values(), first, second)
    how = (
        "Standard errors allow correlation between dyads that share a member "
        f"({first.name}, {second.name})."
    )
    result = Covariance(matrix, members - 1, "dyadic", how, {"Members": f"{members:,}"})
    if members < FEW_CLUSTERS:
        result.warnings.append(cautions.few_dyad_members(members))
    return result
