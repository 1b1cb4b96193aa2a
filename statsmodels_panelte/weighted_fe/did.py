"""The multi-period difference in differences (eq. 34-35, Theorem 2)."""

from collections.abc import Iterator

import numpy as np

from ..inference.estimate import Covariance, Estimate
from ..inference.regression import regress
from ..linalg.groups import take_rows
from ..linalg.least_squares import column_norms
from ..support.errors import IdentificationError, PanelDataError, listing
from ..support.types import Array
from .comparisons import Comparisons
from .synthetic import synthetic_match

_TOLERATED_SHORTFALL = 0.07
_CAVEAT = (
    "These standard errors take the changes in the outcome to be uncorrelated, but "
    "consecutive changes share a period. Prefer cov_type='cluster'."
)


def _regression(found: Comparisons, weights: Array, after: Array | None) -> Estimate:
    """Regress the change in y on the switch and the changes in the covariates.

    With an intercept for each comparison and no covariates, this is eq. 34.
    """
    panel, rows = found.panel, np.flatnonzero(weights)
    before, after = found.before[rows], rows if after is None else after[rows]
    x = take_rows(panel.x.values, after)
    magnitudes = column_norms(x, weights[rows])
    x -= take_rows(panel.x.values, before)
    x[:, 0] = found.switches[rows]
    if found.design.estimand == "ate":  # a switch off counts with its sign reversed
        x[:, 0] *= 2 * panel.d[rows] - 1
    used = np.zeros(len(panel), dtype=bool)
    used[rows] = used[before] = used[after] = True
    estimate = regress(
        panel.y[after] - panel.y[before],
        x,
        panel.x.names,
        weights=weights[rows],
        effects=[found.cells.select(rows)],
        errors="equal",
        overwrite=True,
        magnitudes=magnitudes,
        score_rows=rows,
        used=used,
        treated_rows=rows[found.switches[rows]],
    )
    assert estimate.regression is not None
    estimate.regression.caveat = _CAVEAT
    switchers = int(np.count_nonzero(found.switches[rows]))
    estimate.sandwich_caveat = _thin_cells(switchers, estimate.regression.absorbed)
    return estimate


def theorem_2_weights(found: Comparisons, weights: Array) -> Array:
    """Return W: a switcher's two rows count positively, a control's earlier one negatively."""
    rows, levels = np.flatnonzero(weights), weights.copy()
    levels[found.before[rows]] += np.where(found.switches[rows], 1, -1) * weights[rows]
    return levels


def _thin_cells(switchers: int, cells: int) -> str | None:
    """Warn where the comparisons' intercepts absorb much of the switchers' residuals.

    Among m switchers, one's residual keeps 1 - 3 / (4 m) of its variance.
    """
    shortfall = 1 - np.sqrt(1 - 0.75 * cells / switchers)
    if shortfall < _TOLERATED_SHORTFALL:
        return None
    return (
        f"There are only {switchers / cells:.1f} switchers per period and history, so these "
        f"standard errors may be up to {shortfall:.0%} too small. Use cov_type='cluster-crv3'."
    )


def did_estimates(
    found: Comparisons, horizons: list[int]
) -> Iterator[tuple[int, Estimate]]:
    """Estimate the effect at each horizon, horizon 0 first.

    The leads share one set of matches. A placebo uses those of its rows that have
    the earlier outcome, so asking for placebos never changes the effects.
    """
    panel, design = found.panel, found.design
    weights = found.weights(found.usable)
    matched = int(np.count_nonzero(weights[found.switches]))
    if not matched:
        raise IdentificationError(
            f"No comparison is left: no control's previous {panel.outcome!r} is within the "
            f"caliper of {design.caliper:g} of a switcher's. Widen `caliper`."
        )
    for horizon in horizons:
        after = panel.cells.shift(-horizon) if horizon else None
        own = weights
        if after is not None and (after[weights > 0] < 0).any():
            own = found.weights(found.usable & (after >= 0))
        if not own.any():
            raise IdentificationError(
                f"No comparison is left for the placebo {-horizon} periods before the "
                f"switch: {panel.outcome!r} is missing there. Lower `lags`."
            )
        estimate = _regression(found, own, after)
        if horizon == 0:
            candidates = int(np.count_nonzero(found.switches & found.usable))
            estimate.details["weights"] = theorem_2_weights(found, weights)
            estimate.stats["counts"] = {
                "Switchers matched": matched,
                "Switchers without controls": candidates - matched,
                "Switchers lacking data": int(found.switches.sum()) - candidates,
            }
            if design.stable:
                counts = estimate.stats["counts"]
                counts["Lacking data, or unstable"] = counts.pop(
                    "Switchers lacking data"
                )
        yield horizon, estimate


def placebo_covariance(
    found: Comparisons, switchers: Array, horizons: list[int]
) -> Covariance:
    """Infer for a single treated unit, by treating each of its controls in turn.

    Each control gets a synthetic match from the others. The second moments of those
    false effects estimate the covariance, if the units are exchangeable.
    """
    panel, codes = found.panel, found.cells.codes
    if len(panel.x.names) > 1:
        raise PanelDataError(
            f"With a single treated unit, the slopes of {listing(panel.x.names[1:])} have no "
            "standard errors. Match on them instead, after a second bar."
        )
    contested = found.usable & found.cells.expand(found.cells.any(switchers))
    controls = np.flatnonzero(contested & ~found.switches)
    metric = found.metric(np.flatnonzero(contested))
    links = synthetic_match(
        controls, controls, codes, metric, found.design.neighbors
    ).links
    after = np.column_stack([panel.cells.shift(-h)[controls] for h in horizons])
    change = panel.y[after] - panel.y[found.before[controls], None]
    gaps = change - links @ change
    if found.design.estimand == "ate":
        gaps *= 1 - 2 * panel.d[controls, None]
    units = panel.unit.select(controls)
    complete = units.sum(links.sum(axis=1) > 0) == len(switchers)
    draws = units.mean(gaps)[complete]
    if len(draws) < 2:
        raise IdentificationError(
            "A single treated unit needs at least two units that are controls at each of its "
            "switches, for placebo inference. Add control units, or lower `lags`."
        )
    how = (
        f"With one treated unit, standard errors are the spread of {len(draws)} placebo "
        "effects, each treating one control as the switcher."
    )
    facts = {"Placebo units": f"{len(draws):,}"}
    return Covariance(
        draws.T @ draws / len(draws), len(draws) - 1, "placebo", how, facts, draws=draws
    )
