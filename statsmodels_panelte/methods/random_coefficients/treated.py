"""The effect on the treated: footnote 4's local average response, for a 0/1 regressor."""

import numpy as np

from ...inference.estimate import Estimate, Sample
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection
from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError, listing, show
from .estimator import AverageEffects, unit_rows
from .matrices import moving_with_treatment
from .options import SlopeOptions


def check_binary(panel: Panel, what: str) -> None:
    """Raise an error unless the treatment is 0/1 and its coefficient is its whole effect."""
    term, others = panel.x.terms[0], panel.d[~np.isin(panel.d, (0, 1))]
    if len(others) or panel.x.terms.count(term) > 1:
        found = f"holds {show(others[0])}" if len(others) else "has several columns"
        raise PanelDataError(
            f"{what} needs a 0/1 treatment, and {term!r} {found}. Use effects() without it."
        )
    if mixed := moving_with_treatment(panel):
        raise PanelDataError(
            f"{what} needs the coefficient of {panel.treatment!r} to be its whole effect, "
            f"but it also enters through {listing(mixed)}. Remove that term."
        )


def effect_in_arm(panel: Panel, options: SlopeOptions, arm: int) -> Estimate:
    """Average the effect over the movers' rows whose treatment equals `arm` (footnote 4).

    With b_i a mover's own slope, and delta_t the shift in that slope if slopes shift::

        effect = sum_it 1{D_it = arm} (b_i + delta_t) / sum_it 1{D_it = arm}

    The influence includes the sampling error of delta.
    """
    system, trimmed, fit = AverageEffects(options, "movers").fitted(panel)
    design, to_delta, k = trimmed.design, system.step.to_delta, system.k
    units, j = design.panel.unit, design.first_slope
    rows = (design.panel.d == arm) & units.expand(~trimmed.stayers)
    counts = units.sum(rows.astype(float))
    if not (total_weight := design.shares @ counts):
        raise IdentificationError(
            f"No mover has a row in which {panel.treatment!r} is {arm}. Use effects()."
        )
    totals = counts * fit.details.coefficients[:, j]
    # The derivative of the weighted sum of `totals` in delta.
    slope = -design.summed_coefficients(design.shares * counts)[j]
    if design.time_effects == "slopes":
        periods = design.shifts.periods
        own = slice(periods.size - 1, 2 * (periods.size - 1))
        shifts = np.r_[0, to_delta[own] @ system.theta[:k]]
        totals += units.sum(rows * periods.expand(shifts))
        slope[own] += periods.sum(rows * units.expand(design.shares))[1:]
    effect = design.shares @ totals / total_weight
    first_step = fit.influence.scores[:, :k] @ (slope @ to_delta)
    return Estimate(
        params=np.array([effect]),
        names=design.slopes[:1],
        causal=design.slopes[:1],
        influence=Influence(
            scores=(totals - effect * counts + first_step)[:, None],
            bread=np.array([[1 / total_weight]]),
            multiplier=design.shares,
            rows=unit_rows(design),
            per_unit=True,
        ),
        sample=Sample(used=design.used, treated=unit_rows(design)[counts > 0]),
        correction=TreatedShareCorrection((design.shares * counts)[:, None]),
    )
