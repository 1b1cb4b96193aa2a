"""The movers' average effect, estimated without gamma and so without instruments."""

import numpy as np

from ...inference.estimate import Description, Estimate
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection, satterthwaite_df
from ...panel.data import Panel
from .conditioning import build_design
from .first_step import within_inverse, within_slopes
from .grid import ARMS
from .moments import MomentFunctions
from .options import HeterogeneousOptions

#: With fewer degrees of freedom than this, the default standard errors are the jackknife's.
FEW_MOVERS = 50
#: With more rows than this, many movers in a few clusters do not call for the jackknife.
_QUICK_ROWS = 50_000


def movers_correction(panel: Panel, jackknife: bool) -> TreatedShareCorrection:
    """Return the small-sample correction for an estimate with a score for each unit."""
    mass = (panel.unit_weights * panel.movers)[:, None]
    if jackknife and len(panel) > _QUICK_ROWS:
        jackknife = satterthwaite_df(mass / mass.sum())[0] < FEW_MOVERS
    return TreatedShareCorrection(mass, jackknife_below=FEW_MOVERS * jackknife)


def movers_estimate(panel: Panel, options: HeterogeneousOptions) -> Estimate:
    """Average the effect over the movers' rows, in each period or in all.

    A mover is seen in both arms, so its own level eta_j = Ybar_j - Xbar_j'beta_j in the
    other arm predicts the missing outcome. That replaces eq. 5 and 6 in eq. 11::

        effect_it = D (Y - X'beta0 - eta0) + (1 - D) (X'beta1 + eta1 - Y)

    The slopes are those of eq. 4, and the influence includes their sampling error.
    """
    design = build_design(panel, options)
    grid, moments = design.grid, MomentFunctions(design, options.pooled, "movers")
    sums = moments.sums(grid.shares)
    theta = within_slopes(sums, options.common_slopes)
    cells, derivatives = np.zeros(grid.seen.shape[1:]), {}
    for j in ARMS:
        c, sign, rows = theta.c(1 - j), 2 * j - 1, grid.seen[j] * grid.movers
        cells += (
            sign * rows * (grid.deviation(j, c) + grid.mean(j, c) - grid.mean(1 - j, c))
        )
        other_means = moments.by_effect(grid.sum_means(1 - j, rows * grid.shares))
        derivatives[1 - j] = -sign * (sums.rows[j] - other_means)[:, 1:]

    totals = moments.by_effect(cells)
    counts = moments.by_effect(grid.seen.sum(axis=0) * grid.movers)
    weights = counts @ grid.shares
    effects = totals @ grid.shares / weights
    slopes = within_inverse(sums, options.common_slopes) @ moments.unit_terms(theta)[0]
    scores = totals - effects[:, None] * counts
    scores += np.hstack([derivatives[j] for j in ARMS]) @ slopes

    names = [f"ATE[{design.periods[t]}]" for t in moments.periods if not options.pooled]
    names, scale = names or ["ATE"], design.scaling.outcome_sd
    return Estimate(
        params=scale * effects,
        names=names,
        causal=names,
        influence=Influence(
            scores=scores.T,
            bread=np.diag(scale / weights),
            multiplier=grid.shares,
            rows=panel.unit.first,
            per_unit=True,
        ),
        about=Description(
            headline=dict(zip(names, (weights / weights.sum()).tolist(), strict=True))
        ),
        correction=movers_correction(panel, jackknife=True),
    )
