"""The test of the stayers' trends (section 2.1), and bounds on their effect (section 2)."""

from dataclasses import replace

import numpy as np

from ...inference.estimate import Description, Estimate
from ...inference.influence import Influence
from ...inference.treated_shares import TreatedShareCorrection
from ...panel.data import Panel
from ...support.errors import (
    IdentificationError,
    PanelDataError,
    listing,
    show,
)
from ...support.types import Array
from . import cautions
from .bandwidths import Determinants, is_stayer
from .checks import FEW_STAYERS
from .common_step import StayerStep, WithinStep, solve_first_step
from .estimator import AverageEffects, choose_bandwidth, in_memory, unit_rows
from .layout import shift_names
from .matrices import UnitMatrices, moving_with_treatment
from .options import SlopeOptions
from .remedies import Remedies


def _with_richer_shifts(design: UnitMatrices) -> tuple[UnitMatrices, int]:
    """Add the alternative's time effects to W, and return the position of the first.

    The alternative has intercept and slope shifts. If the model already has both, it
    also has shifts in the coefficient on the treatment's square.
    """
    panel, names, start = design.panel, design.slopes, design.n_shifts
    x = [panel.x.values[:, j] - panel.x.values[:, j].mean() for j in design.columns]
    factors = [np.ones(len(panel)), *x]
    if design.time_effects == "slopes":
        factors, names = [*factors, x[0] ** 2], [*names, f"{names[0]} squared"]
    shifts = replace(design.shifts, factors=factors)
    w_names = shift_names(shifts.periods.levels, names) + design.w_names[start:]
    return replace(design, shifts=shifts, w_names=w_names), start


def _equal_noise(design: UnitMatrices, stayers: Array) -> Array:
    """Return row scales that give the slopes' rows of each stayer's adjugate a norm of one.

    The weights implicit in eq. 18 have tails that are too heavy for a test, and they
    depend on the regressors' origin. For p = 2 these scales leave the change in Y.
    """
    x, units = design.panel.x.values[:, design.columns], design.panel.unit
    spread = x.std(axis=0)
    if design.has_unit_intercept:
        spread = np.r_[0, (x - units.expand(units.mean(x))).std(axis=0)]
    lengths = np.linalg.norm(
        design.cofactors[0][stayers] * spread[:, None], axis=(1, 2)
    )
    return spread / np.where(lengths > 0, lengths, 1)[:, None]


def stayer_trends(panel: Panel, options: SlopeOptions) -> Estimate:
    """Estimate, among the stayers, further time effects that the model says are zero.

    By section 2.1, a stayer's mean outcome changes only by the time effects, whatever
    the value at which its regressors stay. Near stayers' own slopes are allowed for as
    in eq. 15. The scores are evaluated under the null, which keeps the test's size.
    """
    rows, layout = in_memory(panel, options)
    design = rows.design(layout)
    stayers = is_stayer(design.determinant, choose_bandwidth(rows, layout).value)
    design, start = _with_richer_shifts(design)
    first: StayerStep | WithinStep = (
        StayerStep(design, stayers, _equal_noise(design, stayers))
        if design.square
        else WithinStep(design, among=stayers)
    )
    step = solve_first_step(first.sums(), design, local_linear=True)
    count = int(first.contributing.sum())
    tested = step.kept[(step.kept >= start) & (step.kept < design.n_shifts)]
    needed = max(FEW_STAYERS, 5 * len(tested))
    wanted = max(needed, len(design.w_names) + design.p + 1)
    remedies = Remedies(Determinants.of(design), panel, options)
    cure = remedies.more_stayers(wanted) if count < wanted else None
    if count <= len(step.coords):
        raise IdentificationError(
            f"There are too few stayers for this test: {count:,}. "
            + cautions.widen(cure, "Use time_effects_test().")
        )
    if not len(tested):
        raise IdentificationError(
            "The fitted time effects already give each kind of stayer a trend of its "
            "own, so nothing is left to test. Use time_effects_test()."
        )
    names, mapping = [design.w_names[j] for j in tested], step.to_delta[tested]
    span = np.linalg.qr(mapping.T).Q
    null = step.coords - span @ (span.T @ step.coords)
    estimate: Estimate = Estimate(
        params=mapping @ step.coords,
        names=names,
        causal=names,
        influence=Influence(
            scores=first.moments(step, null, design.net_fit(step.to_delta @ null)[0]),
            bread=mapping,
            multiplier=design.shares,
            rows=unit_rows(design),
            per_unit=True,
        ),
        about=Description(
            estimand="The stayers' trends beyond the fitted time effects."
        ),
        correction=TreatedShareCorrection(
            (design.shares * first.contributing)[:, None]
        ),
    )
    if count < needed:
        estimate.about.warnings.append(
            cautions.few_stayers_for_test(count, len(tested), cure)
        )
    return estimate


