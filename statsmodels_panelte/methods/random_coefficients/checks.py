"""Checks of what the data identify, which end in an error or in a warning."""

import numpy as np

from ...inference.regression import dropped_warning
from ...linalg.least_squares import column_norms, least_squares
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...support.cautions import Caution, Cure
from ...support.errors import IdentificationError, PanelDataError, counted, listing
from ...support.types import Array
from . import cautions
from .bandwidths import is_stayer
from .cautions import FEW_IN_PERIOD, first_step_remedy, first_step_units
from .check_sums import AliasSums, CheckSums
from .common_step import CommonStep
from .layout import Layout
from .matrices import moving_with_treatment
from .moments import StackedMoments
from .options import SlopeOptions
from .remedies import DOMINANT_SHARE, MANY_TRIMMED, Remedies, noisiest_movers

#: An estimate from fewer stayers than this draws a warning.
FEW_STAYERS = 20
#: A common regressor that keeps less of its variance among stayers is suspect.
LOW_VARIATION = 0.1


def require_movers(layout: Layout, unit: str, largest: Array, bandwidth: float) -> None:
    """Raise an error unless the `largest` absolute determinant exceeds the bandwidth."""
    if not largest:
        raise IdentificationError(
            f"There are no movers: in no level of {unit!r} do "
            f"{listing(layout.slopes)} all vary, and independently. Remove terms, or "
            "give them common coefficients after a second bar: 'y ~ d | id + year | z'."
        )
    if is_stayer(largest, bandwidth):
        raise IdentificationError(
            f"There are no movers: the bandwidth {bandwidth:.4g} is not below the largest "
            f"determinant, {largest:.4g}. Lower bandwidth=, or "
            "remove it to use the default."
        )


def require_near_stayers(stayers: Array, remedies: Remedies) -> list[Caution]:
    """Check that enough stayers move a little, since beta^S is their slope in eq. 15."""
    near = int(np.count_nonzero(remedies.units.determinant[stayers]))
    if near >= FEW_STAYERS:
        return []
    cure = remedies.more_stayers(FEW_STAYERS)
    if near < 3:
        found = f"{counted(near, 'stayer')} with a determinant other than zero"
        otherwise = (
            "Use estimand='movers'; for a 0/1 regressor, bounds() then covers the whole "
            "population."
        )
        raise IdentificationError(
            f"The stayers' effect is not identified: there are {found}. "
            + cautions.widen(cure, otherwise)
        )
    return [cautions.few_near_stayers(near, cure)]


def _affected_coefficients(layout: Layout, step: CommonStep, sums: AliasSums) -> Array:
    """Tell for each alias of delta which of the units' own coefficients it changes."""
    triangle = sums.common.values
    spread = column_norms(triangle[1:, 1:]) / abs(triangle[0, 0])
    common = np.abs([*step.aliases.values()])[:, layout.n_shifts :] @ spread
    return sums.changes.values > 1e-6 * (common + sums.shifts.values)[:, None]


def require_identified(
    layout: Layout, step: CommonStep, total: CheckSums, remedies: Remedies
) -> list[Caution]:
    """Check that the treatment's effect does not depend on the collinear columns of W.

    If it does, raise an error. Otherwise those columns are dropped, with a warning.
    """
    if total.aliases is None:
        return []
    terms = [remedies.panel.x.terms[j] for j in layout.columns]
    treatment = {
        j for j, term in enumerate(terms, start=layout.first_slope) if term == terms[0]
    }
    moved: set[int] = set()
    affected = _affected_coefficients(layout, step, total.aliases)
    for j, changes in zip(step.aliases, affected, strict=True):
        moved |= set(np.flatnonzero(changes).tolist())
        if moved & treatment or (
            j < layout.n_shifts and layout.time_effects == "slopes"
        ):
            raise _unidentified(layout, j, total.contributing, remedies)
    if not moved:
        return dropped_warning(layout.w_names, step.kept)
    dropped = [name for j, name in enumerate(layout.w_names) if j not in step.kept]
    averages = [layout.names[j] for j in sorted(moved)]
    return [cautions.collinear_with_unit_coefficients(dropped, averages)]


def _unidentified(
    layout: Layout, j: int, count: int, remedies: Remedies
) -> IdentificationError:
    """Build the error for column j of W, whose coefficient is needed and not identified."""
    name = layout.w_names[j]
    if count <= len(layout.w_names):
        return _too_few(layout, count, remedies)
    if j == layout.n_shifts and not layout.has_unit_intercept:
        remedy = "A common intercept needs regressors that change, or are zero, in some units."
    elif j >= layout.n_shifts:
        remedy = "Remove it, or move it before the bar."
    elif layout.time_effects == "slopes":
        remedy = (
            "Slope shifts need each term to vary across units in every period, the first "
            "included. Remove time_effects='slopes'."
        )
    else:
        remedy = (
            "Either there are too few stayers in that period, or the movers all move "
            "together. Leave the period out with subset=, or remove the time effect."
        )
    return IdentificationError(
        f"{name!r} cannot be told apart from the units' own coefficients among the "
        f"{count:,} {first_step_units(layout.square)}. {remedy}"
    )


