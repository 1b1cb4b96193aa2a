"""What the stayers say by themselves: section 2.1's test, and section 2's bounds."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...inference.estimate import Description, Estimate
from ...inference.influence import Influence
from ...panel.data import Panel
from ...support.errors import (
    IdentificationError,
    PanelDataError,
    counted,
    listing,
    show,
)
from ...support.types import Array
from . import bandwidths, cautions
from .common_step import stayer_step, within_step
from .estimator import average_effects, choose_bandwidth, design_for, unit_rows
from .matrices import Design, moving_with_treatment, shift_columns, shift_names
from .options import SlopeOptions
from .unit_algebra import whitener


def _with_richer_shifts(design: Design) -> tuple[Design, int]:
    """Put the next richer time effects after the model's own; say where they start."""
    panel, names, start = design.panel, design.slopes, design.n_shifts
    periods = panel.periods.compact()
    x = [panel.x.values[:, j] - panel.x.values[:, j].mean() for j in design.columns]
    factors = [np.ones(len(panel)), *x]
    if design.time_effects == "slopes":
        factors, names = [*factors, x[0] ** 2], [*names, f"{names[0]} squared"]
    shifts = shift_columns(periods, factors)
    if design.error_cov is not None:
        root = whitener(design.error_cov, panel.unit, panel.periods)
        shifts = sparse.csr_array(root @ shifts)
    w_names = shift_names(periods, names) + design.w_names[start:]
    return replace(design, shifts=shifts, w_names=w_names), start


def _equal_noise(design: Design, stayers: Array) -> Array:
    """Scale the slopes' rows of each stayer's adjugate to a total length of one.

    Eq. 18's own weights have tails too heavy for a test, and follow the regressors'
    origin. For p = 2 this leaves the change in Y.
    """
    x, units = design.panel.x.values[:, design.columns], design.panel.unit
    spread = x.std(axis=0)
    if design.lead:
        spread = np.r_[0, (x - units.expand(units.mean(x))).std(axis=0)]
    lengths = np.linalg.norm(
        design.cofactors[0][stayers] * spread[:, None], axis=(1, 2)
    )
    return spread / np.where(lengths > 0, lengths, 1)[:, None]


def extra_trends(panel: Panel, options: SlopeOptions) -> Estimate:
    """Estimate, among the stayers, time effects that the model says are zero.

    Section 2.1: a stayer's outcome changes by the time effects alone, whatever
    level it stays at. Near stayers' own slopes are allowed for, as in eq. 15.
    The scores are taken under the hypothesis, which keeps the test's size.
    """
    design = design_for(panel, options)
    stayers = bandwidths.is_stayer(design, choose_bandwidth(design, options)[0])
    design, start = _with_richer_shifts(design)
    if design.square:
        step = stayer_step(design, stayers, True, _equal_noise(design, stayers))
    else:
        step = within_step(design, among=stayers)
    count = int(step.informing.sum())
    tested = step.kept[(step.kept >= start) & (step.kept < design.n_shifts)]
    if count <= len(step.coords):
        raise IdentificationError(
            f"There are too few stayers for this test: {count:,}. {cautions.WIDEN}."
        )
    if not len(tested):
        raise IdentificationError(
            "The fitted time effects already give each kind of stayer a trend of its "
            "own, so nothing is left to test. Use time_effects_test()."
        )
    names, mapping = [design.w_names[j] for j in tested], step.to_delta[tested]
    span = np.linalg.qr(mapping.T).Q
    estimate: Estimate = Estimate(
        params=mapping @ step.coords,
        names=names,
        causal=names,
        influence=Influence(
            scores=step.moments(step.coords - span @ (span.T @ step.coords)),
            bread=mapping,
            multiplier=design.shares,
            rows=unit_rows(design),
            per_unit=True,
        ),
        about=Description(
            estimand="The stayers' trends beyond the fitted time effects."
        ),
    )
    if count < max(cautions.FEW_STAYERS, 5 * len(tested)):
        estimate.about.warnings.append(
            f"The test has only {count:,} stayers for {counted(len(tested), 'restriction')}"
            f", so it can detect little. {cautions.WIDEN}."
        )
    return estimate


def check_bounded(
    panel: Panel, fit: Estimate, options: SlopeOptions, low: float, high: float
) -> None:
    """Refuse a fit, or limits, that the bounds do not apply to."""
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
    """Bound (1 - pi) beta^M + pi beta^S, for a 0/1 regressor (section 2).

    A stayer shows one potential outcome; the other is anywhere in [low, high].
    """
    fit = average_effects(panel, replace(options, bandwidth=0.0, trim=None))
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
    )