def check_bounded(
    panel: Panel, fit: Estimate, options: SlopeOptions, low: float, high: float
) -> None:
    """Raise an error if the bounds do not apply to this fit, or to these limits on Y."""
    if options.time_effects == "slopes":
        raise PanelDataError(
            "bounds() needs an effect that is the same in every period. Remove "
            "time_effects='slopes'."
        )
    if len(fit.causal) > 1 or not np.isin(panel.d, (0, 1)).all():
        raise PanelDataError(
            f"bounds() needs one term before the bar, {panel.x.terms[0]!r}, and needs it "
            "to be 0/1. Move other terms after a second bar; for a continuous regressor "
            "use estimand='all'."
        )
    if mixed := moving_with_treatment(panel):
        raise PanelDataError(
            f"bounds() needs the coefficient of {panel.treatment!r} to be its whole "
            f"effect, but it also enters through {listing(mixed)}. Remove that term."
        )
    y = panel.y if fit.sample.used is None else panel.y[fit.sample.used]
    if (outside := y[(y < low) | (y > high)]).size:
        raise PanelDataError(
            f"{panel.outcome!r} holds {show(outside[0])}, outside [{low:g}, {high:g}]. "
            "Give the least and the greatest value that the outcome could take."
        )


def effect_bounds(
    panel: Panel, options: SlopeOptions, low: float, high: float
) -> Estimate:
    """Bound (1 - pi) beta^M + pi beta^S for a 0/1 regressor (section 2).

    A stayer shows only one potential outcome, and the other lies in [low, high]. With
    Ybar the stayer's mean outcome, its effect therefore lies in::

        [Ybar - high, Ybar - low]   if it is always treated
        [low - Ybar, high - Ybar]   if it is never treated
    """
    fit = AverageEffects(replace(options, bandwidth=0.0, trim=None), options.estimand)(
        panel
    )
    units = panel.unit.codes[fit.influence.rows]
    shares = panel.unit_weights[units] / panel.unit_weights[units].sum()
    y, treated = panel.unit.mean(panel.y)[units], panel.d[fit.influence.rows] == 1
    ends = np.where(
        treated[:, None], y[:, None] - [high, low], [low, high] - y[:, None]
    )
    stayers = fit.details.stayers
    effect = fit.names.index(fit.causal[0])
    ends[~stayers] = fit.params[effect]
    params = shares @ ends
    through_movers = (
        (shares @ ~stayers)
        * shares
        * replace(fit.influence, multiplier=None).values()[:, effect]
    )
    return Estimate(
        params=params,
        names=["lower", "upper"],
        causal=["lower", "upper"],
        influence=Influence(
            scores=shares[:, None] * (ends - params) + through_movers[:, None],
            rows=fit.influence.rows,
            per_unit=True,
        ),
        about=Description(estimand="Bounds on the average effect over all units."),
        correction=TreatedShareCorrection(shares[:, None]),
    )