def _enough_stayers(layout: Layout, remedies: Remedies) -> Cure | None:
    """Find the bandwidth at which the stayers suffice to estimate delta, if T = p."""
    needed = max(FEW_STAYERS, 5 * len(layout.w_names))
    return remedies.more_stayers(needed) if layout.square else None


def _too_few(layout: Layout, count: int, remedies: Remedies) -> IdentificationError:
    cure = _enough_stayers(layout, remedies)
    return IdentificationError(
        f"There are too few stayers for the shifts and common coefficients "
        f"({listing(layout.w_names, 3)}): the {first_step_units(layout.square)} "
        f"number {count:,}. " + first_step_remedy(layout.square, layout.p, cure)
    )


def require_first_step_units(
    layout: Layout, step: CommonStep, total: CheckSums, remedies: Remedies
) -> list[Caution]:
    """Check that the first step has enough residuals to estimate its own variance."""
    k, count = len(step.kept), total.contributing
    if not k:
        return []
    residual_df = count if layout.square else total.residuals
    if residual_df <= k or count < 2:
        raise _too_few(layout, count, remedies)
    if count < FEW_STAYERS or residual_df < 5 * k:
        cure = _enough_stayers(layout, remedies)
        return [cautions.few_units_in_first_step(count, layout.square, layout.p, cure)]
    if layout.n_shifts and (thin := total.seen < FEW_IN_PERIOD).any():
        time = remedies.panel.periods
        labels = [period_label(level) for level in time.levels[layout.in_use][thin]]
        return [cautions.few_units_for_shifts(time.name, labels, layout.square)]
    return []


def low_variation(
    layout: Layout, step: CommonStep, total: CheckSums, stayers: Array
) -> list[Caution]:
    """Warn of common regressors that hardly vary where the determinant is small (T = p).

    Eq. 18 needs adj(X)W to vary where det(X) is zero. If a column of W is a function
    of X it does not, and its coefficient then picks up the near stayers' own slopes.
    """
    common, sums = step.kept >= layout.n_shifts, total.variation
    if sums is None or not total.units.determinant[stayers].any():
        return []
    scale = sums.scale.values

    def own_variance(group: int) -> Array:
        pairs = zip(sums.factors[group], scale, strict=True)
        rows = np.vstack([factor.values / size for factor, size in pairs])
        fit, variance = least_squares(rows[:, :-1], rows[:, -1]), np.zeros(len(common))
        # What the units would contribute if the regressor were noise of variance one.
        noise = sums.squares[group] @ scale**-2
        variance[fit.kept] = 1 / fit.inverse.diagonal() / noise
        return variance

    low = own_variance(0) < LOW_VARIATION * own_variance(1)
    if not (low & common).any():
        return []
    names = [layout.w_names[j] for j in step.kept[low & common]]
    return [cautions.little_variation_among_stayers(names)]


def outcome_level(
    layout: Layout, step: CommonStep, total: CheckSums, stayers: Array, panel: Panel
) -> list[Caution]:
    """Warn if the residuals of eq. 18 are mostly det(X) times the intercept.

    The regression omits det(X) beta(X), which vanishes as the bandwidth shrinks. In a
    finite sample it can dominate if the outcome is far from zero.
    """
    near = total.units.determinant[stayers]
    if (
        total.level is None
        or not (layout.has_unit_intercept and len(step.kept))
        or np.count_nonzero(near) < FEW_STAYERS
    ):
        return []
    if total.level[0] ** 2 <= 0.5 * (near @ near) * total.level[1]:
        return []
    return [cautions.outcome_far_from_zero(panel.outcome, Cure(estimand="all"))]


def dominant_movers(
    layout: Layout, total: CheckSums, stayers: Array, remedies: Remedies, chosen_by: str
) -> list[Caution]:
    """Warn if a few movers account for most of the variance of the treatment's average.

    Setting aside the worst five would only pass their place to the next ones. So a
    hundredth of the movers counts as a few too, if their own coefficients bear that out.
    The rule for T = p is exempt, since by design it trims ever less as the sample grows.

    A unit's noise is its part in that variance, up to a factor: its squared weight times
    the treatment's element of (X'X)^-1, whose mean is infinite if eq. 19 fails.
    """
    of_all = total.units.shares**2 * total.noise.values
    noise = of_all[~stayers]
    few, share = noisiest_movers(noise, percent=False)
    if share <= DOMINANT_SHARE and not (layout.square and chosen_by == "rule"):
        few, share = noisiest_movers(noise, percent=True)
        if share > DOMINANT_SHARE:
            own, mass = total.slopes.values[~stayers], total.units.shares[~stayers]
            squares = (mass * (own - np.average(own, weights=mass))) ** 2
            # Units that tie for the last places share them, so that order does not matter.
            tied = np.isclose(noise, last := np.partition(noise, -few)[-few], 1e-9, 0)
            above = (noise > last) & ~tied
            worst = squares[above].sum() + (few - above.sum()) * squares[tied].mean()
            share = min(share, float(worst / squares.sum())) if worst else 0.0
    if share <= DOMINANT_SHARE:
        return []
    wider, trimmed = remedies.spread_noise(stayers, of_all) or (None, 0.0)
    term, common = layout.slopes[0], remedies.common_controls()
    return [
        cautions.dominant_movers(few, len(noise), share, term, trimmed, wider, common)
    ]


def check_options(layout: Layout, options: SlopeOptions) -> None:
    """Raise an error for an option that needs T = p when T > p, or the reverse."""
    for name in ("error_cov", "error_variance"):
        if layout.square and getattr(options, name) is not None:
            raise PanelDataError(
                f"`{name}` does not apply when each unit has exactly as many rows as "
                f"coefficients ({layout.p}), which then fit it exactly. Remove it."
            )
    given = {
        "estimand='all'": options.estimand == "all",
        "bandwidth='cv'": options.bandwidth == "cv",
    }
    for option, is_set in given.items():
        if is_set and not layout.square:
            raise PanelDataError(
                f"{option} needs each unit to have exactly as many rows as coefficients "
                f"({layout.p}), but some have {layout.longest}. Remove it: "
                "with more rows, only units of deficient rank need be left out."
            )


def check_first_step(
    system: StackedMoments, total: CheckSums, stayers: Array, remedies: Remedies
) -> list[Caution]:
    """Raise an error if delta or beta^S is not identified, and list the doubts of them."""
    layout, step = system.layout, system.step
    return [
        *(require_near_stayers(stayers, remedies) if system.local_linear else []),
        *outcome_level(layout, step, total, stayers, remedies.panel),
        *require_identified(layout, step, total, remedies),
        *require_first_step_units(layout, step, total, remedies),
        *low_variation(layout, step, total, stayers),
    ]


def notes_and_warnings(
    layout: Layout, total: CheckSums, stayers: Array, remedies: Remedies, chosen_by: str
) -> tuple[list[str], list[Caution]]:
    """Return the summary's notes, and the warnings, about which units count as movers."""
    shares, options = total.units.shares, remedies.options
    notes, warnings = [], []
    if not layout.has_unit_intercept:
        notes.append(
            "All units share one intercept, so their levels are assumed to be unrelated "
            "to their regressors."
        )
    if chosen_by == "widened":
        notes.append(
            "Some stayers do not move at all. Their effect is taken to be that of units "
            "that move a little. The bandwidth is wider than the rule's, so that "
            "there are enough of those."
        )
    exact, (lost, kept) = total.units.determinant == 0, total.varying.tolist()
    near, moving = shares @ (stayers & ~exact), shares @ ~exact
    if lost and len(layout.slopes) > 1:
        notes.append(
            f"In {counted(lost, 'stayer')} the treatment varies, but the terms do not all "
            "vary independently. Terms after a second bar need not."
        )
        if lost > kept and (common := remedies.common_controls()):
            term = layout.slopes[0]
            warnings.append(
                cautions.movers_lost_to_controls(term, kept, lost + kept, common)
            )
    if mixed := moving_with_treatment(remedies.panel):
        notes.append(
            f"The treatment also enters through {listing(mixed)}, so its coefficient is "
            "not its whole effect. See partial_effects()."
        )
    if options.trim and options.trim < (share := shares @ exact) - 1e-9:
        larger = remedies.larger_trim()
        warnings.append(
            cautions.trim_removes_no_mover(options.trim, float(share), larger)
        )
    if near and chosen_by == "rule" and options.bandwidth is None and not layout.square:
        notes.append(
            f"Some units have exactly {layout.p} rows, so the bandwidth is the square of "
            "the rule for their det(X). bandwidth=0 trims on rank alone."
        )
    # Cross-validation weighs the fit among stayers, not the bias of leaving them out.
    if near < moving * (0.1 if chosen_by == "cv" else MANY_TRIMMED):
        if not any(w.is_a(cautions.movers_lost_to_controls) for w in warnings):
            warnings += dominant_movers(layout, total, stayers, remedies, chosen_by)
    elif options.estimand == "movers":
        cures = (
            remedies.fewer_trimmed(),
            Cure(estimand="all") if layout.square else None,
        )
        warnings.append(cautions.many_movers_trimmed(float(near / moving), *cures))
    narrow = options.bandwidth == "rule" and shares @ exact > near
    if options.estimand == "all" and narrow:
        warnings.append(cautions.rule_bandwidth_too_narrow(Cure(bandwidth=None)))
    return notes, warnings
